"""`thin`, `evaluate`, `to` and `as_module`."""

import math
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Laplace
from torch.utils.data import DataLoader, TensorDataset

from tests.fit.zoo import ZOO, Masked, Wrapped, classes, curve, mlp
from tests.running import SIGMAS
from tests.two_devices import two_devices
from torch_bdl import Posterior, fit_network, load_posterior
from torch_bdl.network.inputs import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRAINING, VALIDATION, TESTING = slice(200), slice(200, 300), slice(300, None)
SERVER = """
import sys, torch
for path in sys.argv[1:]:
    served = torch.export.load(path + ".pt2").module()
    for x, expected in torch.load(path + ".pt"):
        torch.testing.assert_close(served(x), expected, rtol=1e-4, atol=1e-4)
assert not {"torch_bdl", "pyro"} & set(sys.modules)
"""
# Targets near 500 are rounded to 3e-5 in float32, and so are their sds.
assert_close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4)


def fit(module, data, likelihood="gaussian", effort=0.02, **options):
    return fit_network(module, data, likelihood, effort=effort, disable_progbar=True, **options)


@pytest.fixture(scope="module", params=["gaussian", "categorical"])
def fitted(request, run_seed):
    """A posterior that has not seen its held-out rows, its module, and all the rows."""
    torch.manual_seed(run_seed)
    if request.param == "gaussian":
        (x, y), module = curve(), mlp(2, 1)
        data = x, 500 + 40 * y[:, 0]
    else:
        data, module = classes(), mlp(3, 3)
    training, validation = rows_of(data, TRAINING), rows_of(data, VALIDATION)
    return fit(module, training, request.param, 0.06, validation=validation), module, data


def positions(few, whole):
    """Return where each of the thinned draws is among all the draws."""
    name = next(iter(few.samples))
    same = few.samples[name].flatten(1).unsqueeze(1) == whole.samples[name].flatten(1)
    return same.all(2).int().argmax(1)


def summary(predictive):
    if isinstance(predictive, torch.distributions.Bernoulli):
        return nn.functional.logsigmoid(torch.stack([-predictive.logits, predictive.logits], -1))
    if isinstance(predictive, Categorical):
        return predictive.logits
    return predictive.mean, predictive.stddev


def of_members(module, data, likelihood="gaussian"):
    """Return a posterior of small changes to the module's trainable weights, without a fit."""
    trainable = {name for name, weight in module.named_parameters() if weight.requires_grad}
    states = [
        {
            name: value + 1e-3 * torch.randn_like(value) if name in trainable else value
            for name, value in module.state_dict().items()
        }
        for _ in range(3)
    ]
    return Posterior.from_weights(module, states, data, likelihood)


def test_evaluate_gives_the_reports_scores_on_any_rows(fitted):
    posterior, _, data = fitted
    for each in (posterior, posterior.thin(5)):
        assert each.evaluate(rows_of(data, VALIDATION)) == pytest.approx(
            each.report().held_out, abs=1e-4
        )
    x, y = rows_of(data, TESTING)
    scores = posterior.evaluate(DataLoader(TensorDataset(x, y), 64, shuffle=True))
    assert scores["rows"] == len(y)
    assert scores["nll"] == pytest.approx(-float(posterior.predict(x).log_prob(y).mean()), abs=1e-4)


@pytest.mark.parametrize("loaded", [False, True])
def test_thinning_takes_every_chain_loses_little_and_saves_small(fitted, loaded, tmp_path):
    posterior, module, data = fitted
    posterior.save(whole := tmp_path / "whole.pt")
    x, y = rows_of(data, TESTING)
    before, state = posterior.predict(x).log_prob(y), torch.get_rng_state()
    few = (load_posterior(whole, module) if loaded else posterior).thin(8)
    assert torch.equal(state, torch.get_rng_state())
    assert sorted((positions(few, posterior) % 8).tolist()) == list(range(8))
    assert torch.equal(posterior.predict(x).log_prob(y), before)
    losses = before - few.predict(x).log_prob(y)
    assert losses.mean() < 0.015 + SIGMAS * losses.std() / math.sqrt(len(y))
    assert ("No held-out rows" in str(few.report())) == loaded

    few.save(small := tmp_path / "small.pt")
    assert small.stat().st_size < whole.stat().st_size / 3
    assert_close(summary(load_posterior(small, module).predict(x)), summary(few.predict(x)))


