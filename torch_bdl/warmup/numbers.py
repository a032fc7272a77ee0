"""The tuning constants of warm-up, each with its reason. Terms are defined in `__init__.py`."""

from dataclasses import dataclass

from torch_bdl.sampler.budget import SECOND


@dataclass(frozen=True)
class Numbers:
    # --- How much a model can afford. Work is counted in scalar operations. ---

    # The default number of particles. It fills the SIMD units, and puts several particles in a mode
    # of weight 2%.
    particles: int = 256
    # The fewest particles that R-hat and birth-death need.
    fewest_particles: int = 32
    # A model gets fewer particles if one particle's leapfrog step takes more work than this.
    cheap_step: float = 5e4
    # The maximum work per draw, so that 10,000 draws take about 40 seconds at most.
    work_per_draw: float = 0.004 * SECOND
    # With 500 warm-up steps, no more starts are drawn after this much work. The survey stops at
    # twice as much, and the tuning at three times as much.
    search_work: float = 10 * SECOND
    # A search that expects a warning of missed modes may take this multiple of its work, and so
    # may the tuning and the draws if there are several modes and they mix too slowly.
    extra_search: float = 6.0
    extra_effort: float = 3.0
    # The work for probes that look for narrow modes: a tenth of a quick run.
    probe_work: float = 0.15 * SECOND
    # The fraction of the warm-up steps that is reserved for the tuning.
    share: float = 0.35
    # Sweeps between two refits: enough lags to measure the autocorrelation of a good fit.
    round: int = 8
    # The minimum number of rounds for a fit, however much work they take.
    fewest_rounds: int = 6

    # --- The search ---

    # The missed weight is estimated as the sum over basins of weight × hit_discount ** hits. The
    # search continues while that is above `unseen_limit`.
    hit_discount: float = 0.8
    unseen_limit: float = 0.002
    # Basin hopping is run at most this often.
    hop_passes: int = 3
    # A basin with fewer hits than this is often not a real mode.
    few_hits: int = 3
    # If this share of the explorers end in such basins, there are many more traps to find.
    scattered_share: float = 0.2
    # A basin this far below the heaviest in log mass, 1 in 100,000, is dropped.
    negligible: float = 11.5
    # Sweeps for an explorer to reach a mode from the prior. One that starts in a mode gets half.
    explore_sweeps: int = 40
    # Leapfrog steps per explorer sweep. They are few, since step size and metric adapt only once
    # per trajectory.
    explorer_steps: int = 3
    # The explorers' target acceptance. It is low, since each adapts from one acceptance per sweep.
    explorer_acceptance: float = 0.7
    # The energy error per dimension that explorers are allowed at first: that of a step of half an
    # sd from the peak of a Gaussian.
    explorer_slack: float = 0.04
    # The fraction by which an explorer's log variance moves towards its new estimate in a sweep.
    metric_rate: float = 0.4
    # The fraction of the explorers' sweeps that are tempered, and the largest width of the
    # reference Gaussian, in standard deviations of the prior.
    tempered_share: float = 0.6
    widest_reference: float = 8.0
    # Iterations of the optimiser. They let each coordinate's step grow by a factor of 10,000.
    descent_steps: int = 30
    # No more starts are drawn from the prior once their number exceeds this multiple of the first.
    most_prior_draws: int = 8
    # Basin-hopping steps per lineage. Up to twice as many are made while they find lower points.
    hops: int = 40
    # Basin hopping stops when this many lineages reach the lowest V. The estimate of the missed
    # weight is then under 1%, even if one of them is in a different basin.
    agreeing: int = 9
    # The number of each proposer's probes that are optimised, for each of two selection criteria.
    followed: int = 48
    # Modes of one width differ in their hits by up to this factor, from where they lie in the
    # prior. A larger difference suggests narrow modes, and probes are repeated up to this often.
    uneven_hits: float = 10.0
    # The narrowest mode that is looked for inside another, as a fraction of that one's width.
    narrowest_core: float = 0.01
    # The largest shift of a probe away from a known mode, relative to their distance. It is ρ² / (1
    # − ρ²) for a mode ρ = 0.65 times as wide as its neighbour. Wider ones are easy to find.
    longest_push: float = 0.7

    # --- Basins ---

    # The smallest rise in V that separates two basins. It is low, since an extra Gaussian is cheap.
    basin_barrier: float = 0.3
    # A point starts a new basin if barriers separate it from this many nearest points of lower V.
    neighbours: int = 4
    # A point is outside its basin's level if its V differs by more standard deviations than this.
    level_deviations: float = 3.5
    # Members per basin, and in all basins together: enough to fit a Gaussian in one round.
    members: int = 13
    all_members: int = 64
    # Past positions that represent the region a basin's members cover. This many reach 2.3 sd in
    # any direction.
    visits: int = 64
    # A step below this shows that a Gaussian is far too wide for its basin.
    stalled_step: float = 0.02
    # A trend in a basin's V is extrapolated over this many rounds.
    trend_rounds: int = 4
    # A basin that a smaller fraction of the explorers reached may be a spike.
    rare_share: float = 0.1
    # A spike is this many times narrower than the basin with the most hits. It also lies outside
    # the range of the prior and the explorers, by this fraction of that range. Real modes seldom
    # meet both conditions.
    spike_narrowing: float = 10.0
    spike_distance: float = 0.5
    # Changes of frame are limited, since the basins must be fitted again after each.
    most_frame_changes: int = 3
    # Switch to float64 above this rounding error in V. Such noise lowers the acceptance by a tenth,
    # and can look like a barrier.
    tolerated_noise: float = 0.2
    # Recentre a hierarchy if the variance of its log volume, per dimension, is above this. For
    # comparison, a Gaussian's V has a variance of 1/2 per dimension.
    funnel_variance: float = 0.125
    # The variances v to try for an effect's shift, as multiples of its variance in the posterior.
    # The usual one is first: that of a free intercept. To replace an earlier choice, one must raise
    # the effect's mean log density by `shift_gain`, which is above the noise.
    shift_variances: tuple[float, ...] = (1e6, 16.0, 4.0, 1.0)
    shift_gain: float = 0.1
    # Recentre a shifting effect if the log of its shift's width has this sd.
    ridge_variation: float = 0.3

    # --- The Gaussians ---

    # The weight of the old fit in a refit, in points. It is almost 0 while the particles approach a
    # mode. At equilibrium it is enough to stabilise a mode that holds few particles.
    early_prior: float = 0.02
    late_prior: float = 8.0
    # The gradients may widen a variance by this factor at most: early on, and at equilibrium.
    early_growth: float = 1e4
    late_growth: float = 2.0
    # The maximum size (dim × rank) of one Gaussian's axes. The rank is full up to 256 dimensions.
    # With more than four Gaussians, their total size is limited to four times this.
    axes_size: int = 2**16
    # Mean |Lᵀ∇V − L⁻¹(x − m)|² below which a Gaussian is not split.
    tolerated_misfit: float = 0.3
    # Points per dimension that a split needs, so that half of them can fit two covariances.
    split_points_per_dim: int = 25
    # The gain in held-out log density, per point, that a split needs to justify slower sweeps.
    split_gain: float = 0.04
    # The most splits tried in a round, and the EM steps for each. A rough fit is enough, since it
    # is refitted a round later.
    most_splits: int = 8
    em_steps: int = 12

    # --- The local move ---

    # The target acceptance. It is as efficient as Stan's 0.8, with fewer divergences in the tails.
    acceptance: float = 0.85
    # The change in log step size per unit of acceptance above the target. It allows a factor of
    # 1,000 in a round.
    step_rate: float = 1.2
    # The shortest integration time is a quarter of a Gaussian's period, which gives an independent
    # draw. Two of the longest steps cover it.
    shortest_duration: float = 1.6
    longest_step: float = 0.85
    # Longer trajectories are too slow to tune.
    most_steps: int = 256
    # From this dimension on, the momentum is isokinetic. Below it, ordinary HMC mixes faster for
    # the same cost.
    isokinetic_dim: int = 24
    # The trial trajectories that tune the length, and the number of slowest features that score it.
    length_trials: int = 128
    slowest_features: int = 4
    # Retry unstable trajectories if their fraction is above this. A few in 100 are harmless.
    stiff_share: float = 0.06
    # Δt of the unadjusted moves, relative to the smallest variance. ULA inflates that one by 2.5%.
    time_step: float = 0.05

    # --- Birth-death ---

    # Thresholds for the acceptance rate of offspring. Below the first, birth-death cannot weigh the
    # modes in an ordinary run. Above the second it mixes faster than the local move. Below the
    # third, Gaussians are split.
    useless_acceptance: float = 0.005
    leading_acceptance: float = 0.25
    good_acceptance: float = 0.7
    # Gaussians are split, and redraws added, only in this many first rounds, so that the tuning can
    # converge.
    refining_rounds: int = 10
    # A particle whose log importance weight is this far above the others' outlives a whole run.
    uncovered_weight: float = 10.0
    # Particles per Gaussian. After a split, each heavy Gaussian gets more, to cover the tails.
    per_gaussian: int = 8
    per_bent_gaussian: int = 128
    # A fit reads at most this many particles, however many there are.
    most_fitted: int = 2048
    # Above this acceptance rate, a redraw is more efficient than a leapfrog step.
    redraw_acceptance: float = 0.3
    # The most coordinates that are given redraws in one round, and in all.
    new_redraws: int = 8
    most_redraws: int = 32
    # The most coordinates in one part with wells. A kernel density estimate is useless in more.
    widest_part: int = 4
    # Two points within this many standard deviations of each other are in one well.
    well_width: float = 4.0
    # With one shared metric, this many explorers run beside the particles. An explorer agrees with
    # the particles if it is at most `agreement_margin` times as far out as the furthest of them.
    pooled_explorers: int = 32
    agreement_margin: float = 1.25
    # The clocks' bandwidth, relative to the smallest standard deviation.
    clock_bandwidth: float = 0.5

    # --- Annealed offspring ---

    # Offspring are annealed if plain ones are accepted less often than this.
    poor_acceptance: float = 0.03
    # The path is lengthened until the log weight has this variance, which mixes about fastest for
    # its cost. With over the second, hardly any offspring would be accepted.
    path_variance: float = 1.6
    largest_path_variance: float = 8.0
    # Annealed offspring may take this multiple of the usual work per draw.
    path_effort: float = 3.0
    # The steps in t of the few paths that bound a light basin's mass.
    weighing_path: int = 48
    # With one mode, the evidence gets this share of a run's work, if that has this many batches.
    evidence_share: float = 0.12
    usual_batches: int = 30
    # Bridge sampling is cheapest at about this variance of the log weight. It stops at this error,
    # and needs the two directions to share this many points.
    evidence_variance: float = 3.0
    evidence_error: float = 0.05
    least_overlap: float = 4.0

    # --- The annealed population ---

    # A posterior is rough if it has this many basins, and plain offspring have this acceptance.
    rough_basins: int = 4
    rough_acceptance: float = 0.15
    # The independent groups. With 16, an error bar is good to a fifth.
    groups: int = 16
    # The first population's particles, and its most work as a multiple of the search's. It is not
    # tried unless that pays for this many steps in t.
    first_population: int = 1024
    population_work: float = 3.0
    shortest_annealing: int = 60
    # Each later population gives this many draws, so that two populations make an ordinary run. It
    # aims at this ESS, for at most this multiple of the first one's most work.
    population_draws: int = 9216
    population_ess: int = 1500
    later_populations: float = 6.0
    # The search goes on if its basins hold this much mass that the population lacks.
    population_miss: float = 0.03
    # It also goes on if the log evidence has this error. The groups then found different modes.
    population_error: float = 0.25
    # After annealing, the step size is this fraction of the population's, for fewer divergences.
    population_step: float = 0.5

    # --- The draws and the report ---

    # Thinning aims at this autocorrelation between draws. The ESS is then two thirds of the draws.
    correlation: float = 0.15
    # Warm-up has converged when each particle has made this many nearly independent draws.
    settling_draws: float = 2.5
    # If a model cannot be batched and birth-death alone gives new draws, the local move is made
    # once in this many sweeps.
    rare_local_period: int = 8
    # The maximum thinning, which bounds the time of a run that does not mix.
    most_thinning: int = 32
    # Two peaks are two modes if the density between them falls to half of the lower one's.
    mode_barrier: float = 0.7
    # Gaussians are one mode if Σ r_j r_k, over the geometric mean of their counts, is above this. r
    # is the responsibility. The value is that of two equal Gaussians with `mode_barrier` between
    # them.
    mode_overlap: float = 0.06
    # Where the Gaussians fit poorly, a region is part of another mode if the local move takes this
    # fraction of its particles there in a sweep.
    free_crossing: float = 0.01
    # A light Gaussian joins the mode of a neighbour that is responsible for this fraction of its
    # points.
    absorbed_share: float = 0.15


WARMUP = Numbers()
