"""The runs of a fit in order: the trials, birth-death among their chains, and the final draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from torch_bdl.fit import notes
from torch_bdl.fit.judge import Verdict, judge
from torch_bdl.fit.legs import Draws, Runner, pooled
from torch_bdl.fit.population import Survivors, better_trial, birth_death
from torch_bdl.fit.trials import Trial, described, try_each
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior
from torch_bdl.report.hooks import log_generations


def sample(runner: Runner, prior: Prior) -> tuple[Draws, Verdict, list[str]]:
    """Return the final draws, the verdict on their chains' trials, and notes for the report."""
    parts = runner.setup.parts
    groups, verdict, said = _select(runner, prior)
    runner.bar.total = runner.sweeps + sum(group.trial.final.sweeps for group in groups)
    tasks, runs = (parts.whole if parts.refits else parts.kept, None), []
    for trial, parents, starts in groups:
        name = "sampling" if len(groups) == 1 else f"sampling_at_{trial.leg.temperature:g}"
        start = trial.draws.of_chains(starts).particles
        settings = [trial.settings[parent] for parent in parents] if trial.settings else []
        runs.append(runner.run(name, trial.final, trial.prior, tasks, start, settings))
        random = bool(runner.setup.train_mode) and trial.leg.temperature < 1
        said += notes.of_run(trial.final, len(parents), settings, random)
        said += notes.of_prior(*described(prior, trial, runs[-1].samples))
    draws = pooled(runs)
    said += notes.of_draws(draws.length * runner.plan.chains, groups[0].trial.leg.temperature < 1)
    return draws, verdict, said


def _select(runner: Runner, prior: Prior) -> tuple[list[Survivors], Verdict, list[str]]:
    """Run the trials, and choose the chains that go on. Of their draws only the last are kept."""
    setup, options = runner.setup, runner.options
    varied = options.get("birth_death", True) is not None and not setup.began_in_release_0_2
    trials = list(try_each(runner, prior, varied))
    groups = birth_death(trials) if varied and len(trials) > 1 else better_trial(trials)

    leg = max(reversed(groups), key=lambda group: len(group.parents)).trial.leg
    warm = leg.temperature == 1 and leg.batch_size is None
    verdict = groups[0].trial.verdict  # which stands if all of that trial's chains go on
    if warm or groups[0].parents != list(range(runner.plan.chains)):
        chosen = pooled([group.trial.draws.of_chains(group.parents) for group in groups])
        held_out = Prediction(setup.parts.held_out, setup.likelihood, chosen.samples)
        verdict = judge(held_out, setup.units, False, warm)
    born = sum(len(group.parents) - len(set(group.parents)) for group in groups)
    if "log_dir" in options:
        log_generations(Path(options["log_dir"], "population"), _generations(trials, groups), born)
    nlls = {trial.leg.temperature: trial.verdict.figures["nll"] for trial in trials}
    said = list(notes.of_trials(nlls, sum(trial.draws.births for trial in trials), born))
    return [each._replace(trial=_last_draws_only(each.trial)) for each in groups], verdict, said


def _last_draws_only(trial: Trial) -> Trial:
    last = {site: values.unsqueeze(0) for site, values in trial.draws.particles.items()}
    return replace(trial, draws=Draws(last))


def _generations(
    trials: Sequence[Trial], groups: Sequence[Survivors]
) -> list[list[dict[str, float]]]:
    """Describe each chain before birth-death, and each chain after it."""

    def chains(trial: Trial, numbers: Sequence[int]) -> Iterator[dict[str, float]]:
        for number in numbers:
            own = trial.settings[number]._asdict() if trial.settings else {}
            nll = -float(trial.scores[number].mean())
            yield {"temperature": trial.leg.temperature, "held_out_nll": nll, **own}

    before = [chain for trial in trials for chain in chains(trial, range(len(trial.scores)))]
    return [before, [chain for each in groups for chain in chains(each.trial, each.parents)]]
