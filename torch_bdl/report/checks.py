"""The checks behind a run's warnings. Each message gives a cause and a remedy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torch_bdl.core.evidence import Bridge, ImportanceWeights
from torch_bdl.moves.clock import IMBALANCE_WARNING, ISOLATION_WARNING
from torch_bdl.report.estimates import Estimates, estimate
from torch_bdl.report.ledger import Ledger
from torch_bdl.sampler.progress import Tally
from torch_bdl.sampler.stage import Findings
from torch_bdl.sampler.tuning import Tuning

# Warn below this ESS, as Stan advises: below it, the estimates of error are themselves unreliable.
MIN_ESS = 400
# From this ESS on, a mean is accurate to 0.03 sd, so slow mixing gets a note and not a warning.
AMPLE_ESS = 1000
# Above this autocorrelation time, say that Pyro's n_eff is too high. It is about the number of
# draws, so at a time of 2 it is twice the true ESS. The limit is below 2 because it is compared
# with a lower bound on the time.
MAX_TIME = 1.75
# V's ESS counts too if its autocorrelation time is this many times that of the slowest site.
SLOW_POTENTIAL = 4.0
# Limits on split R-hat. The loose one is for networks, and for an ESS of AMPLE_ESS or more. Even at
# equilibrium R-hat is about 1 + (autocorrelation time − 1) / length, so short chains are allowed
# 1 + R_HAT_ROOM / length.
MAX_R_HAT, LOOSE_R_HAT, R_HAT_ROOM = 1.05, 1.2, 4.0
# Mixing is not checked for the weight of a mode that is below this, or above 1 minus this. Too few
# draws enter or leave such a mode.
MIN_CHECKED_WEIGHT = 0.02
# Warn if the estimated weight of missed modes is above this. Less is within the Monte Carlo error.
MAX_UNSEEN = 0.01
# Warn if more than these fractions of the local moves diverge, or meet a NaN or an overflow.
# A funnel that is sampled well has far fewer divergences.
MAX_DIVERGENT, MAX_NON_FINITE = 0.01, 0.05
# Warn if the numerical error in V is above this. It multiplies an acceptance ratio by 1.65.
MAX_IMPRECISION = 0.5
# Warn if one offspring (birth-death proposal) has this share of the total importance weight, and
# this multiple of the mean weight. It has found posterior mass that the proposal does not cover.
OUTLIER_SHARE, OUTLIER_RATIO = 0.02, 200
# Warn too if the offspring show this much more log evidence than the particles, beyond 3 standard
# errors.
MAX_EVIDENCE_GAP = 0.05
# A particle is stuck if its mean V is this many of its sds below that of the highest particles,
# over at least this many draws.
STUCK_DEPTH, STUCK_DRAWS = 4.0, 8

OVERSTATED = "The n_eff of Pyro's summary() overstates it; use report.ess."


class SamplingWarning(UserWarning):
    """The draws may not be those of the posterior. The message says why, and what to change.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplingWarning)  # raise instead of warning
    """


class Facts(NamedTuple):
    """What the checks know about a run. See `Ledger` for the meaning of "features"."""

    tuning: Tuning
    findings: Findings
    budget: int  # the number of warm-up steps allowed
    draws: int
    length: int  # the number of draws from each particle
    estimates: Estimates
    values: int  # how many of the features are sites' values
    name: Callable[[int], str]  # maps a feature's index to its name
    tally: Tally  # since warm-up
    importance: ImportanceWeights | None
    imbalance: float  # the clock move's mean |β − mean β| in the last sweep
    imprecision: float  # the numerical error in V
    runaway: list[str]  # the sites whose draws have spread without limit
    outputs: Estimates | None  # of a network's predictions
    # Of the moves that met a non-finite potential, the share for which the density is really zero.
    at_edges: float = 0.0
    bridge: Bridge | None = None
    stuck: int = 0  # as `stuck_particles` counts them
    log_evidence: tuple[float, ...] = ()  # the report's log Z and its error

    @property
    def weights(self) -> torch.Tensor:
        return self.estimates.mean[self.values + 1 :]


@dataclass(frozen=True)
class Convergence:
    """What decides whether a run needs more draws."""

    ess: float  # the lowest of all sites, their tails and the modes' weights
    needs_draws: bool  # whether there is a warning that more draws could cure

    def __and__(self, other: "Convergence") -> "Convergence":
        return Convergence(min(self.ess, other.ess), self.needs_draws or other.needs_draws)


def convergence(facts: Facts) -> Convergence:
    curable = [*_mixing_of(facts), *_potential_drift(facts), *_weight_drift(facts)]
    if facts.outputs is not None:  # A network's weights need not mix.
        return Convergence(facts.draws / float(facts.outputs.time.median()), bool(curable))
    # A light mode's weight needs only the error that one of MIN_CHECKED_WEIGHT would be allowed.
    variances = facts.weights * (1 - facts.weights)
    shares = (variances / (MIN_CHECKED_WEIGHT * (1 - MIN_CHECKED_WEIGHT))).clamp(max=1)
    longest = float((facts.estimates.time[facts.values + 1 :] * shares).max())
    return Convergence(min(_least_ess(facts)[0], facts.draws / max(longest, 1)), bool(curable))


def find_warnings(facts: Facts) -> list[str]:
    if facts.runaway:  # The other checks would report only the effects of this.
        return [
            f"The posterior seems to be improper: the draws of {facts.runaway} have spread without "
            "limit, so they mean nothing. Give those sites proper priors, or rescale them if "
            "they really are that uncertain."
        ]
    checks = (_warm_up, _missed_modes, _weights, _mixing_of, _rejections, _precision, _clocks)
    return [*facts.findings.warnings, *(message for check in checks for message in check(facts))]


def _warm_up(facts: Facts) -> Iterator[str]:
    if facts.findings.settled:
        yield from _potential_drift(facts)
    else:
        yield (
            f"The warm-up was too short: it had not settled after {facts.budget} steps, so modes "
            f"may be missing or wrongly weighted. {_longer_warm_up(facts)}"
        )


def _potential_drift(facts: Facts) -> Iterator[str]:
    drift, sd = facts.estimates.drift[facts.values], facts.estimates.sd[facts.values]
    if drift.abs() > 0.2 * sd:
        yield (
            f"The warm-up was too short: the mean potential moved by {float(drift):+.3g} between "
            f"the first and the second half of the draws. {_longer_warm_up(facts)}"
        )


def _longer_warm_up(facts: Facts) -> str:
    return f"Raise warmup_steps to {max(500, 4 * facts.budget)} or more."


def _missed_modes(facts: Facts) -> Iterator[str]:
    if facts.findings.unseen > MAX_UNSEEN:
        yield (
            f"Modes were probably missed: about {min(facts.findings.unseen, 1):.0%} of the weight "
            "is in modes that hardly any independent start reached, or that are too many to keep. "
            "Any log evidence is a lower bound. Raise warmup_steps, narrow the priors, or pass "
            "initial_particles in the modes that you know of, with explore=True."
        )
    if facts.findings.spiked:
        yield (
            "The density seems to be unbounded: the search for modes found a spike too narrow to "
            "sample, as when a scale shrinks to zero around repeated or exactly fitted data. The "
            "sampler tries to stay out of it, in the other modes. To remove it, give each scale a "
            "lower bound, such as the precision to which the data were rounded."
        )
    if gap := _evidence_gap(facts):
        yield (
            f"Modes were probably missed: annealing in warm-up gave a log evidence {gap:.1f} "
            "higher than the draws do, so it found mass that they lack. Raise warmup_steps, or "
            "narrow the priors."
        )
    if _found_unsampled_mass(facts):
        yield (
            "A birth-death proposal landed on mass that warm-up had missed (another mode or a long "
            "tail), and the draws under-represent it. Run again with more num_particles, or from "
            "initial_particles=kernel.particles with explore=True."
        )


def _evidence_gap(facts: Facts) -> float:
    """Return how far the log evidence of warm-up is above the report's, or 0 if within error."""
    if not (facts.log_evidence and facts.findings.log_evidence):
        return 0.0
    (ours, error), (theirs, their_error) = facts.log_evidence, facts.findings.log_evidence
    allowed = MAX_EVIDENCE_GAP + 4 * math.hypot(error, their_error)
    return theirs - ours if theirs - ours > allowed else 0.0


