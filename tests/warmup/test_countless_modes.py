import pyro
import pyro.distributions as dist
import torch

from tests.running import sample
from tests.warmup.test_anneal import LIMIT


def rings(warmup_steps):
    """Ten rotated blocks of six coordinates, each of which lies on one of many shells."""
    mixing = torch.linalg.qr(torch.randn(60, 60)).Q

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(60), 3.0).to_event(1))
        pyro.factor("rings", -20 * ((mixing @ x).view(10, 6).norm(dim=1) * 3).cos().sum())

    return sample(model, 64, warmup_steps, num_particles=16)[0].report()


def test_a_population_weighs_modes_that_cannot_be_listed():
    radii = torch.linspace(1e-3, 40, 40_000, dtype=torch.float64)
    priors = dist.Chi2(6.0).log_prob(radii**2 / 9) + (2 * radii / 9 * radii.diff()[0]).log()
    exact, report = 10 * (priors - 20 * (3 * radii).cos()).logsumexp(0), rings(500)
    assert abs(report.log_evidence - exact) < LIMIT * report.log_evidence_error < 1.5


def test_modes_that_can_be_neither_listed_nor_weighed_get_a_warning(set_number):
    set_number("population_work", 0.0)
    report = rings(200)
    assert any("missed" in each for each in report.warnings)
