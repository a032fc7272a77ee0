"""Run a kernel, and check what must hold for any model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from pyro.infer import MCMC
from torch import Tensor

from benchmarks.gpu_check.findings import Finding, near, require
from torch_bdl import BirthDeathLangevin, Report

WARMUP_STEPS = 500
# Tolerances come from the reported errors. So those have limits, or a broken run could pass.
LEAST_ESS, LARGEST_EVIDENCE_ERROR = 200, 0.2
# The float32 rounding of a log evidence, which its reported error leaves out.
EVIDENCE_ROUNDING = 1e-3


class Sampled(NamedTuple):
    """A finished run. Its draws are copied to the CPU."""

    draws: dict[str, Tensor]
    report: Report

    @classmethod
    def of(cls, mcmc: MCMC) -> "Sampled":
        draws = {site: values.cpu() for site, values in mcmc.get_samples().items()}
        return cls(draws, mcmc.kernel.report())

    @property
    def ess(self) -> float:
        """The lowest ESS of any mean or tail, and at most the number of draws."""
        sizes = [*self.report.ess.values(), *self.report.tail_ess.values()]
        lowest = torch.cat([each.cpu().flatten() for each in sizes]).min()
        return float(lowest.clamp(max=len(next(iter(self.draws.values())))))

    def soundness(self, device: torch.device) -> Iterator[Finding]:
        yield batched(self.report, device)
        yield require(self.ess >= LEAST_ESS, f"The ESS is {self.ess:.0f}, under {LEAST_ESS}.")

    def used(self, method: str, words: str) -> Finding:
        """Require a note with these words, which shows that the run used the method."""
        notes = self.report.notes
        return require(any(words in note for note in notes), f"It did not use {method}: {notes}")

    def evidence(self, known: float) -> Finding:
        found, error = self.report.log_evidence, self.report.log_evidence_error
        if found is None or error is None or not error <= LARGEST_EVIDENCE_ERROR:
            return require(False, f"The log evidence is {found} ± {error}.")
        return near("The log evidence", found, known, error + EVIDENCE_ROUNDING)


def sample(kernel: BirthDeathLangevin, draws: int, *args: Any) -> Sampled:
    mcmc = MCMC(kernel, draws, WARMUP_STEPS, disable_progbar=True)
    mcmc.run(*args)
    return Sampled.of(mcmc)


def batched(report: Report, device: torch.device) -> Finding:
    """A fault in tracing gives right draws from a loop. Machine code shows a run on the CPU."""
    expected = ("machine code", "torch") if device.type == "cpu" else ("torch",)
    text = f"The back end is {report.backend!r}, not {expected[0]!r}: {report.notes}"
    return require(report.backend in expected, text)
