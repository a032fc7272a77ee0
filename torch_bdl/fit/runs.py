"""The runs of the kernel that make up a fit, under one progress bar."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pyro.infer import MCMC
from torch import Tensor
from tqdm.auto import tqdm

from torch_bdl.core.changes import exclusive
from torch_bdl.fit.plan import Plan, Schedule
from torch_bdl.fit.prepare import Setup
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.dynamics.cycles import ChainSetting
from torch_bdl.network.prior import Prior
from torch_bdl.network.target import Job
from torch_bdl.network.task import Task
from torch_bdl.report.hooks import Sweep


class Draws(NamedTuple):
    by_chain: dict[str, Tensor]  # {site: (draws, chains, *shape)}
    births: int = 0
    failed: float = 0.0  # the fraction of the sweeps after warm-up that diverged

    @property
    def samples(self) -> dict[str, Tensor]:
        return {site: values.flatten(0, 1) for site, values in self.by_chain.items()}

    @property
    def particles(self) -> dict[str, Tensor]:
        """The last draw of each chain."""
        return {site: values[-1].clone() for site, values in self.by_chain.items()}

    @property
    def length(self) -> int:
        return len(next(iter(self.by_chain.values())))

    def of_chains(self, chains: list[int]) -> "Draws":
        return Draws({site: values[:, chains] for site, values in self.by_chain.items()})


class Runner:
    """Runs the kernel for each stage of a fit, each with its own checkpoint and TensorBoard run."""

    def __init__(self, setup: Setup, plan: Plan, options: Mapping[str, Any], bar: tqdm) -> None:
        self.setup, self.plan, self.bar = setup, plan, bar
        self.sweeps = 0  # in the finished runs; counted here because a disabled bar does not count
        self.options = {
            key: value
            for key, value in options.items()
            if value is not None or key == "birth_death"
        }

    def run(
        self,
        name: str,
        schedule: Schedule,
        prior: Prior,
        tasks: tuple[Task, Task | None],
        start: dict[str, Tensor] | None,
        settings: Sequence[ChainSetting],
    ) -> Draws:
        """Sample on `tasks[0]`, with `tasks[1]` held out, from the particles `start` if given."""
        setup, plan, done = self.setup, self.plan, self.sweeps
        chains = plan.chains
        likelihood: Any = setup.likelihood
        model = BayesianNetwork(
            setup.module, likelihood, 1.0, schedule.batch_size, schedule.temperature or 1
        )
        model._prior_scale = prior

        def advance(sweep: Sweep) -> None:
            if sweep._held_out is not None:
                self.bar.set_postfix_str(f"held-out NLL {sweep._held_out:.3f}", refresh=False)
            self.bar.update(done + sweep.index + 1 - self.bar.n)

        options: dict[str, Any] = {"dynamics": "mclmc" if schedule.batch_size is None else "sghmc"}
        options |= self.options
        options |= {"num_particles": chains, "hooks": [*options.get("hooks", ()), advance]}
        if start is not None:
            options |= {"initial_particles": start, "explore": False, "init_strategy": None}
        if "log_dir" in options:
            options["log_dir"] = Path(options["log_dir"], name)
        if "seed" in options:
            options["seed"] += done
        if "checkpoint" in options and schedule is not plan.trials[0]:
            options["checkpoint"] = beside(options["checkpoint"], name)

        self.bar.set_description(name.replace("_", " ").capitalize(), refresh=False)
        kernel, draws = BirthDeathLangevin(model, **options), schedule.draw_batches * chains
        kernel._options = replace(kernel._options, follows_a_run=done > 0)
        mcmc = MCMC(kernel, draws, schedule.warm_up, disable_progbar=True)
        sizes, is_old = (schedule.sweep_steps, schedule.step_factor), setup.began_in_release_0_2
        train_mode = setup.train_mode if schedule.temperature < 1 else ()
        with exclusive():  # `MCMC.run` changes Pyro's handlers and validation for all threads.
            mcmc.run(Job(*tasks, *sizes, False, is_old, settings, train_mode))
        self.sweeps += schedule.sweeps
        self.bar.update(self.sweeps - self.bar.n)
        samples, report = mcmc.get_samples(), kernel.report()
        by_chain = {site: values.unflatten(0, (-1, chains)) for site, values in samples.items()}
        return Draws(by_chain, report.births, report.divergences / draws)


def beside(checkpoint: Any, name: str) -> Path:
    """Return the path of a file next to the checkpoint, such as fit.<name>.pt for fit.pt."""
    path = Path(checkpoint)
    return path.with_name(f"{path.stem}.{name}{path.suffix}")
