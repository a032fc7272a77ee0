import copy
import math
import pickle
import warnings

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS, Predictive
from scipy import stats
from torch import nn
from torch.distributions import Normal, Poisson

from tests.running import SIGMAS, network_target, sample
from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.network import target as target_module


def mlp(inputs=3, outputs=1, *middle):
    return nn.Sequential(nn.Linear(inputs, 5), nn.Tanh(), *middle, nn.Linear(5, outputs))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(1, 3, batch_first=True), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(self.lstm(x.unsqueeze(-1))[0][:, -1]).squeeze()


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x) * (2 if self.bias > 0 else 1)


def tied():
    module = mlp(3, 1, nn.Linear(5, 5), nn.Tanh(), nn.Linear(5, 5))
    module[4].weight = module[2].weight
    return module


def shared():
    layer = nn.Linear(5, 5)
    return mlp(3, 1, layer, nn.ReLU(inplace=True), layer)


def frozen():
    module = mlp()
    module[0].requires_grad_(False)
    return module


def convolution():
    return nn.Sequential(
        nn.Unflatten(1, (1, 3, 1)), nn.Conv2d(1, 2, 2, padding=1), nn.Flatten(), nn.Linear(16, 1)
    )


REAL, LABELS, FLAGS = torch.randn, lambda n: torch.arange(n) % 4, lambda n: torch.arange(n) % 2 == 0
CASES = {
    "gaussian": (mlp, "gaussian", REAL),
    "two outputs": (lambda: mlp(3, 2), "gaussian", lambda n: torch.randn(n, 2)),
    "categorical": (lambda: mlp(3, 4), "categorical", LABELS),
    "bernoulli": (mlp, "bernoulli", FLAGS),
    "counts": (mlp, lambda out: Poisson(out.exp()), LABELS),
    "own noise": (lambda: mlp(3, 2), lambda out: Normal(out[:, 0], out[:, 1].exp()), REAL),
    "heteroscedastic": (lambda: mlp(3, 2), "heteroscedastic", REAL),
    "dropout and batch norm": (
        lambda: mlp(3, 1, nn.Dropout(), nn.BatchNorm1d(5)),
        "gaussian",
        REAL,
    ),
    "tied": (tied, "gaussian", REAL),
    "shared layer": (shared, "gaussian", REAL),
    "frozen": (frozen, "gaussian", REAL),
    "convolution": (convolution, "gaussian", REAL),
    "recurrent": (Recurrent, "gaussian", REAL),
    "branching": (lambda: Branching(3, 1), "gaussian", REAL),
}


def pyro_potential(model, target, position, x, y):
    position = position.clone().requires_grad_()
    values = {name: value[0] for name, value in target.constrain(position.unsqueeze(0)).items()}
    log_joint = pyro.poutine.trace(pyro.condition(model, values)).get_trace(x, y).log_prob_sum()
    jacobian = values["noise_scale"].log().sum() if "noise_scale" in values else 0
    potential = -log_joint - jacobian
    return potential.detach(), torch.autograd.grad(potential, position)[0]


@pytest.mark.parametrize(
    ("case", "options"),
    [(case, {"prior_scale": 0.7}) for case in CASES]
    + [
        (case, {"prior_scale": "learnt", "temperature": 0.3})
        for case in ("gaussian", "convolution")
    ],
)
def test_the_fast_potential_is_pyros_and_the_module_is_left_as_it_was(case, options, generator):
    build, likelihood, targets = CASES[case]
    module, x, y = build().double(), torch.randn(12, 3), targets(12)
    before, parameters = copy.deepcopy(module.state_dict()), list(module.parameters())
    model = BayesianNetwork(module, likelihood, **options)
    target = network_target(model, x, y)
    positions = target.draw_start(3, generator)

    for position, *ours in zip(positions, *target(positions), strict=True):
        torch.testing.assert_close(tuple(ours), pyro_potential(model, target, position, x, y))
    assert target.batched == (case != "branching")
    assert model.predict(target.constrain(positions), x).log_prob(y.double()).shape == (12,)
    assert not target.countless_modes or target.predictions(positions).shape == (3, 12)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert all(
        a is b and a.grad is None for a, b in zip(module.parameters(), parameters, strict=True)
    )
    assert all(part.training for part in module.modules())


