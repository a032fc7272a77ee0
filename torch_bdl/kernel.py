"""The kernel as users call it. What Pyro calls is in `pyro_kernel.py`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro.infer.autoguide.initialization import init_to_uniform
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.pyro_kernel import PyroKernel
from torch_bdl.report.hooks import Sweep
from torch_bdl.report.report import Report
from torch_bdl.run.launch import LOADED
from torch_bdl.run.options import Options, refuse_unknown_options
from torch_bdl.run.run import Run
from torch_bdl.run.stored.file import in_present_format

# What NUTS uses unless told otherwise, and so what a library passes when its user chose nothing.
NUTS_START = init_to_uniform


class BirthDeathLangevin(PyroKernel):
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
        unused = {
            "step_size": step_size if adapt_step_size else None,
            "adapt_step_size": adapt_step_size if step_size is None else None,
            "adapt_mass_matrix": adapt_mass_matrix,
            "full_mass": full_mass,
            "use_multinomial_sampling": use_multinomial_sampling,
            "jit_options": jit_options,
            "ignore_jit_warnings": ignore_jit_warnings,
        }
        options = Options(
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
        super().__init__(model, potential_fn, options)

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

    def _sites(self, what: str, samples: Mapping[str, Tensor]) -> tuple[Run, dict[str, Tensor]]:
        """Return the run, and the user's draws of its sites in the target's own space."""
        run = self._started(what)
        if run.state.draw_batches.count == 0:
            raise RuntimeError(f"{what} needs the modes: call it after warm-up.")
        missing = sorted(set(run.target.shapes) - set(samples))
        if missing:
            raise ValueError(f"{what} needs every site, but samples lacks {missing}.")
        sites = {site: samples[site] for site in run.target.shapes}
        moved = {
            site: to(sites[site]) for site, to in self._mcmc_transforms.items() if site in sites
        }
        return run, sites | moved