def _found_unsampled_mass(facts: Facts) -> bool:
    """Whether offspring landed on posterior mass that the particles do not give its weight."""
    weights, by_particles = facts.importance, facts.bridge and facts.bridge.log_evidence()
    if weights is None:
        return False
    if by_particles:
        log_evidence, error = weights.estimate()
        if log_evidence - by_particles[0] > MAX_EVIDENCE_GAP + 3 * math.hypot(
            error, by_particles[1]
        ):
            return True
    # If most proposals are rejected, they fit badly anyway, and uneven weights are to be expected.
    fitted = facts.tally.births > facts.tally.offers / 2
    outlier = weights.largest_share > max(OUTLIER_SHARE, OUTLIER_RATIO / weights.count)
    return fitted and outlier and not weights.is_within_reach(facts.bridge)


def _weights(facts: Facts) -> Iterator[str]:
    modes = len(facts.weights)  # Count empty modes too: their true weight may not be zero.
    if modes > 1 and facts.tuning.birth_death is None:
        yield (
            f"Birth-death is off and there are {modes} modes, so the modes' weights "
            'reflect where the particles started. Use birth_death="metropolis"; if the report '
            "says that it was skipped, reparameterise the model so that its modes are nearer "
            "to Gaussian, or rely on each mode's draws separately."
        )
    yield from _weight_drift(facts)


