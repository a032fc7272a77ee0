"""What a run found, and how far to believe it."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_bdl.report.ledger import Curve
from torch_bdl.report.tables import Table, as_html, as_text, mode_table, site_table


@dataclass(frozen=True, eq=False)
class Mode:
    """One mode of the posterior, as listed in `Report.modes`.

    Attributes:
        weight: the share of the draws that lie in it.
        weight_error: the Monte Carlo standard error of that share.
        mean: {site: tensor of the site's shape}, the mean of those draws in the model's own space.
    """

    weight: float
    weight_error: float
    mean: dict[str, Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `BirthDeathLangevin.report()`. Print it, or show it in a notebook.

    Attributes:
        modes: heaviest first.
        ess: {site: tensor of the site's shape}, the effective sample size for the mean.
        r_hat: likewise, split R-hat with particles as chains; NaN below four draws a particle.
        mcse: likewise, the Monte Carlo standard error of the mean.
        log_evidence: log p(data); None for an improper prior or very uneven importance weights.
        log_evidence_error: its standard error, or None with it.
        births: the total over the run, warm-up included.
        deaths: likewise; equal to the births, as the number of particles is fixed.
        gradients: likewise, counting one for each particle.
        non_finite: likewise, the moves and offspring refused for a NaN or infinite potential.
        divergences: the local moves after warm-up that were refused for a huge energy error.
        warnings: the reasons not to trust the draws, each issued as a `SamplingWarning`.
        notes: facts about the method used, such as that it is approximate.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> from torch_bdl import BirthDeathLangevin
        >>> kernel = BirthDeathLangevin(lambda: pyro.sample("x", dist.Normal(3.0, 1.0)))
        >>> pyro.infer.MCMC(kernel, 2000, 500, disable_progbar=True).run()
        >>> [(mode.weight, round(float(mode.mean["x"]))) for mode in kernel.report().modes]
        [(1.0, 3)]
    """

    births: int
    deaths: int
    gradients: int
    non_finite: int
    divergences: int = 0
    modes: list[Mode] = field(default_factory=list)
    ess: dict[str, Tensor] = field(default_factory=dict)
    r_hat: dict[str, Tensor] = field(default_factory=dict)
    mcse: dict[str, Tensor] = field(default_factory=dict)
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _heading: str = "No draws yet."
    _warm_sweeps: int = 0
    _births: Curve = field(default_factory=Curve)
    _weights: list[list[float]] = field(default_factory=list)  # [sweep, weight, …], as `modes`

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[str | Table]:
        parts: list[str | Table] = [self._heading]
        parts += [f"Warning: {warning}" for warning in self.warnings]
        if self.modes:
            sds = torch.cat(
                [(self.mcse[site] * ess.sqrt()).flatten() for site, ess in self.ess.items()]
            )
            parts.append(mode_table([(m.weight, m.weight_error, m.mean) for m in self.modes], sds))
            parts.append(site_table(self.ess, self.r_hat, self.mcse))
        if self.log_evidence is not None:
            parts.append(f"Log evidence: {self.log_evidence:.3f} ± {self.log_evidence_error:.3f}")
        parts.append(
            f"{self.births:,} births, {self.deaths:,} deaths, {self.gradients:,} gradients; "
            f"{self.divergences:,} divergent and {self.non_finite:,} non-finite moves refused."
        )
        return parts + self.notes
