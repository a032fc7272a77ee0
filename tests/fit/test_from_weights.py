"""`Posterior.from_weights`, on what engineers bring."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader, TensorDataset

from tests.running import SIGMAS
from torch_bdl import Posterior, SamplingWarning, load_posterior

pytestmark = pytest.mark.filterwarnings("error::torch_bdl.SamplingWarning")


def line(rows=400, unit=1.0):
    x = torch.randn(rows, 2)
    return x, unit * (x[:, 0] + 0.3 * torch.randn(rows))


def slopes(*values, unit=1.0):
    return [{"weight": unit * torch.tensor([[v, 0.0]]), "bias": torch.zeros(1)} for v in values]


def labelled(rows=500):
    x = torch.randn(rows, 3)
    return x, torch.distributions.Categorical(logits=2 * x).sample()


def classifiers(count, power=1.0):
    weights = power * (2 * torch.eye(3) + 0.03 * torch.randn(count, 3, 3))
    return [{"weight": weight, "bias": torch.zeros(3)} for weight in weights]


def near_copies(module, x, count=3):
    """Return members whose weights and buffers all differ a little, and targets that they fit."""
    members = []
    for _ in range(count):
        member = copy.deepcopy(module)
        with torch.no_grad():
            for weight in member.parameters():
                weight += 0.01 * weight.requires_grad * torch.randn_like(weight)
            member.train()(x[torch.randint(len(x), (100,))])
        members.append(member.eval())
    with torch.no_grad():
        outputs = torch.stack([member(x) for member in members])
    return members, outputs, outputs.mean(0) + outputs.std() / 2 * torch.randn_like(outputs[0])


def reloaded(posterior, module, folder):
    posterior.save(folder / "members.pt")
    return load_posterior(folder / "members.pt", module)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("values", [(1.0,), (0.97, 1.0, 1.03)])
def test_the_noise_is_fitted_in_any_units(unit, values):
    posterior = Posterior.from_weights(nn.Linear(2, 1), slopes(*values, unit=unit), line(400, unit))
    sd = posterior.predict(line()[0]).stddev.mean() / unit
    assert abs(math.log(sd / 0.3)) < SIGMAS / math.sqrt(2 * 400)
    assert "not posterior draws" in str(posterior.report())


def test_each_channel_has_its_own_noise():
    x, sds = torch.randn(400, 2), torch.tensor([0.01, 1.0])
    state = {"weight": torch.eye(2), "bias": torch.zeros(2)}
    posterior = Posterior.from_weights(nn.Linear(2, 2), [state], (x, x + sds * torch.randn(400, 2)))
    assert ((posterior.predict(x).stddev / sds).log().abs() < SIGMAS / math.sqrt(2 * 400)).all()


def test_members_that_predict_half_the_true_sd_are_calibrated():
    state = {"weight": torch.tensor([[1.0, 0], [0, 0]]), "bias": torch.tensor([0, math.log(0.15)])}
    posterior = Posterior.from_weights(nn.Linear(2, 2), [state], line(200), "heteroscedastic")
    sd = posterior.predict(line()[0]).stddev.mean()
    assert abs(math.log(sd / 0.3)) < SIGMAS / math.sqrt(2 * 200)


def test_overconfident_classifiers_are_calibrated():
    posterior = Posterior.from_weights(
        nn.Linear(3, 3), classifiers(4, 2.5), labelled(), "categorical"
    )
    x, y = labelled(4000)
    # One fitted number costs a χ² variable over twice the number of validation rows.
    assert posterior.evaluate((x, y))["nll"] < F.cross_entropy(2 * x, y) + SIGMAS**2 / (2 * 500)


@pytest.mark.parametrize("bad", [0.0, -1.0, 1e6, 1e30])
@pytest.mark.parametrize("count", [1, 5])
def test_useless_members_die_even_if_they_are_the_majority(bad, count):
    members = slopes(0.99, 1.01, *(bad * (1 + k / 10) + k / 100 for k in range(count)))
    posterior = Posterior.from_weights(nn.Linear(2, 1), members, line())
    assert posterior.samples["weight"][:, 0, 0].tolist() == pytest.approx([0.99, 1.01])


def test_an_untrained_classifier_dies_and_good_ones_live():
    members = [nn.Linear(3, 3).state_dict(), *classifiers(6, 2.0)]
    members[0]["weight"].mul_(0.1)
    posterior = Posterior.from_weights(nn.Linear(3, 3), members, labelled(), "categorical")
    assert "at [0] did not help" in str(posterior.report())


def test_diverged_members_are_left_out():
    with pytest.warns(SamplingWarning, match=r"at \[0, 2\] hold NaN"):
        found = Posterior.from_weights(nn.Linear(2, 1), slopes(math.nan, 1, math.inf), line())
    assert found.samples["weight"].tolist() == [[[1.0, 0.0]]]
    with pytest.raises(ValueError, match="Every state dict"):
        Posterior.from_weights(nn.Linear(2, 1), slopes(math.nan), line())


def test_members_that_predict_nothing_are_reported():
    with pytest.warns(SamplingWarning, match="no better"):
        Posterior.from_weights(nn.Linear(2, 1), slopes(0.0), line())


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    "layer", [lambda: nn.BatchNorm1d(4), lambda: parametrizations.spectral_norm(nn.Linear(4, 4))]
)
def test_each_member_keeps_its_own_buffers(layer, frozen, tmp_path):
    module = nn.Sequential(nn.Linear(2, 4), layer(), nn.Tanh(), nn.Linear(4, 1))
    module[:2].requires_grad_(not frozen)
    members, outputs, y = near_copies(module, x := torch.randn(300, 2))
    before = copy.deepcopy(module.state_dict())

    def law(means):  # so wide that no member dies
        return Normal(means, 5 * outputs.std())

    posterior = Posterior.from_weights(module, [m.state_dict() for m in members], (x, y), law)
    torch.testing.assert_close(posterior.outputs(x), outputs)
    torch.testing.assert_close(module.state_dict(), before)
    torch.testing.assert_close(posterior.as_module()(x)[0], outputs.mean(0))
    posterior.save(tmp_path / "members.pt")
    loaded = load_posterior(tmp_path / "members.pt", module, law)
    torch.testing.assert_close(loaded.outputs(x), outputs)
    (gradient,) = torch.autograd.grad(loaded.predict(x.requires_grad_()).mean.sum(), x)
    assert gradient.any()


@pytest.mark.parametrize("brought", ["trainable", "all", "all, for a fresh module", "unmarked"])
def test_a_frozen_body_is_held_once(brought, tmp_path):
    def build():
        return nn.Sequential(nn.Linear(2, 8).requires_grad_(False), nn.Tanh(), nn.Linear(8, 1))

    members, _, y = near_copies(module := build(), x := torch.randn(300, 2))
    states = [member.state_dict() for member in members]
    if brought == "trainable":
        states = [{key: state[key] for key in ("2.weight", "2.bias")} for state in states]
    elif brought != "all":
        module = build().requires_grad_(brought == "unmarked")
    posterior = Posterior.from_weights(module, states, (x, y))
    assert set(posterior.samples) == {"2.weight", "2.bias", "noise_scale"}
    heads = posterior.samples["2.weight"].mean(0), posterior.samples["2.bias"].mean(0)
    expected = F.linear(members[0][:2](x), *heads)[:, 0]
    twice = reloaded(reloaded(posterior, module, tmp_path), module, tmp_path)
    for each in (posterior, twice, pickle.loads(pickle.dumps(posterior))):
        torch.testing.assert_close(each.predict(x).mean, expected)


@pytest.mark.parametrize("prefix", ["", "module.", "_orig_mod.", "_orig_mod.module.", "model."])
@pytest.mark.parametrize("wrap", [lambda module: module, nn.DataParallel])
def test_wrappers_prefixes_are_ignored(prefix, wrap):
    states = [{prefix + key: value for key, value in each.items()} for each in slopes(1.0)]
    x, y = line()
    loader = DataLoader(TensorDataset(x, y), 64, shuffle=True)
    posterior = Posterior.from_weights(wrap(nn.Linear(2, 1)), states, loader)
    torch.testing.assert_close(posterior.as_module()(x)[0], x[:, 0])


def test_live_state_dicts_are_copied_as_they_come_or_else_reported():
    module = nn.Linear(2, 1)

    def snapshots():
        for state in slopes(0.99, 1.0, 1.01):
            module.load_state_dict(state)
            yield module.state_dict()

    posterior = Posterior.from_weights(module, snapshots(), line())
    assert posterior.samples["weight"][:, 0, 0].tolist() == pytest.approx([0.99, 1.0, 1.01])
    with pytest.warns(SamplingWarning, match="deepcopy"):
        Posterior.from_weights(module, list(snapshots()), line())


def test_no_validation_row_is_saved(tmp_path):
    x, module = torch.randn(50, 1), nn.Linear(1, 1, bias=False)
    data = x, x + 0.1 * torch.randn(50, 1)
    Posterior.from_weights(module, [{"weight": torch.ones(1, 1)}], data).save(tmp_path / "one.pt")
    assert not torch.isin(torch.load(tmp_path / "one.pt")["check"]["inputs"], x).any()


def test_a_generator_may_train_the_members():
    (x, y), module = line(), nn.Linear(2, 1)

    def snapshots():
        optimiser = torch.optim.SGD(module.parameters(), 0.2)
        for _ in range(12):
            optimiser.zero_grad()
            F.mse_loss(module(x)[:, 0], y).backward()
            optimiser.step()
            yield module.state_dict()

    assert Posterior.from_weights(module, snapshots(), line()).report().held_out["rmse"] < 0.4


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (slopes(1.0)[0], "list of state dicts"),
        ([], "empty"),
        ([nn.Linear(2, 1)], r"state_dict\(\)"),
        ([{"state_dict": slopes(1.0)[0], "epoch": 3}], "checkpoint"),
        ([{"weight": torch.ones(1, 2)}], "lacks 'bias'"),
        ([nn.Linear(3, 1).state_dict()], "shape"),
    ],
)
def test_state_dicts_that_do_not_fit_are_refused(states, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Posterior.from_weights(nn.Linear(2, 1), states, line())


@pytest.mark.parametrize(("shift", "scale"), [(50.0, 10.0), (0.0, 10.0), (3.0, 1.0), (0.0, 0.1)])
def test_targets_in_other_units_are_noticed(shift, scale):
    x, y = line()
    with pytest.warns(SamplingWarning) as caught:
        Posterior.from_weights(nn.Linear(2, 1), slopes(0.98, 1.02), (x, shift + scale * y))
    assert any("other units" in str(each.message) for each in caught)
