"""A density that is really zero is told from one that a numerical fault has lost."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import model_target, sample, share_tolerance
from torch_bdl.target.evaluate.zero_density import is_zero_density

ONE = torch.tensor(1.0)
# Log densities, each of which is -∞ or NaN at x = -2.
ZERO = {
    "where": lambda x: torch.where(x > 0, -x, -math.inf),
    "a NaN on the other side": lambda x: torch.where(x > 0, x.log(), -math.inf),
    "an overflow on the other side": lambda x: torch.where(x > 0, -(-500 * x).exp(), -math.inf),
    "masked_fill": lambda x: x.masked_fill(x < 0, -math.inf),
    "indicator": lambda x: (x > 0).float().log(),
    "clamp": lambda x: (1 - x**2).clamp(min=0).log(),
    "uniform": lambda x: dist.Uniform(0.0, 1.0).log_prob(x),
    "beside an underflow": lambda x: (500 * x).exp() + (x > 0).float().log(),
    "branch": lambda x: -x if x > 0 else torch.tensor(-math.inf),
}
FAULTS = {
    "NaN": lambda x: x.sqrt(),
    "a NaN in a comparison": lambda x: torch.where(x.sqrt() < 5, x, -math.inf),
    "overflow": lambda x: -(1 + (-500 * x).exp()).log(),
    "overflow in place": lambda x: -(-500 * x).exp_(),
    "underflow": lambda x: (500 * x).exp().log(),
    "underflow of a product": lambda x: (x / 100).expand(400).prod().log(),
    "underflow in a sum": lambda x: (x * torch.tensor([500, 600])).exp().sum().log(),
    "a sigmoid that is 1": lambda x: (1 - (-50 * x).sigmoid()).log(),
    "a CDF that is 0": lambda x: dist.Normal(0.0, 0.1).cdf(x).log(),
    "an invalid parameter": lambda x: dist.Uniform(0.0, x).log_prob(ONE),
    "an error": lambda x: torch.linalg.cholesky(x.reshape(1, 1)).sum(),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", [*ZERO, *FAULTS])
def test_only_a_density_that_is_really_zero_is_called_so(kind, dtype):
    log_density, x = (ZERO | FAULTS)[kind], torch.tensor([-2.0], dtype=dtype)
    assert is_zero_density(lambda x: -log_density(x[0]), x) == (kind in ZERO)


def test_data_outside_a_support_have_zero_density_but_an_invalid_parameter_is_a_fault():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Uniform(x[0] - 1, x[0] + 1), obs=ONE)
        pyro.sample("z", dist.Bernoulli(x[1]), obs=ONE)

    target, points = model_target(model), torch.tensor([[1, 0.5], [-1, 0.5], [1, 1.5]])
    assert [target.is_zero_at(x) for x in points] == [False, True, False]


def two_moons(edge):
    theta = pyro.sample("theta", dist.Uniform(-torch.ones(2), 1.0).to_event(1))
    u, v = theta.sum().abs() / 2**0.5 - 0.25, (theta[0] - theta[1]) / 2**0.5
    radius, angles = (u**2 + v**2).sqrt(), dist.Uniform(-math.pi / 2, math.pi / 2)
    pyro.factor("radius", dist.Normal(0.1, 0.01).log_prob(radius) - radius.log())
    if edge == "observed":
        pyro.sample("angle", angles, obs=v.atan2(u))
    elif edge == "log_prob":
        pyro.factor("angle", angles.log_prob(v.atan2(u)))
    elif edge == "where":
        pyro.factor("angle", torch.where(u > 0, 0.0, -math.inf))
    else:
        pyro.factor("angle", 0 * u.sqrt())


@pytest.mark.parametrize("edge", ["where", "log_prob", "observed", "NaN"])
def test_a_hard_edge_gets_a_note_and_a_nan_gets_a_warning(edge):
    kernel, samples = sample(two_moons, 5120, args=[edge])
    report, sums = kernel.report(), samples["theta"].sum(1)
    assert any("non-finite" in warning for warning in report.warnings) == (edge == "NaN")
    assert any("crossed an edge" in note for note in report.notes) == (edge != "NaN")
    assert sums.abs().min() > 0.25 * 2**0.5 - 1e-6
    assert abs((sums > 0).double().mean() - 0.5) < share_tolerance(0.5, len(sums))


@pytest.mark.parametrize("options", [{"dynamics": "mala"}, {"dynamics": "ula", "step_size": 0.3}])
def test_a_hard_edge_is_no_fault_for_the_other_moves(options):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("edge", torch.where(x.abs() < 1, 0.0, -math.inf))

    report = sample(model, 1024, **options)[0].report()
    assert report.non_finite > 0
    assert not any("non-finite" in warning for warning in report.warnings)


def test_an_edge_does_not_hide_an_overflow():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        pyro.factor("edge", torch.where(x > -0.8, 0.0, -math.inf))
        pyro.factor("overflow", -(1 + (100 * x).exp()).log() / 100)

    assert any("non-finite" in warning for warning in sample(model)[0].report().warnings)
