"""`AutoMCMC`, a run that chooses its own length."""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from numbers import Real
from typing import Any

import torch
from pyro import poutine
from pyro.infer import MCMC
from torch import Tensor

from torch_bdl.core.threads import entry_point, threads_for
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.pyro_kernel import run_of
from torch_bdl.run.bar import Bar
from torch_bdl.run.options import is_number
from torch_bdl.run.until_done import WARM_UP_STEPS, UntilDone
from torch_bdl.target.state import validation


class AutoMCMC(MCMC):
    """Like `pyro.infer.MCMC`, but it warms up and draws for as long as the posterior needs.

    If warm-up has not settled after 500 sweeps, it begins again with 2,000. Sampling stops when
    every site and every mode's weight has the ESS that you ask for, in the tails too, and no
    warning remains that more draws would cure. A weight under 2% needs only the standard error that
    2% would have. For a large `BayesianNetwork`, the ESS is that of its typical prediction. Without
    `max_seconds`, the seed fixes the result.

    From 30 draws for each unit of `ess`, the run stops with a warning if four times as many draws
    have raised the ESS by less than half. It also does so at about 100 draws for each unit, or when
    more would not fit in memory.

    At the time limit, or on Ctrl-C, the run keeps its draws and warns. The `KeyboardInterrupt` is
    then raised again. If warm-up was not over, `get_samples()` returns the particles, which are
    not draws of the posterior, and the warning says so.

    Args:
        kernel: A `BirthDeathLangevin`.
        ess: The effective sample size to reach. It is raised to twice the number of particles, if
            it is less. A run makes at least 8 draws for each particle, so it may end with more.
        max_seconds: A limit on the wall time of `run`. Set-up counts, but is never cut short. With
            a `process_group`, the first rank's clock decides.
        disable_progbar: Whether to hide the progress bar.

    Attributes:
        num_samples: The number of draws, after `run`.

    Examples:
        >>> import pyro, pyro.distributions as dist
        >>> kernel = BirthDeathLangevin(lambda: pyro.sample("x", dist.Normal(3.0, 1.0)))
        >>> mcmc = AutoMCMC(kernel, ess=2000, disable_progbar=True)
        >>> mcmc.run()
        >>> round(float(mcmc.get_samples()["x"].mean())), bool(kernel.report().ess["x"] >= 2000)
        (3, True)
    """

    _samples: dict[str, Tensor] | None

    def __init__(
        self,
        kernel: BirthDeathLangevin,
        ess: float = 1000,
        max_seconds: float | None = None,
        disable_progbar: bool = False,
    ) -> None:
        if not isinstance(kernel, BirthDeathLangevin):
            raise ValueError(
                f"AutoMCMC needs a BirthDeathLangevin kernel, but got a {type(kernel).__name__}. "
                "Pass BirthDeathLangevin(model), or use Pyro's MCMC."
            )
        if not _is_positive(ess) or math.isinf(ess):
            raise ValueError(f"ess must be a positive number, such as 1000, but is {ess!r}.")
        if max_seconds is not None and not _is_positive(max_seconds):
            raise ValueError(
                f"max_seconds must be a positive number or None, but is {max_seconds!r}."
            )
        super().__init__(kernel, 0, WARM_UP_STEPS, disable_progbar=True)
        self.ess, self.max_seconds, self.disable_progbar = ess, max_seconds, disable_progbar

    @entry_point
    @torch.inference_mode(False)  # in which every gradient would be zero
    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample the posterior. The arguments are the model's."""
        end = time.perf_counter() + (self.max_seconds or math.inf)
        self._args, self._kwargs, self._samples = args, kwargs, None
        args = tuple(arg.detach() if isinstance(arg, Tensor) else arg for arg in args)
        with closing(Bar(self.ess, end, self.disable_progbar)) as bar:
            with validation(False), poutine.block():
                self.kernel.setup(WARM_UP_STEPS, *args, **kwargs)
            run = run_of(self.kernel)
            sampling = UntilDone(run, self.ess, end, bar)
            try:
                with threads_for(run.target.threaded):
                    interrupt = sampling.go()
            except BaseException:
                run.close(abandoned=False)
                raise
        self._keep(run.to_params(sampling.positions()))
        self._diagnostics = [self.kernel.diagnostics()]
        try:
            self.kernel.cleanup()
        finally:  # A warning may have been turned into an error.
            if interrupt is not None:
                raise interrupt

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False
    ) -> dict[str, Tensor]:
        """Return `{site: tensor}` with shapes `(draws, *site_shape)`, as Pyro's `MCMC` does."""
        if self._samples is None:
            raise RuntimeError("There are no draws yet: call run() first.")
        return super().get_samples(num_samples, group_by_chain)

    def _keep(self, params: Mapping[str, Tensor]) -> None:
        self.transforms = transforms = dict(self.kernel.transforms or {})
        sites = {name: params[name] for name in self.kernel.save_params}
        sites = {s: transforms[s].inv(v) if s in transforms else v for s, v in sites.items()}
        self._samples = {site: values.unsqueeze(0) for site, values in sites.items()}
        self.num_samples = len(next(iter(params.values())))


def _is_positive(value: Any) -> bool:
    return is_number(value, Real) and value > 0
