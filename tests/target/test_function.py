"""A target given by a potential_fn."""

import math

import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

from tests.running import function_target, model_target
from tests.target.zoo import ZOO


def bowl(params):
    return (params["a"] - 1).square().sum() + params["b"] ** 4


START = {"b": torch.tensor(20.0), "a": torch.zeros(2)}


def test_the_gradient_is_that_of_the_function():
    target = function_target(bowl, initial_params=START)
    x = target.unconstrain({"a": torch.tensor([[2.0, 0.0]]), "b": torch.tensor([2.0])})
    potentials, gradients = target(x)
    assert (potentials.tolist(), gradients.tolist()) == ([18], [[2, -2, 32]])
    assert (target.batched, target.normalised, target.transforms) == (True, True, {})


@pytest.mark.parametrize("name", ["simplex", "summed_mixture", "hidden_markov"])
def test_pyros_own_potential_fn_is_batched(name, generator):
    params, potential_fn, _, _ = initialize_model(ZOO[name].model)
    target = function_target(potential_fn, initial_params=params)
    x = torch.randn(4, target.dim, generator=generator)
    assert target.batched
    torch.testing.assert_close(target(x), model_target(ZOO[name].model)(x))


def test_starts_spread_round_initial_params_over_several_scales(generator):
    target = function_target(bowl, initial_params=START)
    distances = (target.constrain(target.draw_start(2000, generator))["b"] - 20).abs()
    assert 1 < distances.median() < 3
    assert distances.max() > 15


def test_initial_particles_give_the_sites():
    particles = {"a": torch.zeros(5, 2).double(), "b": torch.ones(5).double()}
    target = function_target(bowl, initial_particles=particles)
    assert (target.shapes, target.dtype) == ({"a": (2,), "b": ()}, torch.float64)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (bowl, {}, "initial_params"),
        (bowl, {"initial_params": {"a": torch.zeros(2).long()}}, "'a'.*floating"),
        (bowl, {"initial_params": START, "boundaries": {"b": "periodic"}}, "'b'"),
        (lambda p: p["a"], {"initial_params": START}, "scalar"),
        (lambda p: bowl(p) * math.nan, {"initial_params": START}, "no finite starting point"),
    ],
)
def test_bad_input_is_named(function, options, message):
    with pytest.raises(ValueError, match=message):
        function_target(function, **options)
