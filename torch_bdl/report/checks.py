"""The reasons not to trust a run. Each check yields messages that say what to change."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from torch_bdl.moves.clock import IMBALANCE_WARNING, ISOLATION_WARNING
from torch_bdl.report.estimates import Estimates, estimate
from torch_bdl.report.evidence import ImportanceWeights
from torch_bdl.report.ledger import Ledger
from torch_bdl.sampler.loop import Tally
from torch_bdl.sampler.stage import Findings
from torch_bdl.sampler.sweep import Tuning

# Stan's advice: below this, the estimates of error are themselves unreliable.
MIN_ESS = 400
# From here on a mean is good to 0.03 sd, and slow mixing is worth a note and no more.
AMPLE_ESS = 1000
# Pyro's n_eff is about the number of draws, so it is twice the truth from a time of 2 on. The
# limit is lower since it is compared with a lower bound.
MAX_TIME = 1.75
# Split R-hat is about 1 + (time − 1) / length even at equilibrium, so short chains get more room.
# The loose limit is for networks, and for an ample ESS.
MAX_R_HAT, LOOSE_R_HAT, R_HAT_ROOM = 1.05, 1.2, 4.0
# Modes lighter than this are visited too seldom for a check of their own. Nor is a mode checked
# if all the others together are that light.
LIGHT = 0.02
# Missing weight below this is within the Monte Carlo error of an ordinary run.
MAX_UNSEEN = 0.01
# Shares of the local moves. Funnels that are sampled well stay far below the first.
MAX_DIVERGENT, MAX_NON_FINITE = 0.01, 0.05
# Noise of this size in V changes a move's odds by two thirds.
MAX_IMPRECISION = 0.5
# One offspring with this share of the importance weight of thousands is in a place of its own.
OUTLIER_SHARE, OUTLIER_COUNT = 0.1, 2000

OVERSTATED = "The n_eff of Pyro's summary() overstates it; use report.ess."


class SamplingWarning(UserWarning):
    """The draws may not be those of the posterior. The message says why, and what to change.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplingWarning)  # a doubtful run now raises
    """


class Facts(NamedTuple):
    tuning: Tuning
    findings: Findings
    budget: int
    draws: int
    length: int  # hand-outs
    estimates: Estimates
    values: int  # how many of the features are sites' values
    name: Callable[[int], str]  # of a feature
    tally: Tally  # since warm-up
    importance: ImportanceWeights | None
    imbalance: float  # of the clocks, in the last sweep
    imprecision: float  # of V
    runaway: list[str]  # sites
    outputs: Estimates | None  # of a network's predictions

    @property
    def weights(self) -> torch.Tensor:
        return self.estimates.mean[self.values + 1 :]


def find_warnings(facts: Facts) -> list[str]:
    if facts.runaway:  # the other checks would blame the symptoms
        return [
            f"The posterior seems to be improper: the draws of {facts.runaway} have spread without "
            "limit, so they mean nothing. Give those sites proper priors, or rescale them if "
            "they really are that uncertain."
        ]
    mixing = _mixing if facts.outputs is None else _predictions
    checks = (_warm_up, _missed_modes, _weights, mixing, _refusals, _precision, _clocks)
    return [*facts.findings.warnings, *(message for check in checks for message in check(facts))]


def _warm_up(facts: Facts) -> Iterator[str]:
    drift, sd = facts.estimates.drift[facts.values], facts.estimates.sd[facts.values]
    remedy = f"Raise warmup_steps to {max(500, 4 * facts.budget)} or more."
    if not facts.findings.settled:
        yield (
            f"The warm-up was too short: it had not settled after {facts.budget} steps, so modes "
            f"may be missing or wrongly weighted. {remedy}"
        )
    elif drift.abs() > 0.2 * sd:
        yield (
            "The warm-up was too short: the mean potential moved by "
            f"{float(drift):+.3g} between the first and the second half of the draws. {remedy}"
        )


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
            "The density seems to be unbounded: an explorer fell into a spike too narrow to "
            "sample, as when a mixture's component shrinks onto tied data. The draws leave it "
            "out and describe the other modes. To remove it, give each scale a lower bound, "
            "such as the precision to which the data were rounded."
        )
    weights = facts.importance
    fitted = facts.tally.births > facts.tally.offers / 2  # or uneven weights are no news
    if (
        weights
        and fitted
        and weights.count > OUTLIER_COUNT
        and weights.largest_share > OUTLIER_SHARE
    ):
        yield (
            "An offspring landed on mass that warm-up had missed, a further mode or a long tail, "
            "and the draws under-represent it. Run again with more num_particles, or from "
            "initial_particles=kernel.particles with explore=True."
        )


def _weights(facts: Facts) -> Iterator[str]:
    modes = len(facts.weights)  # with the empty ones: nothing has checked that they should be
    if modes > 1 and facts.tuning.birth_death is None:
        yield (
            f"Birth-death is off and there are {modes} modes, so the modes' weights "
            'reflect where the particles started. Use birth_death="metropolis"; if the report '
            "says that it was skipped, reparameterise the model so that its modes are nearer "
            "to Gaussian, or rely on each mode's draws separately."
        )
    drift = float(facts.estimates.drift[facts.values + 1 :].abs().max())
    if drift > 0.01:
        yield (
            f"The mode weights are still drifting: one changed by {drift:.3f} between the first "
            "and the second half of the draws. Raise warmup_steps and num_samples."
        )


def remarks(facts: Facts) -> Iterator[str]:
    """Yield what is worth knowing, and no reason for doubt."""
    ess, name, flattered = _least_ess(facts)
    if facts.outputs is None and flattered and ess >= AMPLE_ESS:
        yield f"The least ESS is {ess:,.0f} of {facts.draws:,} draws, for {name}. {OVERSTATED}"


def longest_time(ledger: Ledger) -> float:
    """Return a lower bound on the longest autocorrelation time of the features that are judged."""
    estimates = estimate(ledger)
    judged = _judged_features(estimates, ledger.mode_sums.shape[1])
    return float(estimates.least_time.where(judged, 0).max())


def _judged(facts: Facts) -> torch.Tensor:
    return _judged_features(facts.estimates, facts.values)


def _judged_features(estimates: Estimates, values: int) -> torch.Tensor:
    judged = torch.ones_like(estimates.mean, dtype=torch.bool)
    judged[values] = False
    weights = estimates.mean[values + 1 :]
    judged[values + 1 :] = weights.minimum(1 - weights) > LIGHT
    return judged


def _least_ess(facts: Facts) -> tuple[float, str, bool]:
    """Return it, what it is of, and whether Pyro's n_eff may be twice the truth."""
    estimates, judged = facts.estimates, _judged(facts)
    time, worst = estimates.time.where(judged, 0).max(0)
    flattered = bool(estimates.least_time.where(judged, 0).max() > MAX_TIME)
    return facts.draws / float(time), facts.name(int(worst)), flattered


