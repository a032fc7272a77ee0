"""Algorithm 1 and the boundaries, through the public interface."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from scipy import stats

from torch_bdl import BirthDeathLangevin, SamplingWarning

FALSE_ALARM = 1e-4

# Short runs from chosen starts draw warnings that are beside the point of most of these tests.
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def model_of(prior, potential=None):
    def model():
        x = pyro.sample("x", prior)
        if potential is not None:
            pyro.factor("potential", -potential(x))

    return model


def run_classic(model, start, iterations, **settings):
    kernel = BirthDeathLangevin.classic(model, initial_particles={"x": start}, **settings)
    MCMC(kernel, num_samples=1, warmup_steps=iterations, disable_progbar=True).run()
    return kernel


def assert_same_law(ours, exact):
    columns = zip(ours.reshape(len(ours), -1).T, exact.reshape(len(exact), -1).T, strict=True)
    pvalues = [stats.ks_2samp(*pair).pvalue for pair in columns]
    assert min(pvalues) > FALSE_ALARM / len(pvalues)


def test_warmup_steps_is_the_number_of_iterations():
    # The mean shrinks by exactly 1 - Δt an iteration.
    model, start = model_of(dist.Normal(0.0, 1.0)), torch.full((1000,), 100.0)
    kernel = run_classic(model, start, 5, step_size=0.1, bandwidth=1.0, birth_death=None)
    assert kernel.particles["x"].mean() == pytest.approx(100 * 0.9**5, abs=5 / math.sqrt(1000))
    assert kernel.report().births == 0


def test_birth_death_rebalances_two_modes_that_ula_cannot():
    modes = dist.Normal(torch.tensor([-6.0, 6.0]), 0.5)
    model = model_of(dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.7, 0.3])), modes))
    start = torch.where(torch.arange(400) < 40, -6, 6) + 0.5 * torch.randn(400)

    def left_weight(**settings):
        kernel = run_classic(model, start, 300, step_size=0.02, bandwidth=0.15, **settings)
        return (kernel.particles["x"] < 0).float().mean()

    assert left_weight() == pytest.approx(0.7, abs=5 * math.sqrt(0.7 * 0.3 / 400))
    assert left_weight(birth_death=None) == pytest.approx(0.1)


def test_pure_birth_death_only_copies_the_particles_it_started_with():
    start, model = 3 * torch.randn(200), model_of(dist.Normal(0.0, 1.0))
    kernel = run_classic(model, start, 50, step_size=0.05, bandwidth=0.2, dynamics=None)
    assert torch.isin(kernel.particles["x"], start).all()
    assert kernel.particles["x"].std() < start.std() / 2
    assert kernel.report().births == kernel.report().deaths > 0


BOUNDED = {
    "half-line": (dist.Exponential(1.0), "reflect"),
    "interval": (dist.Beta(1.0, 2.0), "reflect"),
    "simplex": (dist.Dirichlet(torch.tensor([1.0, 2.0, 1.0, 1.0])), "reflect"),
    "circle": (dist.VonMises(2.5, 1.0), "periodic"),
}


@pytest.mark.parametrize("dynamics", ["mala", "kinetic"])
@pytest.mark.parametrize("support", BOUNDED)
def test_the_exact_moves_keep_the_law_at_a_boundary(support, dynamics):
    law, boundary = BOUNDED[support]
    model = model_of(law)
    if boundary == "periodic":
        model = model_of(dist.Uniform(-math.pi, math.pi), lambda x: -law.log_prob(x))
    start = law.sample((4000,))
    settings = {"dynamics": dynamics, "birth_death": None, "boundaries": {"x": boundary}}
    end = run_classic(model, start, 15, step_size=0.03, bandwidth=1.0, **settings).particles["x"]
    assert (end != start).float().mean() > 0.9
    assert_same_law(end, law.sample((4000,)))


@pytest.mark.parametrize("support", BOUNDED)
def test_the_default_kernel_finds_the_law_at_a_boundary(support):
    law, boundary = BOUNDED[support]
    model = model_of(law)
    if boundary == "periodic":
        model = model_of(dist.Uniform(-math.pi, math.pi), lambda x: -law.log_prob(x))
    kernel = BirthDeathLangevin(model, num_particles=1000, boundaries={"x": boundary})
    mcmc = MCMC(kernel, num_samples=1000, warmup_steps=100, disable_progbar=True)
    mcmc.run()
    assert_same_law(mcmc.get_samples()["x"], law.sample((10_000,)))


def test_ulas_blow_up_is_an_error_whose_remedy_works():
    model = model_of(dist.Normal(0.0, 1.0).mask(False), lambda x: x**4 / 4)
    start, settings = torch.full((200,), 20.0), {"step_size": 0.01, "bandwidth": 0.3}
    with pytest.raises(RuntimeError, match="tamed_ula"):
        run_classic(model, start, 200, **settings)
    kernel = run_classic(model, start, 200, dynamics="tamed_ula", **settings)
    assert kernel.particles["x"].abs().max() < 4


@pytest.mark.parametrize(("dim", "warns"), [(1, False), (20, True)])
def test_it_warns_where_particles_no_longer_see_one_anothers_kernels(dim, warns):
    law = dist.Normal(torch.zeros(dim), 1.0).to_event(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        run_classic(model_of(law), law.sample((200,)), 30, step_size=0.02, bandwidth=0.3)
    assert any("bandwidth" in str(warning.message) for warning in caught) == warns


def test_a_wide_bandwidth_does_not_silence_the_warning_while_the_bias_stays():
    law = dist.Normal(torch.zeros(20), 1.0).to_event(1)
    kernel = run_classic(model_of(law), law.sample((200,)), 30, step_size=0.02, bandwidth=5.0)
    assert any("bandwidth" in message for message in kernel.report().warnings)
