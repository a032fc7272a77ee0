import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import context_of, sample
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.sweep import local_move
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.laggards import without_laggards
from torch_bdl.warmup.tune.mixing import sweeps_between_draws
from torch_bdl.warmup.tune.tuner import Tuner

ROUND = WARMUP.round


def history_of(positions):
    return [Ensemble(x, x.square().sum(1) / 2, x) for x in positions]


@pytest.mark.parametrize("widest", [1.0, 8.0])
def test_a_trajectory_grows_to_about_a_quarter_of_the_slowest_period(widest, seed):
    sds = torch.ones(30).index_fill(0, torch.arange(4), widest)
    context = context_of(lambda: pyro.sample("x", dist.Normal(0.0, sds).to_event(1)), seed)
    tuner = Tuner.begin(Gaussians.from_scales(torch.zeros(1, 30), torch.ones(1, 30)))
    history, labels = (
        [context.space.at(sds * torch.randn(128, 30))],
        torch.zeros(128, dtype=torch.long),
    )
    durations = []
    for _ in range(7):
        for _ in range(ROUND):
            moved, outcome = local_move(
                history[-1], tuner.tuning(context.settings), context.space, context.generator
            )
            history, tuner = [*history[1 - ROUND :], moved], tuner.adapted(labels, outcome, None)
        tuner = tuner.lengthened(history, labels, context)
        durations.append(tuner.duration / (widest * math.pi / 2))
    # Once nothing is slow the duration falls back, so it swings between a third of that and all.
    assert 0.5 < max(durations[3:]) < 1.6
    assert min(durations[3:]) > 0.2


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_memory_of_an_autoregression_is_measured(correlation):
    positions = [torch.randn(2000, 3)]
    for _ in range(ROUND - 1):
        positions.append(
            correlation * positions[-1] + (1 - correlation**2) ** 0.5 * torch.randn(2000, 3)
        )
    expected = max(1, math.log(WARMUP.correlation) / math.log(max(correlation, 1e-9)))
    assert sweeps_between_draws(history_of(positions)) == pytest.approx(expected, rel=0.25)


def test_the_high_and_the_stuck_die_but_not_one_stuck_in_a_deeper_place(generator):
    history = history_of(torch.randn(ROUND, 100, 50))
    for past in history:
        past.potentials[:3] = torch.tensor([past.potentials[0] + 200, 25.0, -200.0])
    after, deaths = without_laggards(history, torch.zeros(100, dtype=torch.long), generator)
    assert deaths == 2
    assert torch.equal(after[-1].potentials[2:], history[-1].potentials[2:])
    assert torch.isin(after[-1].potentials[:2], history[-1].potentials[3:]).all()


def test_deaths_of_laggards_are_logged_as_birth_death_events():
    def model():  # a plateau that slopes towards the mode too gently to be left in time
        x = pyro.sample("x", dist.Normal(torch.zeros(40), 1.0).to_event(1).mask(False))
        scale = pyro.sample("scale", dist.HalfCauchy(100.0))
        pyro.factor("f", dist.Normal(0.0, 1.0).log_prob(x * scale - 3).sum() - x.square().sum())

    sweeps = []
    sample(model, 1, hooks=[sweeps.append])
    assert sum(sweep.deaths for sweep in sweeps if sweep.phase == "survey") > 0


def test_one_slow_coordinate_is_found_among_many_with_heavy_tails():
    positions = torch.distributions.Cauchy(0.0, 1.0).sample((ROUND, 256, 200))
    positions[:, :, 77] = positions[0, :, 77] + 0.01 * torch.randn(ROUND, 256)
    assert sweeps_between_draws(history_of(positions)) > 100
