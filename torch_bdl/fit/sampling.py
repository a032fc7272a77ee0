"""The runs of a fit in order: the trials, birth-death among their chains, and the final draws."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch_bdl.fit import notes
from torch_bdl.fit.judge import Verdict, judge
from torch_bdl.fit.population import Survivors, better_trial, birth_death
from torch_bdl.fit.runs import Draws, Runner
from torch_bdl.fit.trials import Trial, described, try_each
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior
from torch_bdl.report.hooks import EventLog, log_generations
from torch_bdl.run.caller import users_stack_level


def sample(runner: Runner, prior: Prior, seen: bool) -> tuple[Draws, Verdict, list[str]]:
    """Return the final draws, the winning trial's held-out scores, and notes for the report.

    If the module may have `seen` the held-out rows, the notes give no scores on them.
    """
    parts = runner.setup.parts
    trial, (parents, starts), run_notes = _select(runner, prior, seen)
    runner.bar.total = runner.sweeps + trial.final.sweeps
    tasks = parts.whole if parts.refits else parts.kept, None
    start = trial.draws.of_chains(starts).particles
    settings = [trial.settings[parent] for parent in parents] if trial.settings else []
    draws = runner.run("sampling", trial.final, trial.prior, tasks, start, settings)
    cold = trial.schedule.temperature < 1
    run_notes += notes.of_run(
        runner.done[-1], len(parents), settings, cold and bool(runner.setup.train_mode)
    )
    run_notes += notes.of_prior(*described(prior, trial, draws.samples))
    run_notes += notes.of_draws(draws.length * len(parents), cold)
    return draws, trial.verdict, run_notes


def _select(runner: Runner, prior: Prior, seen: bool) -> tuple[Trial, Survivors, list[str]]:
    """Run the trials, and choose the chains that continue. Keep only each chain's last draw."""
    setup, options = runner.setup, runner.options
    varied = options.get("birth_death", True) is not None
    trials = list(try_each(runner, prior, varied))
    trial = better_trial(trials, setup.defaults)
    all_chains = list(range(runner.plan.chains))
    survivors = Survivors(all_chains, all_chains)
    if varied and trial.settings:  # Only AdamW chains have settings to inherit.
        survivors = birth_death(trial.scores)
    born = len(all_chains) - len(set(survivors.parents))
    if "log_dir" in options:
        before = [chain for each in trials for chain in _described_chains(each, all_chains)]
        generations = before, _described_chains(trial, survivors.parents)
        log = EventLog(Path(options["log_dir"], "population"))
        log_generations(log, generations, born)
        if log.failure is not None:
            warnings.warn(log.failure, stacklevel=users_stack_level())
    scored = [] if seen else trials
    nlls = {each.schedule.temperature: each.verdict.figures["nll"] for each in scored}
    run_notes = list(notes.of_trials(nlls, sum(each.draws.births for each in trials), born))

    verdict = trial.verdict
    if born:
        chosen = trial.draws.of_chains(survivors.parents).samples
        held_out = Prediction(setup.parts.held_out, setup.likelihood, chosen)
        verdict = judge(held_out, setup.units, False)
    last = {site: values.unsqueeze(0) for site, values in trial.draws.particles.items()}
    return replace(trial, draws=Draws(last), verdict=verdict), survivors, run_notes


def _described_chains(trial: Trial, numbers: Sequence[int]) -> list[dict[str, float]]:
    return [
        {
            "temperature": trial.schedule.temperature,
            "held_out_nll": -float(trial.scores[number].mean()),
            **(trial.settings[number]._asdict() if trial.settings else {}),
        }
        for number in numbers
    ]