def test_any_number_of_draws_can_be_kept(fitted):
    posterior = fitted[0]
    total = len(posterior.samples["0.bias"])
    for source in (posterior, pickle.loads(pickle.dumps(posterior))):
        for count in (1, 3, 13, total - 1, total):
            assert len(source.thin(count).samples["0.bias"]) == count
    assert len(posterior.thin(16).thin(2).samples["0.bias"]) == 2
    for count in (0, total + 1, 2.0, True):
        with pytest.raises(ValueError, match="Give an integer"):
            posterior.thin(count)


def test_the_better_draws_are_kept_and_calibrated_again():
    x = torch.randn(2000, 1)
    states = [{"weight": torch.tensor([[slope]])} for slope in (0.9, 1.0, 1.1)]
    data = x, x + 0.3 * torch.randn(2000, 1)
    posterior = Posterior.from_weights(nn.Linear(1, 1, bias=False), states, data)
    posterior.samples["noise_scale"] *= 0.5
    one = posterior.thin(1)
    assert one.samples["weight"].item() == 1.0
    # The simulated targets, a fifth of the score, hold the sd a little below the true one.
    assert 0.25 < one.predict(x).stddev.mean() < 0.32


def test_rows_that_the_draws_have_seen_neither_score_nor_calibrate_them():
    posterior = fit(mlp(2, 1), rows_of(curve(), TRAINING))
    few = posterior.thin(8)
    assert few.report().held_out == posterior.report().held_out
    posterior._held_out.task.targets.zero_()
    assert posterior.thin(8).report() == few.report()


def test_the_held_out_rows_are_not_saved(fitted, tmp_path):
    posterior, _, (x, _) = fitted
    posterior.thin(8).save(tmp_path / "fit.pt")
    for content in ((tmp_path / "fit.pt").read_bytes(), pickle.dumps(posterior)):
        assert not any(row.numpy().tobytes() in content for row in x[VALIDATION])


@pytest.mark.parametrize("folder", ["posterior1", "release_0_3"])
def test_an_older_file_thins_across_its_chains(folder, tmp_path):
    module = nn.Sequential(nn.Linear(1, 4), nn.ReLU(), nn.Linear(4, 1))
    posterior = load_posterior(FIXTURES / folder / "gaussian.pt", module)
    assert (positions(posterior.thin(16), posterior) % 8).bincount().tolist() == [2] * 8
    posterior.thin(4).save(tmp_path / "few.pt")
    few, x = load_posterior(tmp_path / "few.pt", module), torch.randn(5, 1)
    assert len(set((positions(few, posterior) % 8).tolist())) == 4
    assert_close(few.as_module()(x), summary(few.predict(x)))


def test_the_module_gives_the_predictions_for_any_number_of_rows(fitted):
    few, x = fitted[0].thin(4), fitted[2][0]
    module = few.as_module()
    for rows in (1, 4, 100):
        assert_close(module(x[:rows]), summary(few.predict(x[:rows])))
    before = summary(few.predict(x))
    assert_close(module.double()(x.double()), before, check_dtype=False)
    assert_close(summary(few.predict(x)), before)


@pytest.mark.parametrize(
    "name",
    [
        "sigmoid_classifier",
        "segmentation",
        "image_to_image",
        "embedding_with_more_padding_at_prediction",
        "embedding_with_max_norm",
        "spectral_norm",
        "old_spectral_norm",
        "old_weight_norm",
        "pruned_layer",
    ],
)
def test_the_module_keeps_the_meaning_of_the_outputs_and_the_layers_rules(name):
    use = ZOO[name]()
    few = fit(use.module, rows_of((use.x, use.y), slice(60)), use.likelihood, 0.002).thin(3)
    x = use.inputs(use.x[:7])
    assert_close(few.as_module()(x), summary(few.predict(x)))


