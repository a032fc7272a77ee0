"""Sample one case, and give the verdict."""

import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyro
import torch
from pyro.infer import MCMC

from benchmarks.scorecard.case import Case
from benchmarks.scorecard.compare import Result
from torch_bdl import BirthDeathLangevin

DRAWS, WARMUP = 10_000, 500


class _OutOfTime(BaseException):
    """Not an `Exception`, which the sampler might take for the model's and catch."""


def run(make: Callable[[], Case], seed: int, most_seconds: float) -> tuple[Result, str]:
    """Return the result, and a remark on what went wrong."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    case = make()
    try:
        with _cpu_limit(min(case.seconds, most_seconds)), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The report has them.
            kernel = BirthDeathLangevin(case.model)
            mcmc = MCMC(kernel, DRAWS, WARMUP, disable_progbar=True)
            mcmc.run()
            report = kernel.report()
    except _OutOfTime:
        return Result("slow"), ""
    except Exception as error:
        return Result("crash"), repr(error)

    samples = {name: draws.double() for name, draws in mcmc.get_samples().items()}
    ess = float(torch.cat([each.flatten() for each in report.ess.values()]).nan_to_num().min())
    errors = torch.tensor([answer.error(samples, ess) for answer in case.answers])
    remarks = report.warnings[:1]
    if (errors <= 1).all():
        verdict = "false alarm" if report.warnings and not case.may_warn else "ok"
    else:
        verdict = "warned" if report.warnings else "silent"
        remarks.insert(0, f"The error is {errors.max():.1f} times what is allowed.")
    return Result(verdict, report.gradients, report.backend, round(ess)), " ".join(remarks)


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """CPU time, so that a busy machine changes no verdict."""

    def stop(*_: object) -> None:
        raise _OutOfTime

    earlier = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)
