"""The kernel as users call it. What Pyro calls is in `pyro_kernel.py`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro.infer.autoguide.initialization import init_to_uniform
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.core.threads import entry_point
from torch_bdl.pyro_kernel import PyroKernel
from torch_bdl.report.hooks import Sweep
from torch_bdl.report.report import Report
from torch_bdl.run.launch import LOADED
from torch_bdl.run.options import Options, refuse_unknown_options
from torch_bdl.run.run import Run
from torch_bdl.run.stored.file import in_present_format

# The default `init_strategy` of NUTS. A library passes it when its user chose none, so it is
# ignored.
NUTS_START = init_to_uniform


class BirthDeathLangevin(PyroKernel):
    """An exact, self-tuning kernel for `pyro.infer.MCMC` that finds and weighs a posterior's modes.

    An ensemble of particles moves by kinetic Langevin steps. Birth-death steps, which have a
    Metropolis test, move particles between modes. One warm-up step is one sweep: an update of the
    whole ensemble. After warm-up each draw is the next particle, and the ensemble moves again when
    all particles have been drawn.

    All keywords of Pyro's `NUTS` are accepted. Any other keyword is an error.

    Under `MCMC(num_chains=...)`, chain k logs to `log_dir/chain<k>`, and saves the checkpoint
    `run.pt` as `run.chain<k>.pt`. Either path may start with `~`, and is made absolute when the
    kernel is created. If it cannot be written at the start, the run raises an error.

    Each thread keeps a block of scratch memory until the run ends. After Ctrl-C, the
    `KeyboardInterrupt` is raised once the threads have ended their present work. A forked process
    keeps torch at one thread, but still divides the particles among threads.

    Args:
        model: A Pyro model. Its discrete sites are summed out. This is the only positional
            argument.
        potential_fn: Used instead of a model. It maps `{site: unconstrained tensor}` to the
            negative log density, and needs `MCMC(initial_params=...)` or `initial_particles`.
            The particles start around `initial_params`, at scales from 1 to 10. The report's means
            and `particles` stay unconstrained, even with `transforms`.
        num_particles: The size of the ensemble. By default 256, down to 32 for a model with an
            expensive gradient, and 8 for a `BayesianNetwork` whose particles are independent
            chains. With more particles, the search for modes also tries more starting points.
        step_size: Learnt by default, and held fixed if given. For `"kinetic"` it is the leapfrog
            step, in standard deviations of the mode. For `"mala"` it is Δt, in variances of the
            mode. For `"ula"` and `"tamed_ula"` it is Δt, not scaled.
        bandwidth: The width of birth-death's smoothing kernel. Learnt by default. For
            `"metropolis"` it is in standard deviations of the mode. For `"clock"` it is not scaled.
        dynamics: The local move: `"kinetic"`, `"mala"`, `"ula"`, `"tamed_ula"` or `None`. For a
            `BayesianNetwork`, also `"mclmc"` and `"sghmc"`. Only the first two are exact. Except
            under `classic`, the search for modes always uses exact kinetic moves.
        birth_death: `"metropolis"`, which is exact, `"clock"`, which is approximate, or `None`.
        boundaries: How to treat a bounded site: `"transform"`, `"reflect"` or `"periodic"`. Give
            one choice for all sites, or `{site: choice}`. `"periodic"` for all sites joins the
            ends of every site whose support is an interval, and transforms the others. By
            default the sampler joins the ends where the density looks periodic. Passing
            `boundaries`, `step_size` or `explore=False` turns that guess off, as do approximate
            moves and `birth_death=None`.
        initial_particles: `{site: tensor}` with shapes `(particles, *site_shape)`, in the model's
            own (constrained) space. It sets the number of particles.
        explore: Whether to search for modes. By default it searches unless `initial_particles` is
            given.
        log_dir: A folder for TensorBoard events. If writing fails later, the run warns and goes on.
        hooks: Functions that are called after every sweep, with one `Sweep` object. It has `index`,
            `phase`, `births`, `deaths`, `gradients`, `modes`, `birth_death_acceptance`,
            `local_acceptance`, `step_size` and `particles`. An exception in a hook ends the run,
            after any checkpoint is saved.
        jit_compile: Whether to use `torch.compile` for a gradient that does not already run as
            machine code. Compiling can take a minute.
        checkpoint: A file to save the run to at intervals, and to resume from if it exists. It may
            be a symbolic link. A run that was killed in warm-up repeats the current stage. The file
            `<checkpoint>.lock` keeps other runs out, and you need not delete it after a kill. If
            another program holds the file, as a virus scanner may, the run retries for 2.5 s. If
            another run overwrites it, this run raises a `ValueError`.
        process_group: A `torch.distributed` group. The gradients are divided among its ranks.
        seed: The seed of the run. By default the run follows `pyro.set_rng_seed`.
        symmetry: Whether to look for relabellings, sign flips and rotations, exact or approximate,
            that make copies of a mode. The report's `solutions` then describe one copy of each. The
            draws cover the whole posterior either way. It permutes axes of up to 64 entries, and
            numbered sites such as `mean_0` and `mean_1`, and tests each symmetry at 16 posterior
            and 16 prior draws. Detection needs the search for modes, exact moves and birth-death.
            A near symmetry is not used with `boundaries`, with supports that depend on other sites,
            or if the copies differ greatly.
        init_strategy: One of Pyro's `init_to_*` functions. A quarter of the particles start near
            the point that it chooses, or near `MCMC`'s `initial_params`. The rest start from the
            prior. If a real-valued prior has a standard deviation over about 100, a quarter start
            nearer its centre.
        target_accept_prob: The acceptance rate that the local move's step size is tuned for. By
            default 0.85.
        max_plate_nesting: The greatest depth of nested plates. By default it is found from the
            model.
        transforms: `{site: transform to unconstrained space}`, in place of the usual transforms.
            With a `potential_fn`, their inverses are applied to the draws.
        max_tree_depth: A trajectory has fewer than `2 ** max_tree_depth` steps.
        adapt_step_size: If `True`, a given `step_size` is ignored and the step size is learnt.
        adapt_mass_matrix: A keyword of `NUTS`. It has no effect, and the report says so.
        full_mass: A keyword of `NUTS`. It has no effect.
        use_multinomial_sampling: A keyword of `NUTS`. It has no effect.
        jit_options: A keyword of `NUTS`. It has no effect.
        ignore_jit_warnings: A keyword of `NUTS`. It has no effect.

    Examples:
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
        """Return a kernel that runs Algorithm 1 of Lu, Lu and Nolen (2019).

        It tunes nothing, and its draws are biased. Sizes are not scaled by the width of a mode.
        `warmup_steps=J` runs J iterations, and the first draws are the particles after the last of
        them.

        Args:
            model: A Pyro model.
            step_size: Δt, or the leapfrog step of `"kinetic"`. Required.
            bandwidth: h, the width of the Gaussian kernel. Required unless `birth_death` is `None`.
            dynamics: The local move. `None` gives pure birth-death.
            birth_death: The birth-death rule. `None` gives parallel ULA.
            **options: The other arguments of `BirthDeathLangevin`, except `explore`.

        Returns:
            The kernel.

        Examples:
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
    @entry_point
    def particles(self) -> dict[str, Tensor]:
        """The current particles, in the model's own (constrained) space.

        This is `{site: tensor}`, with shapes `(particles, *site_shape)`.
        """
        run = self._started("particles")
        return run.particles(run.state.progress)

    def report(self) -> Report:
        """Describe the run so far, or the last run.

        Returns:
            The modes, their weights, diagnostics and warnings. With several chains, those of the
            last chain.
        """
        return self._report or self._new_report(self._started("report()"))

    @entry_point
    def assign_modes(self, samples: Mapping[str, Tensor]) -> Tensor:
        """Find the mode that each draw belongs to.

        Args:
            samples: `{site: tensor}` for every site, with shapes `(draws, *site_shape)`, as from
                `mcmc.get_samples()`.

        Returns:
            Each draw's index into `report().modes`, of shape `(draws,)`.
        """
        run, sites = self._run_and_sites("assign_modes()", samples)
        return run.assign_modes(sites)

    @entry_point
    def relabel(self, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Undo label switching: move each draw to the copy that `report().solutions` describes.

        Component k then means the same component in all draws. With no symmetry, nothing changes.
        Overlapping components look narrower afterwards, but predictions stay the same.

        Args:
            samples: `{site: tensor}` for every continuous site, with shapes `(draws, *site_shape)`.

        Returns:
            The relabelled draws of the continuous sites only. Call `sample_discrete` on them to get
            discrete values that match.
        """
        run, sites = self._run_and_sites("relabel()", samples)
        back = {site: to.inv for site, to in self._mcmc_transforms.items()}
        return {s: back[s](v) if s in back else v for s, v in run.relabel(sites).items()}

    def state_dict(self) -> dict[str, Any]:
        """Return the state of the run, so that `load_state_dict` can continue it.

        It works during warm-up too. It describes the data as they were at set-up, even if you have
        since reused their tensors: for that, the kernel keeps a copy of the model's arguments.

        Returns:
            The state as plain tensors and numbers, for `torch.save`. It does not hold the draws
            made so far.
        """
        if self._loaded is not None:
            return dict(self._loaded)
        return self._started("state_dict()").state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Make the next run continue from `state`, with the draw that would have come next.

        That run finishes any warm-up that is left, whatever its own `warmup_steps`. It cannot use
        `num_chains` or `checkpoint`.

        Args:
            state: A result of `state_dict()`.
        """
        self._loaded = in_present_format(state, LOADED)

    def _run_and_sites(
        self, what: str, samples: Mapping[str, Tensor]
    ) -> tuple[Run, dict[str, Tensor]]:
        """Return the run, and `samples` in the target's own space. `what` names the caller."""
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
