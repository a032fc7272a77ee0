"""A model or an argument that cannot work is refused at once, by name."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import function_target, model_target
from tests.target.zoo import GAPS, ZOO, Y, observe


def latent():
    return pyro.sample("m", dist.Normal(0.0, 1.0))


def subsampled():
    m = latent()
    with pyro.plate("rows", 5, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(m, 1.0), obs=Y[rows])


def branch_on_discrete():
    m = latent()
    observe(dist.Normal(m if pyro.sample("z", dist.Bernoulli(0.5)) else -m, 1.0))


def discrete_without_a_plate():
    z = pyro.sample("z", dist.Bernoulli(torch.full((2,), 0.5)))
    pyro.sample("y", dist.Normal(latent() * z, 1.0), obs=Y[:2])


def support_set_by_discrete():
    pyro.sample("x", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(0.5))))


def site_in_a_branch():
    if latent() > 0:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


REFUSALS = {
    "nan_data": (lambda: observe(dist.Normal(latent(), 1.0), GAPS), "'y' holds NaN.*mask"),
    "nan_input": (lambda: observe(dist.Normal(latent() * GAPS, 1.0)), "site 'y' is NaN"),
    "no_site": (lambda: None, "no continuous latent site"),
    "only_discrete": (lambda: pyro.sample("z", dist.Bernoulli(0.5)), "no continuous latent site"),
    "poisson": (lambda: pyro.sample("n", dist.Poisson(latent().exp())), "'n' cannot be summed out"),
    "discrete_event": (
        lambda: latent() * pyro.sample("z", dist.Bernoulli(Y / 3).to_event(1)),
        "'z' cannot be summed out",
    ),
    "branch_on_discrete": (branch_on_discrete, "'z'.*cannot be summed out"),
    "discrete_without_a_plate": (discrete_without_a_plate, "'z'.*cannot be summed out"),
    "support_set_by_discrete": (support_set_by_discrete, "'x'.*depends on a discrete"),
    "delta": (lambda: pyro.sample("d", dist.Delta(3 * latent())), "'d' is a Delta.*deterministic"),
    "subsampled": (subsampled, "'rows' is subsampled"),
    "site_in_a_branch": (site_in_a_branch, "'extra' appears"),
    "data_outside_the_support": (
        lambda: observe(dist.Exponential(latent().exp()), -Y),
        "no finite starting point.*'y'",
    ),
    "counts_not_whole": (lambda: observe(dist.Poisson(latent().exp())), "support.*'y'"),
    "signed_labels": (lambda: observe(dist.Bernoulli(logits=latent()), (Y - 1).sign()), "'y'"),
    "negative_scale": (lambda: observe(dist.Normal(latent(), -1.0)), "'y'.*out of range"),
    "zero_density": (
        lambda: pyro.factor("never", latent() - math.inf),
        "no finite starting point.*'never'",
    ),
    "random": (lambda: observe(dist.Normal(latent() + torch.randn(5), 1.0)), "random numbers"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_model_that_cannot_be_sampled_is_refused(name, generator):
    model, message = REFUSALS[name]
    with pytest.raises(ValueError, match=message):
        model_target(model).draw_start(32, generator)


@pytest.mark.parametrize("kind", [ValueError, RuntimeError, KeyError, ZeroDivisionError])
def test_the_users_exception_reaches_them_as_it_is(kind):
    error = kind("mine")

    def model(*_):
        latent()
        raise error

    for build in (model_target, function_target):
        with pytest.raises(kind) as caught:
            build(model, initial_params={"m": torch.zeros(())})
        assert caught.value is error


@pytest.mark.parametrize(
    ("name", "particles", "message"),
    [
        ("positive", {"rat": torch.ones(4)}, "'rat'"),
        ("dependent_support", {"top": torch.ones(4)}, "lacks.*'x'"),
        ("positive", {"rate": torch.ones(4, 1)}, "'rate'.*shape"),
        ("positive", {"rate": torch.tensor(1.0)}, "'rate'.*shape"),
        ("positive", {"rate": torch.tensor([1.0, -1.0])}, "'rate'.*outside"),
        ("positive", {"rate": torch.tensor([1.0, math.nan])}, "'rate'.*NaN"),
        ("interval", {"p": torch.tensor([0.5, 1.5])}, "'p'.*outside"),
        ("simplex", {"w": torch.ones(4, 3)}, "'w'.*outside"),
        ("dependent_support", {"top": torch.ones(2), "x": Y[:2]}, "'x'.*outside"),
        ("dependent_support", {"top": torch.ones(2), "x": Y[:1]}, "'x'.*1 particles"),
        ("data_bound_the_latent", {"top": torch.ones(2)}, "'y'"),
        ("positive", torch.ones(4), "dict"),
    ],
)
def test_bad_initial_particles_are_named(name, particles, message):
    with pytest.raises(ValueError, match=f"initial_particles.*{message}"):
        model_target(ZOO[name].model, initial_particles=particles)


@pytest.mark.parametrize("params", [{"w": torch.ones(3)}, {"v": torch.ones(2)}])
def test_bad_initial_params_are_named(params):
    with pytest.raises(ValueError, match=r"initial_params.*'w'"):
        model_target(ZOO["simplex"].model, initial_params=params)


@pytest.mark.parametrize(
    ("name", "boundaries", "message"),
    [
        ("positive", "bounce", "'bounce'"),
        ("positive", "periodic", "'periodic'"),
        ("positive", {"rate": "bounce"}, "'bounce'.*'reflect'"),
        ("positive", {"rat": "reflect"}, "'rat'"),
        ("positive", {"rate": "periodic"}, "'rate'.*not an interval"),
        ("correlation", "reflect", "'factor'"),
        ("dependent_support", "reflect", "'x'.*depends on another site"),
    ],
)
def test_bad_boundaries_are_named(name, boundaries, message):
    with pytest.raises(ValueError, match=f"boundaries.*{message}"):
        model_target(ZOO[name].model, boundaries=boundaries)
