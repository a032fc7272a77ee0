"""Rounding in ∇V costs no speed, and a real error leads down one back end at a time."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import lopsided, model_target
from torch_bdl.program.native import functions
from torch_bdl.target.evaluate import check
from torch_bdl.target.evaluate.backend import Backend, Limit


def test_a_long_recursion_keeps_its_machine_code():
    waits = dist.Exponential(0.02).sample((300,))

    def model():
        stay = pyro.sample("stay", dist.Uniform(0.0, 1.0))
        rates = pyro.sample("rates", dist.Uniform(1.0, 6.0).expand([2]).to_event(1))
        moves, belief = (torch.eye(2) * (2 * stay - 1) + 1 - stay).log(), torch.zeros(2)
        for seen in dist.Exponential(rates).log_prob(waits.unsqueeze(1)):
            belief = (moves + belief).logsumexp(1) + seen
        pyro.factor("waits", belief.logsumexp(0))

    target = model_target(model)
    assert target.backend == "machine code"
    assert not check.matches(target.gradient, target._checked)  # It took float64 to tell.


def test_a_large_hierarchy_keeps_its_machine_code():
    y = 50 + torch.randn(2000, 1) + torch.randn(2000, 4)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        spread = pyro.sample("spread", dist.HalfCauchy(1.0))
        with pyro.plate("groups", len(y)):
            effects = pyro.sample("effects", dist.Normal(mean, spread))
            pyro.sample("y", dist.Normal(effects.unsqueeze(1), 1.0).to_event(1), obs=y)

    assert model_target(model).backend == "machine code"


def test_a_wrong_gradient_with_a_right_potential_is_dropped(monkeypatch):
    def model():
        pyro.factor("f", 10 * pyro.sample("x", dist.Normal(0.0, 1.0)).sin())

    monkeypatch.setitem(functions.NUMBERS, "cos", lambda x: x * 0)
    target = model_target(model)
    assert (target.backend, target.form) == ("torch", 4)
    assert "the machine code gave other values" in target.notes[0]


@pytest.mark.filterwarnings("ignore:The model cannot be batched")
@pytest.mark.parametrize(("form", "backend"), [(0, "machine code"), (4, "torch"), (2, "loop")])
def test_a_stored_back_end_is_adopted_and_never_left_for_a_faster_one(form, backend):
    target = model_target(lopsided)
    target.adopt(form)
    target.adopt(0)
    target.gradient.step_down(Limit(Backend.MACHINE_CODE))
    assert (target.backend, target.form) == (backend, form)
