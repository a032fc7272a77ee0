"""The numbers that warm-up is tuned by, each with its reason."""

from dataclasses import dataclass

from torch_bdl.sampler.stage import SECOND


@dataclass(frozen=True)
class Numbers:
    # --- How much a model can afford. Work is in operations on single numbers. ---

    # Enough to fill the vector units, and to put several particles in a mode of weight 2%.
    particles: int = 256
    # The fewest that R-hat and birth-death work with.
    fewest_particles: int = 32
    # The work of one particle's leapfrog step up to which a model gets all the particles.
    cheap_step: float = 5e4
    # The most work for a draw, so that 10,000 draws take about 40 seconds at most.
    work_a_draw: float = 0.004 * SECOND
    # With 500 warm-up steps, no more starts are drawn after this much work. The refits of the
    # search stop at twice as much, and the tuning at three times.
    search_work: float = 10 * SECOND
    # The work for single points that look for narrow modes: a tenth of a quick run.
    probe_work: float = 0.15 * SECOND
    # The share of the warm-up steps that is kept for the tuning.
    share: float = 0.35
    # Sweeps between two refits: enough lags to measure the autocorrelation of a good fit.
    round: int = 8
    # The rounds that a fit gets however much work they take.
    fewest_rounds: int = 6

    # --- The search ---

    # A basin that h starts reached stands for hit_discount ** h of its weight in basins that none
    # did. The search goes on while those add up to more than the limit.
    hit_discount: float = 0.8
    unseen_limit: float = 0.002
    # A basin that fewer starts reached than this is often a false one.
    few_hits: int = 3
    # A basin this far below the heaviest in log mass, 1 in 100,000, is dropped.
    negligible: float = 11.5
    # Sweeps for an explorer to reach a mode from the prior. One that starts in a mode gets half.
    explore_sweeps: int = 40
    # Leapfrog steps in each. Few, since the step and the metric learn only once a trajectory.
    explorer_steps: int = 3
    # An explorer learns its step from one acceptance a sweep, so the aim is low.
    explorer_acceptance: float = 0.7
    # The share of the way to its new estimate that an explorer's log variance moves in a sweep.
    metric_rate: float = 0.4
    # The share of the sweeps that are tempered, and the widest reference in spreads of the prior.
    tempered_share: float = 0.6
    widest_reference: float = 8.0
    # Steps of a descent, in which each coordinate's step can grow ten-thousandfold.
    descent_steps: int = 30
    # No more starts are drawn from the prior once there have been so many times the first.
    most_prior_draws: int = 8
    # Hops of each lineage. There are up to twice as many while they still find lower points.
    hops: int = 40
    # So many lineages at the lowest point leave under 1% unseen, even if one proves to be apart.
    agreeing: int = 9
    # The probes of each proposer that are followed downhill, for each kind of surprise.
    followed: int = 48
    # The narrowest mode that is looked for inside another, as a share of that one's width.
    narrowest_core: float = 0.01
    # ρ² / (1 − ρ²) for a mode ρ = 0.65 times as wide as its neighbour. Wider ones are easy to find.
    longest_push: float = 0.7

    # --- Basins ---

    # A smaller rise in V parts no basins. It is low, since a spare Gaussian costs little.
    basin_barrier: float = 0.3
    # How many lower points a point tries to reach with no barrier before it founds a basin.
    neighbours: int = 4
    # Standard deviations of V beyond which a point is not at its basin's level.
    level_deviations: float = 3.5
    # Members of each basin, and of all together: enough to fit a Gaussian in one round.
    members: int = 13
    all_members: int = 64
    # The places that stand for where a basin's members go. They reach 2.3 sd in any direction.
    visits: int = 64
    # A step below this shows that a Gaussian is far too wide for its basin.
    stalled_step: float = 0.02
    # The rounds for which a fall in a basin's V is expected to go on.
    trend_rounds: int = 4
    # A basin that a smaller share of the explorers reached may be a spike.
    rare_share: float = 0.1
    # A spike is so many times narrower than the usual basin, and so many widths of the usual range
    # outside it. Proper modes seldom have both marks.
    spike_narrowing: float = 10.0
    spike_distance: float = 0.5
    # Each change of frame costs the rounds that fit the basins again.
    most_frame_changes: int = 3
    # Noise in V that is worth float64. It costs a tenth of the acceptance, and can make a barrier.
    tolerated_noise: float = 0.2

    # --- Symmetries and other changes of frame ---

    # A longer axis is taken to index data, not components.
    longest_axis: int = 64
    # Draws of the posterior, and as many of the prior, at which V must be unchanged.
    symmetry_checks: int = 16
    # How many rounding errors, of V and of the position, a change may amount to.
    roundings: int = 16
    # A change in V up to this alters a copy's weight by less than its Monte Carlo error. A larger
    # one that rounding could explain is looked at again in float64.
    harmless_change: float = 2e-3
    # An image that is this many standard deviations away is in another basin.
    other_basin: float = 2.5
    # The points of a mode at which a near symmetry is tried, and the most swaps tried at each.
    swap_points: int = 8
    most_swaps: int = 15
    # A copy is of comparable height if its V is at most this much higher: a weight of 1 in 1,000.
    comparable_height: float = 7.0
    # How much a swap's change in V may vary within a mode. An empty component's prior varies it by
    # up to 5, and a swap that changes the likelihood by 100. The second limit is for a single
    # entry or a sign, which two modes may share by chance.
    swap_scatter: float = 10.0
    plain_swap_scatter: float = 1.0
    # The share of the swaps that must lead to another basin. Among independent wells half do.
    swaps_that_leave: float = 0.6
    # The most rounds of swaps that look for the labelling of lowest V.
    labelling_rounds: int = 100
    # For each length of axis, the sets of sites for which a rotation is tried.
    rotations_tried: int = 16
    # For independent normal entries, |X| |∇V| is about their number. On a ring it is far more.
    ring_steepness: float = 2.0
    # The variance of a hierarchy's log volume, for each dimension, that is worth recentring it.
    # A Gaussian's whole V has 1/2.
    funnel_variance: float = 0.125

    # --- The Gaussians ---

    # Points on the old fit that are added to the real ones: next to none while a mode is still
    # being approached, and at equilibrium enough to steady a mode that holds few particles.
    early_prior: float = 0.02
    late_prior: float = 8.0
    # The gradients may widen a variance by this factor at most: early on, and at equilibrium.
    early_growth: float = 1e4
    late_growth: float = 2.0
    # The numbers in one Gaussian's axes. It bounds the rank, which is full up to 256 dimensions.
    # More than four Gaussians share the allowance of four.
    axes_size: int = 2**16
    # Mean |Lᵀ∇V − L⁻¹(x − m)|² below which a Gaussian is not split.
    tolerated_misfit: float = 0.3
    # Points needed for each dimension, so that half of them can fit two covariances.
    split_points_per_dim: int = 25
    # The gain in held-out log density, per point, that pays for the slower sweeps.
    split_gain: float = 0.04
    # The worst Gaussians tried in a round, and the EM steps for each. A rough fit will do, since it
    # is refitted a round later.
    most_splits: int = 8
    em_steps: int = 12

    # --- The local move ---

    # As quick as Stan's 0.8, with fewer divergences in the tails.
    acceptance: float = 0.85
    # The change in a log step for each unit of surplus acceptance: a thousandfold in a round.
    step_rate: float = 1.2
    # A quarter of a Gaussian's period gives an independent draw. Two of the longest steps make one.
    shortest_duration: float = 1.6
    longest_step: float = 0.85
    # Longer trajectories are too slow to tune.
    most_steps: int = 256
    # Where the two kinds of momentum mix equally for their time. Below it, Newton's is cheaper.
    isokinetic_dim: int = 24
    # The trajectories that are followed to learn the length, and the features that judge them.
    length_trials: int = 128
    slowest_features: int = 4
    # The share of trajectories that must blow up for retries to pay. A few in 100 are harmless.
    stiff_share: float = 0.06
    # Δt of the unadjusted moves, in the narrowest variance. ULA then inflates that by 2.5%.
    time_step: float = 0.05

    # --- Birth-death ---

    # Acceptances of the offspring. Below the first, they cannot weigh modes in an ordinary run.
    # From the second on they outrun the local move. Up to the third, Gaussians are split.
    useless_acceptance: float = 0.005
    leading_acceptance: float = 0.25
    good_acceptance: float = 0.7
    # Gaussians are split, and redraws added, in so many rounds. After that the tuning can settle.
    refining_rounds: int = 10
    # Particles for each Gaussian; and for each heavy one of a bent posterior, to see its tails.
    per_gaussian: int = 8
    per_bent_gaussian: int = 128
    # A fit reads at most this many particles, however many there are.
    most_fitted: int = 2048
    # The acceptance from which a redraw beats a leapfrog step.
    redraw_acceptance: float = 0.3
    # The most coordinates that are given redraws in one round, and in all.
    new_redraws: int = 8
    most_redraws: int = 32
    # The most coordinates that choose a well together. A kernel density is no use in more.
    widest_part: int = 4
    # Two points within so many standard deviations of each other are in one well.
    well_width: float = 4.0
    # With no births, at most this share of the particles is replaced in a round for being far out:
    # so many times as far as all but three times that share. For a Gaussian that is 3.8 sd.
    stray_share: float = 1 / 60
    stray_distance: float = 1.9
    # With one shared metric, so many explorers go along. They agree with the other particles if
    # none is further out than this times the furthest of those.
    pooled_explorers: int = 32
    agreement_margin: float = 1.25
    # The clocks' bandwidth, in the narrowest standard deviation.
    clock_bandwidth: float = 0.5

    # --- The draws and the report ---

    # Draws are spaced until they are this little correlated. The ESS is then two thirds of them.
    correlation: float = 0.15
    # The particles are at equilibrium when each has made so many such draws.
    settling_draws: float = 2.5
    # Sweeps between draws at most, which bounds the time of a hopeless run.
    most_thinning: int = 32
    # Two peaks are two modes if the density between them falls to half of the lower one's.
    mode_barrier: float = 0.7
    # Σ r_j r_k over the geometric mean of the counts, for equal Gaussians with that barrier.
    mode_overlap: float = 0.06
    # A light Gaussian joins the neighbour that has a claim on this share of its points.
    absorbed_share: float = 0.15


WARMUP = Numbers()