def test_a_subclass_that_adds_to_the_model_is_sampled_as_it_is_written():
    class Extended(BayesianNetwork):
        def __call__(self, x, y=None):
            pyro.sample("extra", pyro.distributions.Normal(5.0, 1.0))
            return super().__call__(x, y)

    _, samples = sample(Extended(nn.Linear(1, 1)), args=[torch.randn(20, 1), torch.randn(20)])
    assert abs(samples["extra"].mean() - 5) < SIGMAS * math.sqrt(2 / len(samples["extra"]))


def test_frozen_and_tied_parameters_get_no_site_of_their_own():
    x, y = torch.randn(6, 3), torch.randn(6)
    assert list(network_target(BayesianNetwork(frozen()), x, y).shapes) == [
        "2.weight",
        "2.bias",
        "noise_scale",
    ]
    assert "4.weight" not in network_target(BayesianNetwork(tied()), x, y).shapes


def test_the_learnt_prior_is_a_multivariate_t():
    model = BayesianNetwork(nn.Linear(4, 1, bias=False), prior_scale="learnt")
    law = pyro.poutine.trace(model).get_trace(torch.ones(1, 4)).nodes["weight"]["fn"]
    draws, exact = law.sample((4000,)), stats.multivariate_t(shape=torch.eye(4) / 4, df=2)
    assert law.log_prob(draws[:5]).numpy() == pytest.approx(exact.logpdf(draws[:5, 0]), abs=1e-4)
    assert stats.kstest(draws.square().sum((1, 2)), stats.f(4, 2).cdf).pvalue > 1e-4


def test_a_request_that_cannot_fit_in_memory_is_refused_before_it_starts():
    kernel = BirthDeathLangevin(BayesianNetwork(nn.Linear(1000, 1)), hooks=[pytest.fail])
    with pytest.raises(ValueError, match=r"GB.*num_samples=400"):
        MCMC(kernel, 10**10, 10, disable_progbar=True).run(torch.randn(9, 1000), torch.randn(9))


def test_a_request_that_would_take_days_is_told_so_before_it_starts():
    kernel = BirthDeathLangevin(BayesianNetwork(mlp()), hooks=[pytest.fail])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match=r"days.*batch_size"):
            MCMC(kernel, 10**6, 10, disable_progbar=True).run(
                torch.randn(10**6, 3), torch.randn(10**6)
            )


def test_only_inner_matrices_are_narrowed_by_their_fan_in():
    module = nn.Sequential(nn.Linear(9, 100), nn.Linear(100, 25), nn.Linear(25, 1))
    trace = pyro.poutine.trace(BayesianNetwork(module, prior_scale=3)).get_trace(torch.ones(1, 9))
    scales = [float(trace.nodes[name]["fn"].stddev.mean()) for name in module.state_dict()]
    assert scales == pytest.approx([3, 3, 0.6, 3, 3, 3])


@pytest.mark.parametrize("case", ["gaussian", "categorical", "bernoulli", "counts", "own noise"])
def test_a_column_of_targets_means_the_same_as_a_vector(case, generator):
    build, likelihood, targets = CASES[case]
    model, x, y = BayesianNetwork(build(), likelihood), torch.randn(8, 3), targets(8)
    vector, column = (network_target(model, x, y=each) for each in (y, y.unsqueeze(1)))
    positions = vector.draw_start(2, generator)
    torch.testing.assert_close(vector(positions), column(positions))


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(1, 3))
def test_no_other_shape_of_targets_is_broadcast(shape, outputs):
    model = BayesianNetwork(nn.Linear(2, outputs))
    if shape == [6, outputs] or (shape == [6] and outputs == 1):
        assert model(torch.ones(6, 2), torch.ones(shape)).numel() == 6 * outputs
    else:
        with pytest.raises(ValueError, match="shape"):
            model(torch.ones(6, 2), torch.ones(shape))


def test_blocks_of_rows_add_up_to_the_whole(monkeypatch, generator):
    model, data = BayesianNetwork(mlp().double()), (torch.randn(23, 3), torch.randn(23))
    whole = network_target(model, *data)
    monkeypatch.setattr(target_module, "BLOCK_ELEMENTS", 800)
    blocks, positions = network_target(model, *data), whole.draw_start(2, generator)
    assert blocks.block_rows < 12
    torch.testing.assert_close(blocks(positions), whole(positions))


