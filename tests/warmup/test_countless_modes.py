import pyro
import pyro.distributions as dist
import torch

from tests.running import sample


def test_modes_that_can_be_neither_listed_nor_weighed_get_a_warning():
    mixing = torch.linalg.qr(torch.randn(60, 60)).Q

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(60), 3.0).to_event(1))
        pyro.factor(
            "rings", -20 * ((mixing @ x).view(10, 6).square().sum(1).sqrt() * 3).cos().sum()
        )

    report = sample(model, 64, 200, num_particles=16)[0].report()
    assert any("missed" in each for each in report.warnings)
