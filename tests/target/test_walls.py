"""Reflected and periodic sites are sampled in the model's own space."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import model_target

PRIORS = {
    "real": dist.Normal(0.0, 1.0),
    "half": dist.Exponential(2.0),
    "angle": dist.Uniform(-1.0, 3.0),
    "weights": dist.Dirichlet(torch.tensor([1.0, 2.0, 1.0])).expand([2]).to_event(1),
}
INSIDE = [0.3, 0.5, 1.0, 0.2, 0.5, 0.1, 0.3]


def model():
    for name, prior in PRIORS.items():
        pyro.sample(name, prior)


def potential_with(changes):
    x = torch.tensor([[changes.get(column, value) for column, value in enumerate(INSIDE)]])
    return model_target(model, boundaries="reflect")(x)[0].item()


def test_the_walls_are_those_of_the_supports():
    treatments = {"half": "reflect", "angle": "periodic", "weights": "reflect", "real": "reflect"}
    walls = model_target(model, boundaries=treatments).boundaries
    assert walls.lower.tolist() == [-math.inf, 0, -1, 0, 0, 0, 0]
    assert walls.upper.tolist() == [math.inf, math.inf, 3, 1, 1, 1, 1]
    assert walls.periodic.nonzero().tolist() == [[2]]
    assert walls.simplexes == ((3, 5), (5, 7))
    assert model_target(model).boundaries is None


def test_the_potential_has_no_jacobian(generator):
    target = model_target(model, boundaries="reflect")
    x = target.draw_start(5, generator)
    values = target.constrain(x)
    expected = -sum(prior.log_prob(values[name]) for name, prior in PRIORS.items())
    torch.testing.assert_close(target(x)[0], expected)
    torch.testing.assert_close(target.unconstrain(values), x)
    torch.testing.assert_close(target.to_params(x), values)


@pytest.mark.parametrize("changes", [{1: 0.0}, {2: -1.0}, {2: 3.0}, {3: 0.0}, {3: 0.5}])
def test_the_potential_is_finite_on_a_wall(changes):
    assert potential_with(changes) == pytest.approx(potential_with({}) - (1 in changes), abs=1e-4)


@pytest.mark.parametrize("changes", [{1: -1e-6}, {2: -1.001}, {2: 3.001}, {3: -1e-6}, {3: 0.501}])
def test_the_potential_is_infinite_outside(changes):
    assert potential_with(changes) == math.inf


def test_periodic_for_all_sites_joins_each_interval_and_transforms_the_rest():
    target = model_target(model, boundaries="periodic")
    treatments = {site.name: site.treatment for site in target.sites}
    assert treatments == dict.fromkeys(PRIORS, "transform") | {"angle": "periodic"}
    assert target.fingerprint == model_target(model, boundaries={"angle": "periodic"}).fingerprint