def test_minibatch_gradients_are_unbiased(generator):
    target = network_target(
        BayesianNetwork(mlp(), batch_size=5), torch.randn(40, 3), torch.randn(40)
    )
    positions = target.draw_start(1, generator)
    estimates = torch.cat([target.estimate(positions, generator)[1] for _ in range(400)])
    errors = (estimates.mean(0) - target(positions)[1]) / estimates.std(0) * math.sqrt(400)
    assert errors.abs().max() < 5


@pytest.mark.parametrize("block_rows", [3, 100])
def test_a_pass_of_tempered_minibatches_averages_to_the_whole_potential(block_rows, generator):
    x, y = torch.randn(40, 3), torch.randn(40)
    model = BayesianNetwork(mlp().double(), batch_size=8, temperature=0.3)
    target = network_target(model, x, y)
    target.block_rows = block_rows
    positions, estimate = target.draw_start(1, generator), target.estimates(5, generator)
    parts = zip(*(estimate(positions) for _ in range(5)), strict=True)
    whole = BayesianNetwork(model.module, temperature=0.3)
    torch.testing.assert_close(
        tuple(torch.cat(part).mean(0) for part in parts),
        pyro_potential(whole, target, positions[0], x, y),
    )


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_nuts_and_predictive_run_the_same_model(jit_compile):
    x = torch.linspace(-1, 1, 30).unsqueeze(1)
    model = pickle.loads(pickle.dumps(BayesianNetwork(nn.Linear(1, 1))))
    kernel = NUTS(model, max_tree_depth=3, jit_compile=jit_compile, ignore_jit_warnings=True)
    mcmc = MCMC(kernel, 20, 40, disable_progbar=True)
    mcmc.run(x, 2 * x + 0.2 * torch.randn(30, 1))
    assert float(mcmc.get_samples()["weight"].mean()) == pytest.approx(2, abs=0.4)
    assert Predictive(model, mcmc.get_samples())(x)["y"].shape == (20, 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "normal"}, "Choose from"),
        ({"prior_scale": 0}, "positive"),
        ({"prior_scale": math.nan}, "positive"),
        ({"prior_scale": {"0.weight": 1.0}}, "Give exactly"),
        ({"prior_scale": "learned"}, "learnt"),
        ({"temperature": 0}, "temperature"),
        ({"batch_size": 0.5}, "positive integer"),
        ({"module": mlp().requires_grad_(False)}, "no parameter"),
        ({"module": nn.Linear}, "instance"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BayesianNetwork(**{"module": mlp()} | options)


@pytest.mark.parametrize(
    ("module", "likelihood", "y", "message"),
    [
        (mlp(), "gaussian", None, "inputs and targets"),
        (mlp(), "gaussian", torch.full((6,), math.nan), "NaN"),
        (mlp(), "bernoulli", torch.arange(6) - 1, "support"),
        (mlp(3, 5), "categorical", torch.arange(6), "support"),
        (mlp(3, 5), "categorical", torch.full((6,), 0.5), "support"),
        (mlp(3, 6), "categorical", torch.eye(6)[:, :5], "shape"),
        (mlp(), "categorical", torch.zeros(6), "bernoulli"),
        (mlp(), lambda out: out, torch.zeros(6), "must return a distribution"),
        (mlp(), lambda out: Normal(out.T, 1), torch.zeros(6), "first batch axis"),
        (mlp(3, 1, nn.Softmax(0)), "gaussian", torch.zeros(6), "other rows"),
    ],
)
def test_data_that_do_not_fit_the_model_are_refused(module, likelihood, y, message):
    with torch.no_grad():  # so that the outputs owe something to the inputs, whatever the seed
        module[-1].weight.fill_(1)
    with pytest.raises((TypeError, ValueError), match=message):
        network_target(BayesianNetwork(module, likelihood), torch.randn(6, 3), y)


def test_targets_far_from_standardised_draw_a_warning():
    with pytest.warns(UserWarning, match="Standardise y"):
        network_target(BayesianNetwork(mlp()), torch.randn(6, 3), 500 + torch.randn(6))
