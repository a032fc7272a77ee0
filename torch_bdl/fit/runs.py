"""The runs that make up a fit, under one progress bar."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from pyro import poutine
from torch import Tensor
from tqdm.auto import tqdm

from torch_bdl.engines import choose_engine
from torch_bdl.fit.pace import Pace
from torch_bdl.fit.plan import Schedule
from torch_bdl.fit.prepare import Setup
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.chains.plan import ChainPlan, ChainSetting
from torch_bdl.network.model import with_initial_params
from torch_bdl.network.prior import Prior
from torch_bdl.network.target import PROBE_ROWS, NetworkTarget
from torch_bdl.network.task import Task
from torch_bdl.pyro_kernel import options_of
from torch_bdl.report.hooks import Sweep
from torch_bdl.run.caller import Caller
from torch_bdl.run.driver import running
from torch_bdl.run.launch import Request
from torch_bdl.run.options import Options
from torch_bdl.sampler.engine import Engine
from torch_bdl.target.state import validation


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
    """Does the runs of a fit, each with its own checkpoint and TensorBoard run."""

    def __init__(self, setup: Setup, pace: Pace, options: Mapping[str, Any], bar: tqdm) -> None:
        self.setup, self.pace, self.plan, self.bar = setup, pace, pace.file.plan, bar
        self.done: list[Schedule] = []  # what the finished runs really did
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
        """Sample on `tasks[0]`, with `tasks[1]` held out, from the particles `start` if given.

        With `settings` the chains run AdamW, one with each.
        """
        setup, (task, held_out) = self.setup, tasks
        planned, schedule = schedule, self.pace.begin(name, schedule)
        self.bar.set_description(name.replace("_", " ").capitalize(), refresh=False)
        temperature = 1.0 if settings else schedule.temperature  # AdamW's loss is not scaled.
        # The model also takes a `Likelihood` and a `Prior`, which its public signature leaves out.
        model = BayesianNetwork(
            setup.module, cast(Any, setup.likelihood), cast(Any, prior), temperature=temperature
        )
        options = options_of(BirthDeathLangevin(model, **self._options(name, schedule, start)))
        # As under `MCMC`, the caller's Pyro handlers see nothing of the run.
        with validation(False), poutine.block():
            target = NetworkTarget(
                setup.module,
                task,
                setup.likelihood,
                prior,
                with_initial_params(options, model, task),
                temperature=temperature,
                batch_size=schedule.batch_size,
                judged=False,
                with_prior=not settings,
                train_mode=setup.train_mode if schedule.temperature < 1 else (),
                checksums_data=setup.defaults.checksums_data,
                probe_rows=1 if self.plan.short else PROBE_ROWS,
            )
            chain_plan = ChainPlan(schedule.sweep_steps, schedule.step_factor, held_out, settings)
            engine = choose_engine(target, options, chain_plan)
            draws = self._draw(name, target, engine, options, schedule)
        schedule = schedule._replace(draw_batches=draws.length)
        self.pace.end(name, schedule)
        self.done.append(schedule)
        self.bar.total += schedule.sweeps - planned.sweeps
        self.sweeps += schedule.sweeps
        self.bar.update(self.sweeps - self.bar.n)
        return draws

    def _draw(
        self, name: str, target: NetworkTarget, engine: Engine, options: Options, schedule: Schedule
    ) -> Draws:
        count = schedule.draw_batches * self.plan.chains
        request = Request(
            schedule.warm_up,
            Caller(draws=count),
            loaded=None,
            to_params=target.constrain,
            start_time=time.perf_counter(),
            follows_a_run=self.sweeps > 0,
        )
        with running(target, engine, options, request) as run:
            positions = torch.cat([run.draw_batch() for _ in self.pace.draws(name, schedule)])
            report = run.report()
        samples, shape = target.constrain(positions), (-1, self.plan.chains)
        by_chain = {site: samples[site].unflatten(0, shape) for site in sorted(samples)}
        return Draws(by_chain, report.births, report.divergences / len(positions))

    def _options(
        self, name: str, schedule: Schedule, start: dict[str, Tensor] | None
    ) -> dict[str, Any]:
        """Return the keywords of `BirthDeathLangevin` for one run."""
        options: dict[str, Any] = {"dynamics": "mclmc" if schedule.batch_size is None else "sghmc"}
        options |= self.options
        options["num_particles"] = self.plan.chains
        options["hooks"] = [*options.get("hooks", ()), self._show_progress]
        if start is not None:
            options |= {"initial_particles": start, "explore": False, "init_strategy": None}
        if "log_dir" in options:
            options["log_dir"] = Path(options["log_dir"], name)
        if "seed" in options:
            options["seed"] += self.sweeps
        if "checkpoint" in options and self.done:
            options["checkpoint"] = beside(options["checkpoint"], name)
        return options

    def _show_progress(self, sweep: Sweep) -> None:
        self.pace.swept()
        if sweep._held_out is not None:
            self.bar.set_postfix_str(f"held-out NLL {sweep._held_out:.3f}", refresh=False)
        self.bar.update(self.sweeps + sweep.index + 1 - self.bar.n)


def beside(checkpoint: Any, name: str) -> Path:
    """Return the path of a file next to the checkpoint, such as fit.<name>.pt for fit.pt."""
    path = Path(checkpoint)
    return path.with_name(f"{path.stem}.{name}{path.suffix}")
