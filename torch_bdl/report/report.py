"""What a run found, and how far to believe it."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_bdl.report.ledger import Curve
from torch_bdl.report.tables import Table, as_html, as_text, component_table, mode_table, site_table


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


@dataclass(frozen=True, eq=False)
class Solution:
    """A mode and all its relabelled copies, as listed in `Report.solutions`.

    Attributes:
        weight: the share of the draws that lie in any of the copies.
        weight_error: the Monte Carlo standard error of that share.
        copies: how many there are; 1 without a symmetry.
        mean: {site: tensor of the site's shape}, the mean of its draws after `relabel`.
    """

    weight: float
    weight_error: float
    copies: int
    mean: dict[str, Tensor]
    _sd: dict[str, Tensor] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `BirthDeathLangevin.report()`. Print it, or show it in a notebook.

    Attributes:
        modes: heaviest first. If with their copies they are over 320, the solutions instead.
        solutions: the modes up to symmetry, heaviest first. Without one, the modes.
        symmetries: a sentence for each, exact or near: which sites, which axis, how many copies.
        ess: {site: tensor of the site's shape}, the effective sample size for the mean.
        r_hat: likewise, split R-hat with particles as chains; NaN below four draws a particle.
        mcse: likewise, the Monte Carlo standard error of the mean.
        log_evidence: log p(data); None for an improper prior or offspring that fit it too badly.
            Where a warning says that modes were missed, it is a lower bound.
        log_evidence_error: its standard error, or None with it.
        births: the total over the run, warm-up included.
        deaths: likewise; equal to the births, as the number of particles is fixed.
        gradients: likewise, counting one for each particle.
        non_finite: likewise, the moves and offspring refused for a NaN or infinite potential.
        divergences: the local moves after warm-up that were refused for a huge energy error.
        warnings: the reasons not to trust the draws, each issued as a `SamplingWarning`.
        notes: facts about the method used, such as that it is approximate.
        backend: what computed the gradient: "machine code", "torch" or "loop".
        seconds: the wall time of "setup", "warm-up" and "sampling", in this process.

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
    solutions: list[Solution] = field(default_factory=list)
    symmetries: list[str] = field(default_factory=list)
    backend: str = ""
    seconds: dict[str, float] = field(default_factory=dict)
    _heading: str = "No draws yet."
    _warm_sweeps: int = 0
    _births: Curve = field(default_factory=Curve)
    _weights: list[list[float]] = field(default_factory=list)  # [sweep, weight, …], as `modes`
    _relabelled: tuple[dict[str, Tensor], ...] = ()  # ESS, R-hat and error after relabelling
    _components: list[list[list[int]]] = field(default_factory=list)  # by factor, their entries
    _unequal_copies: bool = False  # whether the symmetry is a near one
    _lower_bound: bool = False  # whether the evidence is one

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A report that an earlier release pickled lacks the later fields."""
        solutions = [Solution(m.weight, m.weight_error, 1, m.mean, {}) for m in state["modes"]]
        vars(self).update(vars(Report(0, 0, 0, 0, solutions=solutions)) | state)

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[str | Table]:
        parts: list[str | Table] = [self._heading]
        parts += [f"Warning: {warning}" for warning in self.warnings]
        parts += self.symmetries
        if self.solutions:
            parts += self._solution_tables()
            parts.append(site_table(self.ess, self.r_hat, self.mcse))
        if self._relabelled:
            parts += [
                "Switching labels flatters those. After relabel():",
                site_table(*self._relabelled),
            ]
        if self.log_evidence is not None:
            bound = "at least " * self._lower_bound
            parts.append(
                f"Log evidence: {bound}{self.log_evidence:.3f} ± {self.log_evidence_error:.3f}"
            )
        parts.append(
            f"{self.births:,} births, {self.deaths:,} deaths, {self.gradients:,} gradients; "
            f"{self.divergences:,} divergent and {self.non_finite:,} non-finite moves refused."
        )
        if self.backend:
            parts[-1] = f"{parts[-1]} Back end: {self.backend}."
        return parts + self.notes

    def _solution_tables(self) -> list[str | Table]:
        ess, _, mcse = self._relabelled or (self.ess, self.r_hat, self.mcse)
        sds = torch.cat([(mcse[site] * ess[site].sqrt()).flatten() for site in ess])
        rows = [(each.weight, each.weight_error, each.mean) for each in self.solutions]
        parts: list[str | Table] = []
        if len(rows) > 1 or not self._components:
            parts.append(mode_table(rows, sds, "solution" if self.symmetries else "mode"))
        if self._unequal_copies and len(self.modes) > len(self.solutions):
            parts.append(
                mode_table([(m.weight, m.weight_error, m.mean) for m in self.modes], sds, "mode")
            )
        for rank, solution in enumerate(self.solutions[:3]):
            for entries in self._components if solution.weight > 0.05 or not rank else ():
                parts.append(f"Components of solution {rank}, as posterior mean ± sd:")
                parts.append(component_table(solution.mean, solution._sd, entries))
        return parts
