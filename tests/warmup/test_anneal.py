"""Whole runs whose draws come from annealed populations."""

import math
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks import targets
from tests.run.test_checkpoint import stop_at
from tests.running import context_of, sample
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.groups import Groups
from torch_bdl.warmup import anneal
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.tuner import Tuner

# The errors come from 16 groups, so their ratios follow Student's t. This is its 1 in 50,000.
LIMIT = 6.1
SMALL = {"first_population": 512, "population_draws": 1024, "population_ess": 100}
WINDING = targets.winding()


def run(**options):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SMALL.items():
            patch.setitem(vars(WARMUP), name, value)
        return sample(WINDING.model, 1536, symmetry=False, **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, run_seed):
    sweeps, folder = [], tmp_path_factory.mktemp("log")
    kernel, samples = run(seed=run_seed, hooks=[sweeps.append], log_dir=folder)
    return SimpleNamespace(report=kernel.report(), x=samples["x"], sweeps=sweeps, folder=folder)


def test_a_rough_posterior_gets_its_means_and_evidence_within_their_errors(unbroken):
    report = unbroken.report
    assert any("populations" in note for note in report.notes)
    assert ((unbroken.x.mean(0) - WINDING.mean).abs() < LIMIT * report.mcse["x"]).all()
    assert abs(report.log_evidence) < LIMIT * report.log_evidence_error < 1.5
    # Draws with one ancestor are not independent, and the ESS must say so.
    assert 20 < report.ess["x"].min() < len(unbroken.x) / 2


def test_tensorboard_shows_the_births_and_deaths_along_the_path(unbroken):
    events = EventAccumulator(str(unbroken.folder)).Reload()
    annealing = {sweep.index for sweep in unbroken.sweeps if sweep.phase == "anneal"}
    for tag in ("births", "deaths"):
        points = events.Scalars(f"birth_death/{tag}")
        assert sum(point.value for point in points if point.step in annealing) > 100


def test_a_run_that_is_stopped_during_each_annealing_resumes_exactly(unbroken, tmp_path, run_seed):
    first = next(sweep.index for sweep in unbroken.sweeps if sweep.phase == "anneal")
    later = next(s.index for s in unbroken.sweeps if s.phase == "sample" and s.births)
    options = {"seed": run_seed, "checkpoint": tmp_path / "run.pt"}
    for index in (first + 2, later + 1):
        with pytest.raises(KeyboardInterrupt):
            run(hooks=[stop_at(index)], **options)
    kernel, samples = run(**options)
    assert torch.equal(samples["x"], unbroken.x)
    assert kernel.report().log_evidence == unbroken.report.log_evidence


@pytest.mark.parametrize(("needle", "missed"), [(0.3, True), (0.0, False)])
def test_the_search_shows_the_needle_that_a_population_missed(needle, missed):
    means, scales = torch.tensor([[0.0] * 4, [1.0] * 4]), torch.tensor([[1.0] * 4, [1e-3] * 4])
    weights = torch.tensor([1 - needle, needle]).clamp(min=1e-20)
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales).to_event(1))
    context = context_of(lambda: pyro.sample("x", law), 0)
    space, generator = context.space, context.generator
    reference = Gaussians.from_scales(means[:1], 2 * scales[:1])
    groups = Groups.begin(reference, 512, 16, space, generator)
    while not groups.has_draws:
        groups = groups.annealed(space, generator)[0]
    log_evidence, error = groups.log_evidence
    assert abs(log_evidence - math.log(1 - needle)) < LIMIT * error

    tuner = Tuner.begin(Gaussians.from_scales(means, scales).weighted(weights))
    share = anneal._missed_share(groups, tuner, space, generator)
    assert (share > WARMUP.population_miss) == missed
    assert anneal._misses_a_peak(groups, tuner, space) == missed