def _weight_drift(facts: Facts) -> Iterator[str]:
    drift = float(facts.estimates.drift[facts.values + 1 :].abs().max())
    if drift > 0.01:
        yield (
            f"The mode weights are still drifting: one changed by {drift:.3f} between the first "
            "and the second half of the draws. Raise warmup_steps and num_samples."
        )


def remarks(facts: Facts) -> Iterator[str]:
    """Yield the notes that are not serious enough to be warnings."""
    if facts.at_edges:
        share = facts.at_edges * facts.tally.non_finite / facts.tally.moves
        yield (
            f"About {share:.0%} of the local moves crossed an edge beyond which the model's "
            "density is zero, and were rejected. That costs time, but is no fault."
        )
    ess, name, overstated = _least_ess(facts)
    if facts.outputs is None and overstated and ess >= AMPLE_ESS:
        yield f"The least ESS is {ess:,.0f}, for {name}. {OVERSTATED}"


def longest_times(ledger: Ledger) -> tuple[float, float]:
    """Return a lower bound on the longest autocorrelation time, and the estimate that is judged.

    The warning of a low ESS depends on the second, which covers the tails too.
    """
    estimates = estimate(ledger)
    judged = _checked_features(estimates, ledger.mode_sums.shape[1])
    times = estimates.least_time, estimates.time.maximum(estimates.tail_time)
    least, estimated = (float(time.where(judged, 0).max()) for time in times)
    return least, estimated


def stuck_particles(ledger: Ledger) -> int:
    """Count the particles that spent the whole run at a far higher density than others did.

    In a small peak their values look ordinary, so the R-hat of the sites does not show them.
    """
    whole, column = ledger.whole(), ledger.mode_sums.shape[1]
    if whole.count < STUCK_DRAWS:
        return 0
    means, sds = whole.mean[:, column], (whole.squares[:, column] / (whole.count - 1)).sqrt()
    depths = means.quantile(0.95) - means
    return int((depths > STUCK_DEPTH * sds.maximum(sds.quantile(0.5)).clamp(min=0.5)).sum())


def _checked(facts: Facts) -> torch.Tensor:
    return _checked_features(facts.estimates, facts.values)


def _checked_features(estimates: Estimates, values: int) -> torch.Tensor:
    judged = torch.ones_like(estimates.mean, dtype=torch.bool)
    judged[values] = False
    weights = estimates.mean[values + 1 :]
    judged[values + 1 :] = weights.minimum(1 - weights) > MIN_CHECKED_WEIGHT
    return judged


def _least_ess(facts: Facts) -> tuple[float, str, bool]:
    """Return the lowest ESS, its feature's name, and whether Pyro's n_eff may be 2× too high."""
    estimates, judged = facts.estimates, _checked(facts)
    time, worst = estimates.time.maximum(estimates.tail_time).where(judged, 0).max(0)
    least_time = estimates.least_time.maximum(estimates.least_tail_time)
    overstated = bool(least_time.where(judged, 0).max() > MAX_TIME)
    # V is no site, but it shows a small region of high density that the sites' values hide.
    if estimates.least_time[facts.values] > max(SLOW_POTENTIAL * float(time), MAX_TIME):
        return facts.draws / float(estimates.time[facts.values]), "the log density", True
    name = facts.name(int(worst))
    if time > estimates.time[worst]:
        name = f"the tails of {name}"
    return facts.draws / float(time), name, overstated


def _mixing_of(facts: Facts) -> Iterator[str]:
    return _mixing(facts) if facts.outputs is None else _predictions(facts)


