"""The result of one case, and whether it is worse than the baseline's."""

from typing import NamedTuple

VERDICTS = ("ok", "false alarm", "warned", "slow", "crash", "silent")
"""From best to worst."""

# From seed to seed the gradients and the ESS of a case mostly stay within this factor.
SCATTER = 3.0


class Result(NamedTuple):
    """A run that did not finish has a verdict only."""

    verdict: str
    gradients: int = 0
    backend: str = ""
    ess: int = 0


def regressions(result: Result, baseline: Result | None) -> list[str]:
    """Return each way in which a result is worse. A case with no baseline must be ok."""
    baseline, found = baseline or Result("ok"), []
    if VERDICTS.index(result.verdict) > VERDICTS.index(baseline.verdict):
        found.append(f"{result.verdict}, was {baseline.verdict}")
    if not (result.gradients and baseline.gradients):
        return found
    if result.backend != baseline.backend:
        found.append(f"ran as {result.backend}, was {baseline.backend}")
    # A wrong answer may be cheap, and its ESS means nothing.
    if baseline.verdict in ("ok", "false alarm"):
        if result.gradients > SCATTER * baseline.gradients:
            found.append(f"{result.gradients:,} gradients, was {baseline.gradients:,}")
        if result.ess < baseline.ess / SCATTER:
            found.append(f"ESS {result.ess:,}, was {baseline.ess:,}")
    return found
