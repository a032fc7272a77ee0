import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import large
from tests.running import SIGMAS, finish, model_target, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.core.centring import Centring, Conditional, Hierarchy, Intercepts
from torch_bdl.warmup.frames.centring import fitted, with_shifts

PRIORS = {
    "normal": dist.Normal,
    "log-normal": dist.LogNormal,
    "student": lambda loc, scale: dist.StudentT(4.0, loc, scale),
    "laplace": dist.Laplace,
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("discrete", [False, True])
def test_the_new_coordinates_carry_the_same_density_with_their_jacobian(prior, discrete):
    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros((), dtype=torch.float64), 1.0))
        tau = pyro.sample("tau", dist.HalfNormal(torch.ones_like(mu)))
        with pyro.plate("groups", 3):
            theta = pyro.sample("theta", PRIORS[prior](mu, tau))
            shift = pyro.sample("shift", dist.Bernoulli(0.3)) if discrete else 0
            pyro.sample("y", dist.Normal(theta + shift, 1.0), obs=torch.ones(3).double())

    base = model_target(model)
    assert_same_density(base, Centring(torch.rand(3).double(), torch.randn(3).double()))


def assert_same_density(base, centring):
    framed = base.in_frame(False, centring)
    z, step = torch.randn(1, base.dim).double() / 2, 1e-6
    x = framed.to_base(z)
    jacobian = (framed.to_base(z + step * torch.eye(base.dim)) - x) / step
    assert not torch.allclose(x, z)
    assert torch.allclose(framed.from_base(x), z)
    assert torch.allclose(framed(z)[0], base(x)[0] - jacobian.slogdet().logabsdet, atol=1e-4)


def correlated_effects():
    """Its members are the 3 of "single" and then the 4 × 3 of "triples"."""
    one = torch.ones((), dtype=torch.float64)
    level = pyro.sample("level", dist.Normal(0 * one, 1.0))
    centre = pyro.sample("centre", dist.Normal(0 * one, 1.0).expand([3]).to_event(1))
    scales = pyro.sample("log_scales", dist.Normal(0 * one, 1.0).expand([3]).to_event(1)).exp()
    factor = scales[:, None] * pyro.sample("factor", dist.LKJCholesky(3, 2 * one))
    single = pyro.sample("single", dist.Laplace(level, scales[0]).expand([3]).to_event(1))
    with pyro.plate("groups", 4):
        triples = pyro.sample("triples", dist.MultivariateNormal(centre, scale_tril=factor))
        pyro.sample("y", dist.Normal(triples @ single + level, 1.0), obs=one.expand(4))


@pytest.mark.parametrize("shifts", [False, True])
def test_correlated_and_shifting_effects_carry_the_same_density(shifts):
    base = model_target(correlated_effects)
    hierarchy = base.hierarchy(torch.zeros(1, base.dim).double())
    assert hierarchy.effects.tolist() == [0, 0, 0] + [3, 4, 5] * 4
    assert hierarchy.intercepts.tolist() == [0, 1, 2, 3]  # The log scales are none.
    parts = [torch.rand(15), torch.randn(15)]
    if shifts:
        parts.append(torch.tensor([1e6, 0, 0, 0.5, 0.0, 3.0])[hierarchy.effects])
    linear = torch.randn(4), torch.randn(4, 2), torch.rand(2, 15)
    intercepts = Intercepts(hierarchy.intercepts, *map(torch.Tensor.double, linear))
    centring = Centring(*map(torch.Tensor.double, parts), intercepts=intercepts if shifts else None)
    assert_same_density(base, centring)


def test_a_centring_of_release_0_3_leaves_the_multivariate_normals_as_they_are():
    base = model_target(correlated_effects)
    centring, z = Centring(torch.rand(3).double(), torch.randn(3).double()), torch.randn(1, 25)
    assert_same_density(base, centring)
    changed = base.in_frame(False, centring).to_base(z.double()) != z
    assert changed[0].nonzero().flatten().tolist() == [10, 11, 12]


def hierarchy_of(centring, locations, scales, effects):
    """Draw members that follow the centring exactly."""
    layout = torch.arange(len(effects)), torch.tensor(effects), torch.arange(0)
    blank = Hierarchy(locations, locations, scales, *layout)
    given = Conditional(locations, scales, centring, blank.total)
    return blank._replace(values=locations + given.offsets(torch.randn_like(scales)))


