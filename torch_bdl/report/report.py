"""The public result of a run: its modes, diagnostics and warnings."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_bdl.report.checks import Convergence
from torch_bdl.report.ledger import Curve
from torch_bdl.report.tables import Table, as_html, as_text, component_table, mode_table, site_table


@dataclass(frozen=True, eq=False)
class Mode:
    """One mode of the posterior, as listed in `Report.modes`.

    Attributes:
        weight: The mode's posterior probability, estimated as the fraction of the draws in it.
        weight_error: The Monte Carlo standard error of `weight`.
        mean: {site: tensor of the site's shape}, the mean of the mode's draws, in the model's own
            (constrained) space.
    """

    weight: float
    weight_error: float
    mean: dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Solution:
    """A mode and all its relabelled copies, as listed in `Report.solutions`.

    Attributes:
        weight: The fraction of the draws that lie in any of the copies.
        weight_error: The Monte Carlo standard error of `weight`.
        copies: The number of copies, such as K! for a mixture of K exchangeable components. It is
            1 if there is no symmetry.
        mean: {site: tensor of the site's shape}, the mean of the solution's draws after
            `kernel.relabel`.
    """

    weight: float
    weight_error: float
    copies: int
    mean: dict[str, Tensor]
    _sd: dict[str, Tensor] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The modes, diagnostics and warnings of a run, as returned by `BirthDeathLangevin.report()`.

    Print it, or show it in a notebook. The diagnostics treat each particle as a chain, or each
    independent group if the draws come from an annealed population. The printed table of modes
    shows up to five means: those that differ most between the modes. The report also works under
    `StreamingMCMC`.

    Attributes:
        modes: The modes, by decreasing weight. Each has `weight`, `weight_error` and `mean`. If
            there would be more than 320, counting the copies that an exact symmetry makes, there
            is one for each solution instead. If the modes were not told apart, one solution stands
            for the whole posterior: to weigh a region, count its draws. Regions between which the
            local move carries particles freely are one mode. An annealed population tells modes
            apart only where a gap in one coordinate separates them.
        solutions: The modes with their relabelled copies grouped together, by decreasing weight.
            Each also has `copies`. Without a symmetry there is one for each mode.
        symmetries: A sentence for each symmetry that was used, exact or approximate. It names the
            sites, the axis and the number of copies.
        ess: {site: tensor of the site's shape}, the effective sample size for the mean.
        tail_ess: {site: tensor of the site's shape}, the lower of the effective sample sizes for
            the 5% and the 95% quantile.
        r_hat: {site: tensor of the site's shape}, the split R-hat. It is NaN with fewer than four
            draws from each particle.
        mcse: {site: tensor of the site's shape}, the Monte Carlo standard error of the mean.
        log_evidence: The log marginal likelihood, log p(data). It is the higher of two estimates
            from the birth-death proposals, by importance sampling and by bridge sampling (Meng and
            Wong, 1996). Where Gaussians fit badly, it comes from annealing. For a
            `potential_fn`, it is the log of the integral of exp(−potential). Masked discrete sites
            add nothing to it. If it is None, as with an improper prior, a note or a warning says
            why. If a warning says that modes were missed, it is a lower bound.
        log_evidence_error: The standard error of `log_evidence`, or None if that is None.
        births: The number of particles born in the whole run, warm-up included.
        deaths: The number of particles that died. It equals `births`, because each birth replaces
            a particle.
        gradients: The number of gradient evaluations, summed over the particles, warm-up included.
        non_finite: The number of local moves and birth-death proposals that were rejected for a
            NaN or infinite potential, warm-up included.
        divergences: The number of local moves after warm-up whose energy error was over 1,000.
        warnings: The reasons not to trust the draws. Each is also issued as a `SamplingWarning`.
        notes: Facts about the method used, such as that it is approximate. One names the operation
            and its line if over 60% of a gradient's time is spent there, outside machine code. The
            printed back end is then "partly machine code". That share is timed, so the note can
            differ between runs. Cheap gradients, and models in a loop or on a GPU, are not timed.
        backend: What computed the gradient: "machine code", "torch", or a "loop" over particles.
            During warm-up, the traced program is compared with the model at up to 16 points at a
            time, so an error in a small region can be missed. If they differ by more than rounding
            (by over 0.05 nats, at a typical point), in float64 too, warm-up restarts on a slower
            back end. Values that feed a comparison, a rounding or an index match torch's bit for
            bit, except for matrix products and a distribution's own comparisons of continuous
            values.
        seconds: The wall time in this process, with the keys "setup", "warm-up" and "sampling".

    Examples:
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
    tail_ess: dict[str, Tensor] = field(default_factory=dict)
    _convergence: Convergence | None = None
    _heading: str = "No draws yet."
    _warm_sweeps: int = 0
    _births: Curve = field(default_factory=Curve)
    _weights: list[list[float]] = field(default_factory=list)  # [sweep, weight, …], as `modes`
    _relabelled: tuple[dict[str, Tensor], ...] = ()  # `site_table`'s columns after relabelling
    _components: list[list[list[int]]] = field(default_factory=list)  # [factor][component] indices
    _unequal_copies: bool = False  # whether the symmetry is only approximate
    _told_apart: bool = (
        True  # whether the modes were identified, so that their weights mean something
    )
    _lower_bound: bool = False  # whether the evidence is only a lower bound

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give defaults to the fields that are missing from an earlier release's pickle."""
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
            parts.append(site_table(self.ess, self.r_hat, self.mcse, self.tail_ess))
        if self._relabelled:
            parts += [
                "Jumps between a mode's copies can hide slow mixing. After relabel():",
                site_table(*self._relabelled),
            ]
        if self.log_evidence is not None:
            bound = "at least " * self._lower_bound
            parts.append(
                f"Log evidence: {bound}{self.log_evidence:.3f} ± {self.log_evidence_error:.3f}"
            )
        parts.append(
            f"{self.births:,} births, {self.deaths:,} deaths, {self.gradients:,} gradients. "
            f"Rejected moves: {self.divergences:,} divergent, {self.non_finite:,} non-finite."
        )
        if self.backend:
            partly = self.backend == "machine code" and "outside machine code" in str(self.notes)
            parts.append(f"Back end: {'partly ' * partly}{self.backend}.")
        return parts + self.notes

    def _solution_tables(self) -> list[str | Table]:
        ess, _, mcse, *_ = self._relabelled or (self.ess, self.r_hat, self.mcse)
        sds = torch.cat([(mcse[site] * ess[site].sqrt()).flatten() for site in ess])
        rows = [(each.weight, each.weight_error, each.mean) for each in self.solutions]
        parts: list[str | Table] = []
        if self._told_apart and (len(rows) > 1 or not self._components):
            parts.append(mode_table(rows, sds, "solution" if self.symmetries else "mode"))
        if self._unequal_copies and len(self.modes) > len(self.solutions):
            parts.append(
                mode_table([(m.weight, m.weight_error, m.mean) for m in self.modes], sds, "mode")
            )
        if not self._told_apart:  # A mean over several solutions describes none of them.
            return [*parts, "To get the probability of a region, count the draws in it."]
        for rank, solution in enumerate(self.solutions[:3]):
            for entries in self._components if solution.weight > 0.05 or not rank else ():
                parts.append(f"Components of solution {rank}, as posterior mean ± sd:")
                parts.append(component_table(solution.mean, solution._sd, entries))
        return parts
