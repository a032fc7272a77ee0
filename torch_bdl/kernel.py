"""Pyro's kernel interface."""

import atexit
import os
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.infer.autoguide.initialization import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.core.threads import own_threads
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.target import NetworkTarget
from torch_bdl.report.hooks import Sweep
from torch_bdl.report.report import Report
from torch_bdl.run.caller import Caller, NoTransforms, find_caller
from torch_bdl.run.handing import handing
from torch_bdl.run.launch import LOADED, launch
from torch_bdl.run.options import Options, refuse_unknown_options
from torch_bdl.run.run import Run
from torch_bdl.run.stored.file import in_present_format
from torch_bdl.target import Target, build_target
from torch_bdl.target.adapted import pickled

# What NUTS uses unless told otherwise, and so what a library passes when its user chose nothing.
NUTS_START = init_to_uniform


class BirthDeathLangevin(MCMCKernel):
    """An exact, self-tuning kernel for `pyro.infer.MCMC` that weighs a posterior's modes.

    An ensemble of particles moves by kinetic Langevin steps, and dies and is born by a Metropolis
    rule. A warm-up step is one sweep of the ensemble. After warm-up each draw is the next
    particle, and the ensemble moves on when all have been drawn.

    Args:
        model: a Pyro model. Its discrete sites are summed out.
        potential_fn: instead of a model, {site: unconstrained tensor} -> −log density. It needs
            `MCMC(initial_params=...)` or `initial_particles`.
        num_particles: 256 by default, and fewer for a model whose gradient is dear.
        step_size: learnt by default. For "kinetic", the leapfrog step in standard deviations of
            the mode; for "mala", Δt in its variances; for the unadjusted dynamics, plain Δt.
        bandwidth: learnt by default. For "metropolis", the kernel's width in standard deviations
            of the mode; for "clock", its plain width.
        dynamics: "kinetic", "mala", "ula", "tamed_ula" or None; for a `BayesianNetwork` also
            "mclmc" and "sghmc". Only the first two are exact.
        birth_death: "metropolis", "clock" (approximate) or None.
        boundaries: "transform", "reflect" or "periodic", for all sites or as {site: choice}.
        initial_particles: {site: (particles, *site_shape)}, in the model's own space.
        explore: whether to search for modes. By default, unless `initial_particles` is given.
        log_dir: a folder for TensorBoard events.
        hooks: callables, each given a `Sweep` after every sweep.
        jit_compile: whether to pass the gradient through `torch.compile`, where it does not
            already run as machine code.
        checkpoint: a file to save the run to at intervals, and to resume from if it exists.
        process_group: a `torch.distributed` group whose ranks share the particles.
        seed: by default, drawn from the stream that `pyro.set_rng_seed` sets.
        symmetry: whether to look for relabellings, sign flips and rotations that make copies of
            a mode, and describe only one copy. The draws are of the whole posterior either way.
        init_strategy: one of Pyro's `init_to_*`. A quarter of the particles start near its point.
        target_accept_prob: what the local move's step aims at; 0.85 by default.
        max_plate_nesting: found from the model by default.
        transforms: {site: map to unconstrained space}, in place of the usual ones.
        max_tree_depth: a trajectory has fewer than 2 to this power steps.
        adapt_step_size: with True, a `step_size` is NUTS's first guess, and is learnt instead.
        adapt_mass_matrix: this and the rest are NUTS's. They have no effect, as the report notes.

    Example:
        >>> import torch, pyro, pyro.distributions as dist
        >>> def model():
        ...     x = pyro.sample("x", dist.Normal(0.0, 3.0))
        ...     pyro.sample("y", dist.Normal(x**2, 0.5), obs=torch.tensor(9.0))
        >>> kernel = BirthDeathLangevin(model)
        >>> mcmc = pyro.infer.MCMC(kernel, 4000, 500, disable_progbar=True)
        >>> mcmc.run()
        >>> [round(mode.weight, 1) for mode in kernel.report().modes]
        [0.5, 0.5]
        >>> kernel.assign_modes(mcmc.get_samples()).shape, kernel.particles["x"].shape
        (torch.Size([4000]), torch.Size([256]))
    """

    _sent_by: Caller | None = None

    @refuse_unknown_options
    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[[dict[str, Tensor]], Tensor] | None = None,
        num_particles: int | None = None,
        step_size: float | None = None,
        bandwidth: float | None = None,
        dynamics: str | None = "kinetic",
        birth_death: str | None = "metropolis",
        boundaries: str | Mapping[str, str] = "transform",
        initial_particles: Mapping[str, Tensor] | None = None,
        explore: bool | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        hooks: Sequence[Callable[[Sweep], object]] = (),
        jit_compile: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        process_group: Any = None,
        seed: int | None = None,
        symmetry: bool = True,
        init_strategy: Callable[..., Any] | None = None,
        target_accept_prob: float | None = None,
        max_plate_nesting: int | None = None,
        transforms: Mapping[str, Transform] | None = None,
        max_tree_depth: int | None = None,
        adapt_step_size: bool | None = None,
        adapt_mass_matrix: bool | None = None,
        full_mass: Any = None,
        use_multinomial_sampling: bool | None = None,
        jit_options: Mapping[str, Any] | None = None,
        ignore_jit_warnings: bool | None = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model and potential_fn.")
        for name, function in (("model", model), ("potential_fn", potential_fn)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be callable, but is a {type(function).__name__}.")
        self.model, self.potential_fn = model, potential_fn
        self._transforms: dict[str, Transform] | None = None
        unused = {
            "step_size": step_size if adapt_step_size else None,
            "adapt_step_size": adapt_step_size if step_size is None else None,
            "adapt_mass_matrix": adapt_mass_matrix,
            "full_mass": full_mass,
            "use_multinomial_sampling": use_multinomial_sampling,
            "jit_options": jit_options,
            "ignore_jit_warnings": ignore_jit_warnings,
        }
        self._options = Options(
            num_particles=num_particles,
            step_size=None if adapt_step_size else step_size,
            bandwidth=bandwidth,
            dynamics=dynamics,
            birth_death=birth_death,
            boundaries=boundaries,
            initial_particles=initial_particles,
            explore=explore,
            log_dir=log_dir,
            hooks=hooks,
            jit_compile=jit_compile,
            checkpoint=checkpoint,
            process_group=process_group,
            seed=seed,
            symmetry=symmetry,
            init_strategy=None if init_strategy is NUTS_START else init_strategy,
            target_accept_prob=target_accept_prob,
            max_plate_nesting=max_plate_nesting,
            transforms=transforms,
            max_tree_depth=max_tree_depth,
            unused=tuple(name for name, value in unused.items() if value is not None),
        )
        self._initial_params: dict[str, Tensor] | None = None
        self._save_params: list[str] | None = None
        self._loaded: Mapping[str, Any] | None = None
        self._run: Run | None = None
        self._report: Report | None = None  # of the last run that ended
        self._params: dict[str, Tensor] | None = None
        self._mcmc_transforms: Mapping[str, Transform] = {}
        self._warm_up_calls = 0  # still to come
        self._progress_bar: tuple[Sweep | None, dict[str, str]] = (None, {})

    @classmethod
    def classic(
        cls,
        model: Callable[..., Any] | None = None,
        *,
        step_size: float | None = None,
        bandwidth: float | None = None,
        dynamics: str | None = "ula",
        birth_death: str | None = "clock",
        **options: Any,
    ) -> "BirthDeathLangevin":
        """Algorithm 1 of Lu, Lu and Nolen (2019). It learns nothing, and its draws are biased.

        `warmup_steps=J` is J iterations, and the first draws are the particles as those left them.

        Args:
            step_size: Δt, or the leapfrog step of "kinetic". Required.
            bandwidth: h, the width of the Gaussian kernel. Required unless `birth_death` is None.
            dynamics: None gives pure birth-death.
            birth_death: None gives parallel ULA.
            options: the other arguments of `BirthDeathLangevin`, except `explore`.

        Example:
            >>> import pyro, pyro.distributions as dist
            >>> model = lambda: pyro.sample("x", dist.Normal(0.0, 1.0))
            >>> kernel = BirthDeathLangevin.classic(
            ...     model, step_size=0.03, bandwidth=0.1, num_particles=500
            ... )
            >>> pyro.infer.MCMC(kernel, 500, 100, disable_progbar=True).run()
            >>> kernel.particles["x"].shape
            torch.Size([500])
        """
        options |= {"dynamics": dynamics, "birth_death": birth_death}
        kernel = cls(model, step_size=step_size, bandwidth=bandwidth, **options)
        kernel._options = replace(kernel._options, adapt=False)
        return kernel

    @property
    def particles(self) -> dict[str, Tensor]:
        """The particles now, {site: (particles, *site_shape)}, in the model's own space."""
        run = self._started("particles")
        return run.particles(run.state.progress)

    def report(self) -> Report:
        """Describe the run so far, or the last run. With several chains, the last of them."""
        return self._report or self._started("report()").report()

    def assign_modes(self, samples: Mapping[str, Tensor]) -> Tensor:
        """Return each draw's index into `report().modes`, shape (draws,).

        Args:
            samples: {site: (draws, *site_shape)} for every site, as from `mcmc.get_samples()`.
        """
        run, sites = self._sites("assign_modes()", samples)
        return run.assign_modes(sites)

    def relabel(self, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the same draws, each moved to the copy that `report().solutions` describes.

        Component k is then one and the same in all draws. With no symmetry, nothing changes.

        Args:
            samples: {site: (draws, *site_shape)} for every continuous site. Only those are
                returned: call `sample_discrete` on the result for labels that go with it.
        """
        run, sites = self._sites("relabel()", samples)
        back = {site: to.inv for site, to in self._mcmc_transforms.items()}
        return {s: back[s](v) if s in back else v for s, v in run.relabel(sites).items()}

    def state_dict(self) -> dict[str, Any]:
        """Return the run's state as plain tensors and numbers, without the draws made so far."""
        if self._loaded is not None:
            return dict(self._loaded)
        return self._started("state_dict()").state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Make the next run continue from `state`, with the draw that would have come next.

        That run finishes any warm-up that is left, whatever its own `warmup_steps`.
        """
        self._loaded = in_present_format(state, LOADED)

    # What follows is called by Pyro.

    @property
    def transforms(self) -> dict[str, Transform] | None:
        if self.model is None and self._options.transforms:
            return dict(self._options.transforms)
        caller = find_caller()
        if caller.finished is None or not caller.apart or self.model is None:
            return self._transforms
        self._target(*caller.finished)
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

    @torch.inference_mode(False)  # in which every gradient would be zero
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if warmup_steps < 0:
            raise ValueError(f"warmup_steps must be 0 or more, but is {warmup_steps}.")
        self._close()
        started = time.perf_counter()
        self._run = self._report = self._params = None
        # A network's set-up may run a large frozen body over all the rows.
        with _threads(isinstance(self.model, BayesianNetwork)):
            options, target = self._options, self._target(args, kwargs)
        unknown = sorted(set(self._save_params or ()) - set(target.shapes))
        if unknown:
            raise ValueError(f"save_params names {unknown}; choose from {sorted(target.shapes)}.")

        caller = find_caller()
        if self._sent_by is not None and caller.apart:
            caller = self._sent_by._replace(chain=caller.chain)
        if isinstance(target, NetworkTarget) and target.judged:
            target.check_request(caller.draws, options.num_particles)
        theirs = options.transforms if caller.transforms is None else caller.transforms
        self._mcmc_transforms = (theirs or {}) if self.model is None else {}
        with _threads(target.threaded):
            self._run = launch(target, options, warmup_steps, caller.chain, self._loaded)
        if self.model is not None:
            self._run.handing = handing(target, caller, self._transforms or {})
        if options.unused:
            self._run.notes = [
                f"These arguments of NUTS have no effect here: {', '.join(options.unused)}."
            ]
        self._run.seconds["setup"] = time.perf_counter() - started
        self._loaded, self._warm_up_calls = None, warmup_steps
        self._params = self._first_particle(self._run)
        # Pyro does not tell a kernel of an interrupt that lands in its own code.
        if self._run.file is not None:
            atexit.register(self._run.close)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        run = self._started("sample()")
        return run.ready() or self._work(run, params)

    @torch.inference_mode(False)
    def _work(self, run: Run, params: dict[str, Tensor]) -> dict[str, Tensor]:
        try:
            if self._warm_up_calls == 0:
                with _threads(run.target.threaded):
                    return run.draw()
            self._warm_up_calls -= 1
            if run.state.progress.warm:
                return params
            with _threads(run.target.threaded):
                run.warm_up()
                return self._first_particle(run)
        except BaseException:
            self._close()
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
        self._report = run.report()
        tally, first = run.state.journal.tally, run.first_draw
        return {
            "divergences": [
                i - first for i in run.state.hand_outs.divergent_draws if first <= i < run.drawn
            ],
            "acceptance rate": tally.accepted / max(1, tally.moves),
            "particles": run.size,
            "warnings": self._report.warnings,
        }

    def cleanup(self) -> None:
        if self._run is not None and self._params is not None:
            self._close()
            self._params = None
            self._report = self._report or self._run.report()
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

    def _target(self, args: Any, kwargs: Any) -> Target:
        options = self._options
        build: Callable[..., Target] = partial(
            build_target,
            self.model,
            self.potential_fn,
            transforms=options.transforms,
            init_strategy=options.init_strategy,
            max_plate_nesting=options.max_plate_nesting,
        )
        # A subclass that changes the model is sampled as it is written, like any other.
        if isinstance(self.model, BayesianNetwork) and self.model._is_plain():
            build = partial(self.model._target, init_strategy=options.init_strategy)
        target = build(
            args,
            kwargs,
            boundaries=options.boundaries,
            initial_params=self._initial_params,
            initial_particles=options.initial_particles,
            jit_compile=options.jit_compile,
        )
        # In place: an MCMC that is run again keeps the dict that it read the first time.
        self._transforms = {} if self._transforms is None else self._transforms
        self._transforms.clear()
        self._transforms.update(target.transforms)
        return target

    def _started(self, what: str) -> Run:
        if self._run is None:
            raise RuntimeError(
                f"{what} needs a run in this process: call MCMC(kernel, ...).run() first. Chains "
                "that ran in other processes leave their warnings in mcmc.diagnostics()."
            )
        return self._run

    def _sites(self, what: str, samples: Mapping[str, Tensor]) -> tuple[Run, dict[str, Tensor]]:
        """Return the run, and the user's draws of its sites in the target's own space."""
        run = self._started(what)
        if run.state.hand_outs.count == 0:
            raise RuntimeError(f"{what} needs the modes: call it after warm-up.")
        missing = sorted(set(run.target.shapes) - set(samples))
        if missing:
            raise ValueError(f"{what} needs every site, but samples lacks {missing}.")
        sites = {site: samples[site] for site in run.target.shapes}
        moved = {
            site: to(sites[site]) for site, to in self._mcmc_transforms.items() if site in sites
        }
        return run, sites | moved

    def _close(self) -> None:
        if self._run is not None:
            atexit.unregister(self._run.close)
            self._run.close()

    @staticmethod
    def _first_particle(run: Run) -> dict[str, Tensor]:
        params = run.handing(run.positions(run.state.progress, 1))
        return {site: values[0] for site, values in params.items()}


def _threads(torchs: bool) -> AbstractContextManager[None]:
    return nullcontext() if torchs else own_threads()
