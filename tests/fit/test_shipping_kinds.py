"""Members, thinning and export, for the less usual likelihoods, targets and modules."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Laplace, NegativeBinomial, Poisson, StudentT

from tests.fit.test_shipping import TRAINING, VALIDATION, fit, of_members, summary
from tests.fit.zoo import Wrapped, classes, curve, mlp
from tests.running import SIGMAS
from torch_bdl import Posterior, load_posterior
from torch_bdl.network.inputs import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

ROWS = 1000
LAWS = {
    "student_t": lambda means: StudentT(3.0, means, 1e-3),
    "poisson": lambda logs: Poisson(logs.exp()),
    "negative_binomial": lambda logs: NegativeBinomial(2.0, logits=logs - math.log(2)),
    "function": lambda means: Laplace(means, 0.2),
}


class OwnScale(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, outputs):
        return Laplace(outputs[:, 0], self.log_scale.exp())


@pytest.mark.parametrize("name", LAWS)
def test_members_get_the_likelihoods_parameters_and_can_be_shipped(name, tmp_path):
    x, module = torch.randn(ROWS, 1), nn.Linear(1, 1, bias=False)
    truth = LAWS[name](x[:, 0])
    y, likelihood = truth.sample(), OwnScale() if name == "function" else name
    states = [{"weight": torch.tensor([[slope]])} for slope in (0.99999, 1.0, 1.00001, -1.0)]
    few = Posterior.from_weights(module, states, (x, y), likelihood).thin(2)
    gap = few.evaluate((x, y))["nll"] + truth.log_prob(y).mean()
    assert abs(gap) < SIGMAS**2 / ROWS  # Two fitted numbers gain a χ² variable over 2 × ROWS.

    few.save(tmp_path / "few.pt")
    loaded = load_posterior(tmp_path / "few.pt", module, OwnScale() if name == "function" else None)
    rows = ({0: torch.export.Dim("rows")},)
    exported = torch.export.export(loaded.as_module(), (x[:5],), dynamic_shapes=rows).module()
    for part in (x[:1], x):
        torch.testing.assert_close(exported(part), summary(few.predict(part)))


@pytest.mark.parametrize("kind", ["class weights", "missing targets"])
def test_thinning_and_evaluate_score_as_the_fit_does(kind):
    if kind == "class weights":
        data, module = classes(), mlp(3, 3)
        options = {"likelihood": "categorical", "class_weights": [1.0, 1.0, 5.0]}
    else:
        (x, y), module, options = curve(), mlp(2, 2), {"missing_targets": True}
        data = x, y.repeat(1, 2).masked_fill(torch.rand(len(y), 2) < 0.3, math.nan)
    validation = rows_of(data, VALIDATION)
    posterior = fit(module, rows_of(data, TRAINING), validation=validation, **options)
    for each in (posterior, posterior.thin(4)):
        assert each.evaluate(validation) == pytest.approx(each.report().held_out, abs=1e-4)


def half_precision_body():
    body = nn.Linear(2, 8).bfloat16().requires_grad_(False)
    return Wrapped(lambda self, x: self.head(self.body(x).float()), body=body, head=nn.Linear(8, 1))


def derivative_of_a_network():
    def function(self, x):
        return torch.autograd.grad(self.net(x).sum(), x, create_graph=True)[0][:, 0]

    return Wrapped(function, net=mlp(2, 1))


@pytest.mark.parametrize("build", [half_precision_body, derivative_of_a_network])
def test_the_module_converts_its_inputs_as_predict_does(build):
    x, y = curve()
    posterior = of_members(build(), (x, y))
    with torch.no_grad():
        torch.testing.assert_close(posterior.as_module()(x), summary(posterior.predict(x)))
