import math

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from tests.moves.invariance import LEVEL
from tests.running import SIGMAS, finish, sample
from torch_bdl import BirthDeathLangevin, plots

DEGREES = 60


def ring():
    """X is 3 × 2, and XᵀX is Wishart. The evidence is the mean of det(XᵀX)^((60 − 3) / 2)."""
    x = pyro.sample("x", dist.Normal(torch.zeros(3, 2), 1.0).to_event(2))
    gram = x.T @ x
    pyro.factor("ring", (DEGREES - 3) / 2 * (gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2).log())


def log_gamma(degrees):
    return degrees * math.log(2) + math.lgamma(degrees / 2) + math.lgamma((degrees - 1) / 2)


def test_a_rotation_is_taken_out_and_put_back_in_each_draw():
    kernel, samples = sample(ring, 2560)
    report, x = kernel.report(), samples["x"][::2]
    assert "can be rotated in x (axis 1)" in report.symmetries[0]
    for column in x.unbind(2):
        assert stats.kstest(column.square().sum(1), "chi2", (DEGREES,)).pvalue > LEVEL / 3
    angles = torch.atan2(x[:, 0, 0], x[:, 0, 1]) / (2 * math.pi) + 0.5
    assert stats.kstest(angles, "uniform").pvalue > LEVEL / 3
    error = report.log_evidence - (log_gamma(DEGREES) - log_gamma(3))
    assert abs(error) < SIGMAS * report.log_evidence_error
    aligned = kernel.relabel(samples)["x"]
    torch.testing.assert_close(
        aligned @ aligned.mT, samples["x"] @ samples["x"].mT, rtol=0, atol=0.01
    )
    assert len(plots.components(kernel, samples)) == 3
    assert aligned.abs().amax(0).min() == 0


def test_a_run_resumes_exactly(tmp_path):
    whole = sample(ring, 600, seed=0)[1]
    sample(ring, 300, seed=0, checkpoint=tmp_path / "run.pt")
    rest = finish(BirthDeathLangevin(ring, checkpoint=tmp_path / "run.pt"), 600)
    assert torch.equal(rest.get_samples()["x"], whole["x"])
