import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import SIGMAS, context_of, sample
from torch_bdl.warmup.frames.periods import with_joined_ends

TURN = dist.Uniform(0.0, 2 * math.pi)


def model_of(prior, log_likelihood):
    def model():
        size = pyro.sample("size", dist.LogNormal(1.0, 0.1))
        pyro.factor("y", size * log_likelihood(pyro.sample("angle", prior)))

    return model


@pytest.mark.parametrize(
    ("prior", "log_likelihood", "joined"),
    [
        (TURN, torch.cos, True),
        (TURN, lambda x: 1e4 * (3 * x + 1).sin(), True),
        (dist.VonMises(3.0, 2.0), torch.sin, True),
        (TURN, lambda x: (x / 2).cos(), False),
        (TURN, lambda x: -((x - math.pi) ** 2), False),
        (TURN, lambda x: 0 * x, False),
        (dist.Beta(0.5, 0.5), lambda x: (2 * math.pi * x).cos(), False),
    ],
    ids=["cosine", "steep", "von_mises", "half_a_turn", "parabola", "flat", "piled_up"],
)
def test_ends_are_joined_only_where_the_density_runs_on(prior, log_likelihood, joined, seed):
    context = context_of(model_of(prior, log_likelihood), seed)
    columns = with_joined_ends(context.space, context.generator).frame.joined
    assert (None if columns is None else columns.tolist()) == ([1] if joined else None)


def test_a_mode_across_the_ends_is_one_mode_with_the_right_draws_and_evidence(tmp_path):
    def model():
        pyro.factor("y", 8 * (pyro.sample("angle", TURN) - 0.1).cos())

    kernel, samples = sample(model, checkpoint=tmp_path / "run.pt")
    report, angles = kernel.report(), samples["angle"]
    assert (len(report.modes), report.warnings) == (1, [])
    assert angles.min() >= 0
    assert angles.max() <= 2 * math.pi
    sines = (angles - 0.1).sin()
    assert sines.mean().abs() < SIGMAS * sines.std() * math.sqrt(2 / len(sines))
    exact = float(torch.special.i0(torch.tensor(8.0)).log())
    assert abs(report.log_evidence - exact) < SIGMAS * report.log_evidence_error + 1e-3
    assert torch.equal(sample(model, checkpoint=tmp_path / "run.pt")[1]["angle"], angles)