def test_the_module_takes_several_inputs_and_ignores_train():
    x, mask = torch.randn(50, 4), torch.rand(50, 4)
    posterior = of_members(Masked(), ((x, mask), x[:, 0]))
    module, expected = posterior.as_module(), summary(posterior.predict((x, mask)))
    calls = module(x, mask), module((x, mask)), module(x, mask=mask), module({"x": x, "mask": mask})
    for found in calls:
        assert_close(found, expected)
    rows = {0: torch.export.Dim("rows")}
    shapes = {"x": rows, "mask": rows}
    exported = torch.export.export(module, (x[:3],), {"mask": mask[:3]}, dynamic_shapes=shapes)
    assert_close(exported.module()(x, mask=mask), expected)
    assert_close(pickle.loads(pickle.dumps(module))(x, mask), expected)
    posterior = of_members(mlp(4, 1, nn.Dropout()), (x, x[:, 0]))
    assert_close(posterior.as_module().train()(x), summary(posterior.predict(x)))


@pytest.mark.parametrize("sequential", [False, True])
def test_the_members_share_a_frozen_body(sequential):
    body, head = mlp(2, 50).requires_grad_(False), nn.Linear(50, 1)
    module = Wrapped(lambda self, x: self.head(self.body(x)), body=body, head=head)
    posterior = of_members(nn.Sequential(body, head) if sequential else module, data := curve())
    served, draws = posterior.as_module(), len(posterior.samples["noise_scale"])
    sizes = [sum(weight.numel() for weight in each.parameters()) for each in (served, body, head)]
    assert draws > 1
    assert sizes[0] == sizes[1] + draws * sizes[2]
    assert_close(served(data[0]), summary(posterior.predict(data[0])))


def test_a_likelihood_with_no_mean_has_no_module():
    posterior = of_members(mlp(3, 3), classes(), lambda outputs: Categorical(logits=outputs))
    with pytest.raises(TypeError, match="has none"):
        posterior.as_module()


def test_an_exported_module_runs_without_this_package(tmp_path):
    x, y = curve()
    normed = nn.Sequential(nn.Linear(2, 4).requires_grad_(False), nn.BatchNorm1d(4), mlp(4, 2))
    squeezing = Wrapped(lambda self, x: self.net(x).squeeze(), net=mlp(2, 1))
    posteriors = {
        "rescaled": fit(mlp(2, 1), (x, 500 + 40 * y), effort=0.002).thin(2),
        "categorical": of_members(normed, (x, y[:, 0] > 0), "categorical"),
        "bernoulli": of_members(squeezing, (x, y > 0), "bernoulli"),
        "heteroscedastic": of_members(mlp(2, 2), (x, y), "heteroscedastic"),
        "function": of_members(mlp(2, 1), (x, y), lambda outputs: Laplace(outputs, 1.0)),
    }
    for name, posterior in posteriors.items():
        rows = {"x": {0: torch.export.Dim("rows")}}
        program = torch.export.export(posterior.as_module(), (x[:5],), dynamic_shapes=rows)
        torch.export.save(program, tmp_path / f"{name}.pt2")
        cases = [(part, summary(posterior.predict(part))) for part in (x[:1], x[:2], x)]
        torch.save(cases, tmp_path / f"{name}.pt")
    subprocess.run([sys.executable, "-I", "-c", SERVER, *posteriors], cwd=tmp_path, check=True)


def test_a_posterior_moves_to_another_device_and_back(fitted, tmp_path):
    posterior, module, data = fitted
    x, expected = data[0], summary(posterior.thin(8).thin(4).predict(data[0]))
    with two_devices() as device:
        moved = posterior.thin(8)
        assert moved.to(device) is moved
        few = moved.thin(4)
        assert few.predict(x).sample().device == device
        assert few.as_module()(x.to(device))[0].device == device
        assert few.evaluate(data)["rows"] == len(x)
        assert posterior.predict(x).sample().is_cpu
        few.save(tmp_path / "few.pt")
        assert_close(summary(few.to("cpu").predict(x)), expected)
    load_posterior(tmp_path / "few.pt", module)
    with pytest.raises(TypeError, match="device"):
        posterior.to(torch.float64)


def test_members_from_the_cpu_join_a_module_on_another_device():
    (x, y), states = curve(), [mlp(2, 1).state_dict() for _ in range(2)]
    with two_devices() as device:
        posterior = Posterior.from_weights(mlp(2, 1).to(device), states, (x, y))
        assert posterior.thin(1).predict(x).mean.device == device