@given(st.integers(1, 5), st.floats(-4, 6), st.integers(0, 2**16))
def test_a_shift_is_integrated_out_exactly(size, log_variance, seed):
    generator = torch.Generator().manual_seed(seed)
    locations, pulls, *logs = torch.randn(4, size, generator=generator).double()
    (scales, p), variance = (each.exp() for each in logs), math.exp(log_variance)
    # The joint Gaussian of the members and the shift.
    differences = torch.cat([torch.eye(size), -torch.ones(size, 1)], 1).double()
    priors = torch.cat([scales**-2, p.new_tensor([1 / variance])])
    covariance = (differences.T @ p.diag() @ differences + priors.diag()).inverse()
    mean = covariance @ (pulls @ differences + priors * torch.cat([locations, p.new_zeros(1)]))

    centring = Centring(p, pulls, torch.full_like(p, variance))
    found = Conditional(locations, scales, centring, lambda values: values.sum(-1, keepdim=True))
    root = found.offsets(torch.eye(size).double()) - found.means
    assert torch.allclose(locations + found.means, mean[:-1])
    assert torch.allclose(root.T @ root, covariance[:-1, :-1])
    assert torch.allclose(found.log_widths().sum(), root.slogdet().logabsdet)


def test_the_fit_finds_the_datas_precision_and_pull():
    true = Centring(torch.tensor([0.3, 25.0]), torch.tensor([-0.5, 50.0]))
    locations, scales = torch.randn(20_000, 2), torch.randn(20_000, 2).exp()
    centring = fitted(hierarchy_of(true, locations, scales, [0, 1]))
    assert torch.allclose(centring.precisions, true.precisions, rtol=0.1)
    assert torch.allclose(centring.pulls, true.pulls, rtol=0.15)


def test_only_an_effect_that_can_shift_is_given_a_shift():
    true = Centring(torch.full((8,), 30.0), torch.randn(8), torch.tensor([1e4] * 4 + [0.0] * 4))
    scales = (torch.randn(2000, 2) / 2 - 1).exp().repeat_interleave(4, 1)
    hierarchy = hierarchy_of(true, 0 * scales, scales, [0] * 4 + [4] * 4)
    centring = with_shifts(fitted(hierarchy), hierarchy)
    assert (centring.variances > 0).tolist() == [True] * 4 + [False] * 4
    assert torch.allclose(centring.precisions, true.precisions, rtol=0.5)


def test_crossed_effects_are_sampled_into_the_tails_of_their_scales():
    """The data fix each cell's mean to 0.03. With the effects summed out, two scales are left."""
    sizes, noise, draws = (4, 5), 0.03, 5120
    cells = torch.cartesian_prod(*map(torch.arange, sizes))
    y = sum(0.2 * torch.randn(n)[cells[:, k]] for k, n in enumerate(sizes))
    y = y + noise * torch.randn(len(y))

    def model():
        mean = pyro.sample("intercept", dist.Normal(0.0, 10.0))
        for k, size in enumerate(sizes):
            scale = pyro.sample(f"scale{k}", dist.LogNormal(-1.0, 1.5))
            effect = pyro.sample(f"effect{k}", dist.Normal(0.0, scale).expand([size]).to_event(1))
            mean = mean + effect[cells[:, k]]
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    logs = torch.cartesian_prod(*[torch.linspace(-8, 4, 97).double()] * 2)
    shared = (cells.T[:, :, None] == cells.T[:, None, :]).double()
    covariances = torch.einsum("gk,kij->gij", (2 * logs).exp(), shared)
    covariances = covariances + 100 + noise**2 * torch.eye(len(y))
    likelihoods = dist.MultivariateNormal(0 * y.double(), covariances).log_prob(y.double())
    weights = (likelihoods + dist.Normal(-1.0, 1.5).log_prob(logs).sum(1)).softmax(0)

    kernel, samples = sample(model, draws)
    found = torch.stack([samples["scale0"], samples["scale1"]], 1).log()
    mean = weights @ logs
    sd = (weights @ (logs - mean).square()).sqrt()
    assert ((found.mean(0) - mean).abs() / sd).max() < SIGMAS * math.sqrt(2 / draws)
    assert (found.std(0) / sd - 1).abs().max() < SIGMAS * math.sqrt(2 * 2 / draws)
    slopes = kernel.state_dict()["progress"]["frame"]["centring"]["intercepts"]["slopes"]
    assert torch.allclose(slopes, -torch.ones(1, 2), atol=0.01)
    assert not kernel.report().warnings


def test_a_centred_hierarchy_is_sampled_down_its_neck_and_resumes_there():
    exact = large.hierarchy(60)
    kernel, samples = sample(exact.model, 5120, seed=1 + torch.initial_seed())
    mean, sd = exact.moments()["log tau"]
    z = (samples["tau"].log() - mean) / sd
    assert abs(z.mean()) < SIGMAS * math.sqrt(2 / 5120)
    assert abs(z.std() - 1) < SIGMAS * math.sqrt(
        2 * 2 / 5120
    )  # an exponential tail's kurtosis is 9
    assert any("non-centred" in note for note in kernel.report().notes)
    assert kernel.assign_modes(samples).shape == (5120,)

    first, rest = (
        sample(exact.model, 300, seed=1 + torch.initial_seed())[0],
        BirthDeathLangevin(exact.model),
    )
    rest.load_state_dict(first.state_dict())
    assert torch.equal(finish(rest, 300, 0).get_samples()["theta"], samples["theta"][300:600])
