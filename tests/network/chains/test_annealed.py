import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

from tests.running import sample
from tests.warmup.test_anneal import LIMIT
from torch_bdl import BayesianNetwork


def test_a_small_network_has_its_evidence():
    x = torch.randn(30, 14)
    y = x[:, :1] + 0.5 * torch.randn(30, 1)
    module = nn.Linear(14, 1, bias=False)
    model = BayesianNetwork(module, lambda outputs: Normal(outputs, 0.5), prior_scale=1.0)
    report = sample(model, 512, args=[x, y])[0].report()
    exact = MultivariateNormal(torch.zeros(30), x @ x.T + 0.25 * torch.eye(30)).log_prob(y[:, 0])
    assert abs(report.log_evidence - exact) < LIMIT * report.log_evidence_error < 1.5


def test_a_network_that_is_not_annealed_prints_no_weight():
    x = torch.randn(30, 14)
    model = BayesianNetwork(nn.Linear(14, 1), "gaussian")
    report = sample(model, 16, 4, args=[x, x[:, :1]], explore=False)[0].report()
    assert report.log_evidence is None
    assert "1.0000" not in str(report).split("site")[0]
    assert any("not weighed" in note for note in report.notes)