def _mixing(facts: Facts) -> Iterator[str]:
    estimates, (ess, name, flattered) = facts.estimates, _least_ess(facts)
    r_hat, worst = estimates.r_hat.nan_to_num(1.0, torch.inf).where(_judged(facts), 0).max(0)
    limit = max(LOOSE_R_HAT if ess >= AMPLE_ESS else MAX_R_HAT, 1 + R_HAT_ROOM / facts.length)
    if r_hat > limit and estimates.least_time[worst] > 1:
        yield (
            f"R-hat is {float(r_hat):.2f} for {facts.name(int(worst))}: the particles disagree, "
            "so each has seen only a part of the posterior. Raise num_samples. If R-hat stays as "
            "high, they are in places that they cannot leave: reparameterise that site."
        )
    if ess < (AMPLE_ESS if flattered else MIN_ESS):
        yield (
            f"The ESS is low: {ess:.0f} of {facts.draws} draws for {name}. "
            + f"{OVERSTATED} " * flattered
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
            f"The ESS of the network's predictions is low: {facts.draws / float(time):.0f} of "
            f"{facts.draws} draws. Raise num_samples if that is too few."
        )


def _refusals(facts: Facts) -> Iterator[str]:
    moves = max(1, facts.tally.moves)
    if facts.tally.divergent > MAX_DIVERGENT * moves:
        remedy = "Reparameterise the model (a non-centred form often helps)"
        remedy = remedy if facts.outputs is None else "Raise warmup_steps"
        yield (
            f"{facts.tally.divergent / moves:.1%} of the local moves were divergent, so a narrow "
            f"part of the posterior may be missing. {remedy}, or pass a smaller step_size."
        )
    if facts.tally.non_finite > MAX_NON_FINITE * moves:
        yield (
            f"{facts.tally.non_finite / moves:.1%} of the local moves met a non-finite potential "
            "and were refused, so the draws treat such places as impossible. If they are not, "
            "use float64 or guard the model's logs, roots and Cholesky factors; if they are, "
            "say so in the sites' supports."
        )


def _precision(facts: Facts) -> Iterator[str]:
    return imprecise(facts.imprecision)


def imprecise(noise: float) -> Iterator[str]:
    if noise > MAX_IMPRECISION:
        yield (
            f"The potential is only good to about {noise:.2g} at the particles, which is too "
            "coarse to accept or refuse moves by. Put the model and its data in float64, or "
            "standardise the data."
        )


def collapsed(sites: list[str]) -> Iterator[str]:
    if sites:
        yield (
            f"The draws of {sites} differ by no more than rounding, as in the spike where a "
            "mixture's component has shrunk onto tied data. Give each scale a lower bound. If "
            "they really are that certain, subtract a rough value from them, or use float64."
        )


def _clocks(facts: Facts) -> Iterator[str]:
    share = facts.tally.isolated / max(1, facts.tally.offers)
    if share > ISOLATION_WARNING:
        yield (
            f"{share:.0%} of the particles no longer see one another's kernels, so the clocks "
            "favour low potential and narrow modes gain weight. Raise bandwidth or "
            "num_particles, or use the default kernel, which is exact."
        )
    elif facts.imbalance > IMBALANCE_WARNING:
        yield (
            "The kernel density of the particles is far from the posterior, so the clocks have "
            "not settled or no bandwidth fits, and narrow modes gain weight. Raise warmup_steps, "
            "try another bandwidth, or use the default kernel, which is exact."
        )
