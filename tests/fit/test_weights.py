"""Class weights, row weights and missing targets."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Gamma, MultivariateNormal
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

from torch_bdl import fit_network, load_posterior
from torch_bdl.fit.given_weights import GivenWeights
from torch_bdl.fit.prepare import Overrides, set_up
from torch_bdl.network.likelihoods import Bernoulli, Categorical, choose_likelihood

OPTIONS = {"effort": 0.05, "num_particles": 4, "disable_progbar": True}
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def prepared(module, data, likelihood, **weights):
    overrides, given = Overrides(*[None] * 6), GivenWeights(**weights)
    return set_up(module, data, None, choose_likelihood(likelihood), overrides, None, given)


def imbalanced(rows):
    """The log odds of class 1 are 1.5 x − 3."""
    x = torch.randn(rows, 1)
    return x, torch.bernoulli((1.5 * x[:, 0] - 3).sigmoid()).long()


def classifier(log_weight):
    module = nn.Linear(1, 2)
    weights = {"weight": [[0.0], [1.5]], "bias": [0.0, log_weight - 3]}
    module.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
    return module


def test_class_weights_are_those_of_torchs_losses():
    outputs, weights = torch.randn(6, 3, 4), torch.tensor([1.0, 0.0, 5.0])
    labels = torch.randint(3, (6, 4)).index_fill(0, torch.tensor(0), -100)
    likelihood = Categorical(axis=-2, class_weights=weights.tolist())
    for y in (labels, torch.randn(6, 3, 4).softmax(1)):
        found = likelihood.log_likelihood(outputs, None, likelihood.targets(y, outputs))
        torch.testing.assert_close(-found, cross_entropy(outputs, y, weights, reduction="sum"))
    logits, y = torch.randn(6, 3), torch.rand(6, 3)
    likelihood = Bernoulli(class_weights=[[1.0, weight] for weight in weights.tolist()])
    expected = binary_cross_entropy_with_logits(logits, y, pos_weight=weights, reduction="sum")
    torch.testing.assert_close(-likelihood.log_likelihood(logits, None, y), expected)


def test_class_weights_hold_in_the_draws_the_calibration_and_the_scores(tmp_path):
    data, (x, y) = imbalanced(1500), imbalanced(1000)
    posterior = fit_network(
        nn.Linear(1, 2), data, "categorical", validation=(x, y), class_weights=[1, 10], **OPTIONS
    )
    posterior.save(tmp_path / "fit.pt")
    logits = load_posterior(tmp_path / "fit.pt", nn.Linear(1, 2)).predict(x).logits
    ideal = classifier(math.log(10))(x).softmax(1)
    assert (logits.exp() - ideal).abs().mean() < 0.07  # Without the weights it is 0.27.
    weights, scores = torch.tensor([1.0, 10.0]), posterior.report().held_out
    assert scores["nll"] == pytest.approx(float(cross_entropy(logits, y, weights)), rel=1e-4)
    accuracy = (weights[y] * (logits.argmax(1) == y)).sum() / weights[y].sum()
    assert scores["accuracy"] == pytest.approx(float(accuracy), rel=1e-4)


def test_lost_class_weights_are_noticed():
    data, weighted = imbalanced(2000), classifier(math.log(10))
    assert "class_weights=" in prepared(weighted, data, "categorical").warnings[0]
    assert not prepared(weighted, data, "categorical", class_weights="balanced").warnings
    assert not prepared(classifier(0.0), data, "categorical").warnings
    untrained = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2))
    untrained[2].weight.data *= 0.1
    assert not prepared(untrained, data, "categorical").warnings
    single = nn.Linear(1, 1)
    single.load_state_dict({name: value[1:] for name, value in weighted.state_dict().items()})
    assert "class_weights=" in prepared(single, data, "bernoulli").warnings[0]


@pytest.mark.parametrize("form", ["tensors", "dataset", "shuffled subset"])
def test_row_weights_follow_their_rows(form):
    x, heavy = torch.randn(600, 1), torch.rand(600) < 0.5
    y = x[:, 0] + heavy + 0.1 * torch.randn(600)
    weights = torch.where(heavy, 900.0, 100.0)
    y[:10], weights[:10] = torch.nan, 0
    data = dataset = TensorDataset(x, y)
    if form == "dataset":
        data = Subset(dataset, range(600))
    elif form == "shuffled subset":
        data = DataLoader(dataset, 64, sampler=SubsetRandomSampler(torch.randperm(600)[:500]))
    # A close start saves time.
    module = nn.Linear(1, 1)
    module.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([0.5])})
    posterior = fit_network(
        module, data, row_weights=weights, trained=True, **OPTIONS | {"effort": 0.1}
    )
    predictive = posterior.predict(torch.zeros(1, 1))
    # Without the weights, the mean and the sd would both be 0.5.
    assert float(predictive.mean) == pytest.approx(0.9, abs=0.1)
    assert float(predictive.stddev) == pytest.approx(0.32, abs=0.1)


def test_only_the_ratios_of_row_weights_matter():
    x, weights = torch.randn(50, 1), torch.rand(50)
    first, second = (
        prepared(nn.Linear(1, 1), (x, x), "gaussian", row_weights=factor * weights).parts.whole
        for factor in (1, 1000)
    )
    torch.testing.assert_close(first.row_weights, second.row_weights)
    torch.testing.assert_close(first.row_weights.sum(), weights.sum() ** 2 / weights.square().sum())


@pytest.mark.parametrize(
    "likelihood",
    [
        "gaussian",
        "heteroscedastic",
        "student_t",
        "poisson",
        "negative_binomial",
        "bernoulli",
        lambda outputs: Gamma(2.0, outputs.exp()),
    ],
)
def test_a_missing_entry_adds_nothing_to_the_loss_or_its_gradient(likelihood):
    full = choose_likelihood(likelihood)
    outputs = torch.randn(5, 4 if likelihood == "heteroscedastic" else 2, requires_grad=True)
    noise, y = full.unit_noise(outputs), full.with_unit_noise(outputs).sample()
    observed = torch.rand(5, 2) < 0.6
    expected = full.distribution(outputs, noise).log_prob(y)[observed].sum()
    masked, y = full.changed(missing=True), y.where(observed, torch.nan)
    found = masked.log_likelihood(outputs, noise, masked.targets(y, outputs))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(masked.by_row(outputs, noise).log_prob(y).sum(), expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, outputs) for each in (found, expected)))


def test_a_fit_with_missing_entries_scores_only_the_others():
    x = torch.randn(1000, 1)
    full = torch.cat([100 + 10 * x, -x], 1) + torch.tensor([2.0, 0.1]) * torch.randn(1000, 2)
    y = full.where(torch.rand(1000, 2) < 0.6, torch.nan)
    data, validation = (x[:600], y[:600]), (x[600:], y[600:])
    with pytest.raises(ValueError, match="missing_targets=True"):
        fit_network(nn.Linear(1, 2), data)
    posterior = fit_network(
        nn.Linear(1, 2),
        data,
        validation=validation,
        missing_targets=True,
        **OPTIONS | {"effort": 0.2},
    )
    predictive, scores = posterior.predict(x[600:]), posterior.report().held_out
    assert predictive.stddev.mean(0).tolist() == pytest.approx([2.0, 0.1], rel=0.2)
    assert scores["coverage"] == pytest.approx(0.9, abs=0.06)
    labelled = ~y[600:].isnan().all(1)
    nll = -predictive.log_prob(y[600:])[labelled].mean()
    assert scores["nll"] == pytest.approx(float(nll), abs=1e-4)


@pytest.mark.parametrize(
    ("likelihood", "keywords", "message"),
    [
        ("gaussian", {"class_weights": [1, 2]}, "row_weights="),
        ("categorical", {"class_weights": [1, 2, 3]}, "2 classes"),
        ("categorical", {"class_weights": [1, -2]}, "not negative"),
        ("categorical", {"class_weights": "auto"}, "balanced"),
        ("bernoulli", {"class_weights": [3, 4]}, "pos_weight"),
        ("gaussian", {"row_weights": torch.ones(7)}, "20 rows"),
        ("gaussian", {"validation_weights": torch.ones(20)}, "needs validation="),
    ],
)
def test_bad_weights_are_refused(likelihood, keywords, message):
    data = torch.randn(20, 1), torch.eye(2).repeat(10, 1)
    with pytest.raises(ValueError, match=message):
        fit_network(nn.Linear(1, 2), data, likelihood, **keywords)


def test_a_joint_distribution_cannot_lack_part_of_a_row():
    y = torch.randn(20, 2)
    y[0, 0] = torch.nan
    with pytest.raises(ValueError, match="only some"):
        fit_network(
            nn.Linear(1, 2),
            (torch.randn(20, 1), y),
            lambda outputs: MultivariateNormal(outputs, torch.eye(2)),
            missing_targets=True,
        )
