"""What Pyro's `MCMC` calls: set-up, sampling, logging, transforms and pickling."""

import atexit
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.core.threads import entry_point, threads_for
from torch_bdl.engines import choose_engine
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.target import NetworkTarget
from torch_bdl.program.native.scratch import release_scratch
from torch_bdl.report.hooks import Sweep
from torch_bdl.report.report import Report
from torch_bdl.run.caller import Caller, NoTransforms, find_caller
from torch_bdl.run.launch import Request, launch
from torch_bdl.run.options import Options
from torch_bdl.run.params import ToParams, choose_to_params
from torch_bdl.run.run import Run
from torch_bdl.target import BoundModel, FunctionTarget, ModelTarget, Target
from torch_bdl.target.adapted import pickled


class PyroKernel(MCMCKernel):
    """The base of `BirthDeathLangevin`. Pickled kernels hold these attributes by name."""

    _sent_by: Caller | None = None  # the `MCMC` that pickled this kernel for another process

    def __init__(
        self,
        model: Callable[..., Any] | None,
        potential_fn: Callable[[dict[str, Tensor]], Tensor] | None,
        options: Options,
    ) -> None:
        self.model, self.potential_fn, self._options = model, potential_fn, options
        self._check_model()
        self._transforms: dict[str, Transform] | None = None
        self._initial_params: dict[str, Tensor] | None = None
        self._save_params: list[str] | None = None
        self._loaded: Mapping[str, Any] | None = None
        self._run: Run | None = None
        self._report: Report | None = None  # of the last run that ended
        self._params: dict[str, Tensor] | None = None
        self._mcmc_transforms: Mapping[str, Transform] = {}
        self._warm_up_calls = 0  # still to come
        self._progress_bar: tuple[Sweep | None, dict[str, str]] = (None, {})

    @property
    def transforms(self) -> dict[str, Transform] | None:
        if self.model is None and self._options.transforms:
            return dict(self._options.transforms)
        caller = find_caller()
        if caller.finished is None or not caller.apart or self.model is None:
            return self._transforms
        self._build_target(*caller.finished)
        return NoTransforms()

    @transforms.setter
    def transforms(self, transforms: dict[str, Transform] | None) -> None:
        self._transforms = transforms

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        return self._params or self._initial_params

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._initial_params, self._params = params, None

    @property
    def save_params(self) -> list[str]:
        # Pyro packs a draw in this order, but unpacks it in sorted order.
        return sorted(self._params or () if self._save_params is None else self._save_params)

    @save_params.setter
    def save_params(self, names: Sequence[str]) -> None:
        self._save_params = list(names)

    @entry_point
    @torch.inference_mode(False)  # in which every gradient would be zero
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if warmup_steps < 0:
            raise ValueError(f"warmup_steps must be 0 or more, but is {warmup_steps}.")
        self._close()
        start_time, options = time.perf_counter(), self._options
        self._run = self._report = self._params = None
        caller = find_caller(in_setup=True)
        if self._sent_by is not None and caller.apart:
            caller = self._sent_by._replace(chain=caller.chain)

        # A network's set-up may run a large frozen body over all the rows.
        with threads_for(isinstance(self.model, BayesianNetwork)):
            target = self._build_target(args, kwargs)
        unknown = sorted(set(self._save_params or ()) - set(target.shapes))
        if unknown:
            raise ValueError(f"save_params names {unknown}; choose from {sorted(target.shapes)}.")
        if isinstance(target, NetworkTarget):
            target.check_request(caller.draws, options.num_particles)

        to_params: ToParams
        if self.model is None:  # `MCMC` maps the draws out of the space of `potential_fn`
            theirs = options.transforms if caller.transforms is None else caller.transforms
            to_params, self._mcmc_transforms = target.to_params, theirs or {}
        else:
            to_params = choose_to_params(target, caller, self._transforms or {})
            self._mcmc_transforms = {}
        request = Request(
            warmup_steps, caller, self._loaded, to_params, start_time, self._save_params
        )
        with threads_for(target.threaded):
            self._run = launch(target, choose_engine(target, options), options, request)
            self._params = self._run.first_particle()
        self._loaded, self._warm_up_calls = None, warmup_steps
        # Pyro does not tell a kernel of an interrupt that lands in its own code.
        if self._run.file is not None:
            atexit.register(self._run.close)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        run = self._started("sample()")
        return run.ready() or self._advance(run, params)

    @entry_point
    @torch.inference_mode(False)
    def _advance(self, run: Run, params: dict[str, Tensor]) -> dict[str, Tensor]:
        try:
            if self._warm_up_calls == 0:
                with threads_for(run.target.threaded):
                    return run.draw()
            self._warm_up_calls -= 1
            if run.state.progress.warm:
                return params
            with threads_for(run.target.threaded):
                run.warm_up()
                return run.first_particle()
        except BaseException:
            self._close(abandoned=False)
            raise

    def logging(self) -> dict[str, str]:
        sweep = None if self._run is None else self._run.last_sweep
        if sweep is not None and sweep is not self._progress_bar[0]:
            rates = {
                "local acc.": sweep.local_acceptance,
                "birth acc.": sweep.birth_death_acceptance,
            }
            total = self._started("logging()").state.progress.total
            births = total.births + total.redrawn
            line = {"phase": sweep.phase, "modes": str(sweep.modes or "?"), "births": str(births)}
            line |= {key: "-" if rate is None else f"{rate:.2f}" for key, rate in rates.items()}
            self._progress_bar = sweep, line
        return self._progress_bar[1]

    def diagnostics(self) -> dict[str, Any]:
        run = self._started("diagnostics()")
        self._report = self._new_report(run)
        tally, first = run.state.journal.tally, run.first_draw
        return {
            "divergences": [
                i - first for i in run.state.draw_batches.divergent_draws if first <= i < run.drawn
            ],
            "acceptance rate": tally.accepted / max(1, tally.moves),
            "all divergences listed": run.lists_all_divergences,
            "particles": run.size,
            "first particle": first % run.size,
            "groups": run.groups,
            "mode weights": [mode.weight for mode in self._report.modes],
            "gradients": self._report.gradients,
            "warnings": self._report.warnings,
        }

    def cleanup(self) -> None:
        if self._run is not None and self._params is not None:
            self._close(abandoned=False)
            self._params = None
            self._report = self._report or self._new_report(self._run)
            for message in self._report.warnings:
                self._run.warn(message)

    def __getstate__(self) -> dict[str, Any]:
        """A traced model does not pickle. The report of a finished run does."""
        # A chain in a spawned process cannot see the `MCMC` that pickled its kernel.
        caller = find_caller()
        sender = caller if caller.apart and caller.chain is None else None
        return vars(self) | {
            "_run": None,
            "_params": None,
            "_progress_bar": (None, {}),
            "_options": replace(self._options, transforms=None),
            "_packed": pickled((sender, self._options.transforms)),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_transforms": state.pop("transforms", None)} | state)
        if "_packed" in state:
            self._sent_by, transforms = pickle.loads(self.__dict__.pop("_packed"))
            self._options = replace(self._options, transforms=transforms)

    @entry_point
    def _build_target(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Target:
        """Bind the model to its arguments, which go no further, and offer its transforms."""
        self._check_model()
        model, options = self.model, replace(self._options, initial_params=self._initial_params)
        target: Target
        if model is None:
            assert self.potential_fn is not None
            target = FunctionTarget(self.potential_fn, options)
        elif isinstance(model, BayesianNetwork) and model._is_plain():
            target = model._target(options, *args, **kwargs)
        else:  # also a subclass of BayesianNetwork that changes the model
            target = ModelTarget(BoundModel(model, args, kwargs), options)
        # In place: an MCMC that is run again keeps the dict that it read the first time.
        self._transforms = {} if self._transforms is None else self._transforms
        self._transforms.clear()
        self._transforms.update(target.transforms)
        return target

    @entry_point
    def _new_report(self, run: Run) -> Report:
        try:
            with threads_for(run.target.threaded):
                return run.report()
        finally:
            release_scratch()

    def _check_model(self) -> None:
        model, potential_fn = self.model, self.potential_fn
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model and potential_fn.")
        for name, function in (("model", model), ("potential_fn", potential_fn)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be callable, but is a {type(function).__name__}.")

    def _started(self, what: str) -> Run:
        if self._run is None:
            raise RuntimeError(
                f"{what} needs a run in this process: call MCMC(kernel, ...).run() first. Chains "
                "that ran in other processes leave their warnings in mcmc.diagnostics()."
            )
        return self._run

    def _close(self, abandoned: bool = True) -> None:
        release_scratch()
        if self._run is not None:
            atexit.unregister(self._run.close)
            self._run.close(abandoned)


def options_of(kernel: PyroKernel) -> Options:
    """Return a kernel's checked options, for a run that `MCMC` does not drive."""
    return kernel._options


def run_of(kernel: PyroKernel) -> Run:
    """Return the run that a kernel has set up."""
    return kernel._started("AutoMCMC")