def _mixing(facts: Facts) -> Iterator[str]:
    estimates, (ess, name, overstated) = facts.estimates, _least_ess(facts)
    r_hat, worst = estimates.r_hat.nan_to_num(1.0, torch.inf).where(_checked(facts), 0).max(0)
    limit = max(LOOSE_R_HAT if ess >= AMPLE_ESS else MAX_R_HAT, 1 + R_HAT_ROOM / facts.length)
    if r_hat > limit and estimates.least_time[worst] > 1:
        yield (
            f"R-hat is {float(r_hat):.2f} for {facts.name(int(worst))}: the particles disagree, "
            "so each has seen only a part of the posterior. Raise num_samples. If R-hat stays as "
            "high, the particles are stuck in separate regions: reparameterise that site."
        )
    elif facts.stuck:
        yield (
            f"{facts.stuck} of the particles stayed at a far higher density than the others for "
            "the whole run, so the weight of that region is unknown. It may be a small peak with "
            "sharp edges. Smooth the likelihood's steps, or narrow the priors around the peak."
        )
    if ess < (AMPLE_ESS if overstated else MIN_ESS):
        yield (
            f"The ESS is low: {ess:,.0f} for {name}, from {facts.draws:,} draws. "
            + f"{OVERSTATED} " * overstated
            + "Raise num_samples."
        )


def _predictions(facts: Facts) -> Iterator[str]:
    assert facts.outputs is not None
    r_hat, time = facts.outputs.r_hat.nanmedian(), facts.outputs.time.median()
    if r_hat > 1 + max(LOOSE_R_HAT - 1, R_HAT_ROOM / facts.length):
        yield (
            f"The chains disagree about the network's predictions (R-hat {float(r_hat):.2f}, ESS "
            f"{facts.draws / float(time):.0f}), so the draws are an ensemble of local posteriors "
            "and not the exact posterior. Check the calibration on held-out rows; more "
            "num_samples and warmup_steps help."
        )
    elif facts.outputs.least_time.median() > MAX_TIME:
        yield (
            f"The ESS of the network's predictions is low: {facts.draws / float(time):,.0f}, "
            f"from {facts.draws:,} draws. Raise num_samples if that is too few."
        )


def _rejections(facts: Facts) -> Iterator[str]:
    moves = max(1, facts.tally.moves)
    if facts.tally.divergent > MAX_DIVERGENT * moves:
        remedy = "Reparameterise the model (a non-centred form often helps)"
        remedy = remedy if facts.outputs is None else "Raise warmup_steps"
        yield (
            f"{facts.tally.divergent / moves:.1%} of the local moves were divergent, so a narrow "
            f"part of the posterior may be missing. {remedy}, or pass a smaller step_size."
        )
    faults = (1 - facts.at_edges) * facts.tally.non_finite / moves
    if faults > MAX_NON_FINITE:
        yield (
            f"{faults:.1%} of the local moves met a non-finite potential and were rejected, so the "
            "draws treat those points as having zero density. If that is wrong, use float64 or "
            "guard the model's logs, roots and Cholesky factors. If it is right, exclude those "
            "points from the sites' supports, or give them a log density of -inf with torch.where."
        )


def often_non_finite(tally: Tally) -> bool:
    """Whether so many moves met a non-finite potential that the cause decides on a warning."""
    return tally.non_finite > MAX_NON_FINITE * tally.moves


def _precision(facts: Facts) -> Iterator[str]:
    return imprecise(facts.imprecision)


def imprecise(noise: float) -> Iterator[str]:
    if noise > MAX_IMPRECISION:
        yield (
            f"The potential is only good to about {noise:.2g} at the particles. That error is too "
            "large for the Metropolis test. Put the model and its data in float64, or "
            "standardise the data."
        )


def collapsed(sites: list[str]) -> Iterator[str]:
    if sites:
        yield (
            f"The draws of {sites} differ by no more than rounding, as happens when a scale has "
            "shrunk to zero around repeated or exactly fitted data. Give each scale a lower bound. "
            "If they really are that certain, subtract a rough value from them, or use float64."
        )


def _clocks(facts: Facts) -> Iterator[str]:
    share = facts.tally.isolated / max(1, facts.tally.offers)
    if share > ISOLATION_WARNING:
        yield (
            f"{share:.0%} of the particles are too far apart for their density kernels to overlap, "
            'so birth_death="clock" favours low potential and narrow modes gain weight. Raise '
            "bandwidth or num_particles, or use the default kernel, which is exact."
        )
    elif facts.imbalance > IMBALANCE_WARNING:
        yield (
            "The kernel density of the particles is far from the posterior, so narrow modes gain "
            'weight. Either birth_death="clock" has not converged, or the bandwidth does not fit. '
            "Raise warmup_steps, try another bandwidth, or use the default kernel, which is exact."
        )
