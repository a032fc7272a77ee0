import pytest
import torch
from torch import nn
from torch.distributions import Normal

from torch_bdl import fit_network, load_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

X = torch.linspace(-2, 2, 120).sin().view(60, 2)


def build(seed=0, width=3):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Linear(width, 1))


def saved(path, likelihood="gaussian"):
    module = build()
    module[0].requires_grad_(False)
    posterior = fit_network(
        module, (X, 50 + X[:, 0]), likelihood, effort=0.01, disable_progbar=True
    )
    posterior.save(path)
    return posterior


def test_a_saved_posterior_predicts_the_same(tmp_path):
    posterior = saved(tmp_path / "fit.pt")
    loaded = load_posterior(tmp_path / "fit.pt", build())
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["version"] == 3
    assert torch.equal(loaded.predict(X).stddev, posterior.predict(X).stddev)
    assert torch.equal(loaded.predict(X).mean, posterior.predict(X).mean)
    assert loaded.report() == posterior.report()


def test_a_likelihood_that_is_a_function_is_asked_for_again(tmp_path):
    posterior = saved(tmp_path / "fit.pt", law := lambda out: Normal(out, 1.0))
    with pytest.raises(ValueError, match="likelihood="):
        load_posterior(tmp_path / "fit.pt", build())
    loaded = load_posterior(tmp_path / "fit.pt", build(), law)
    assert torch.equal(loaded.predict(X).mean, posterior.predict(X).mean)


def test_another_module_or_file_is_refused(tmp_path):
    saved(path := tmp_path / "fit.pt")
    for module, message in ((build(seed=1), "frozen weights"), (build(width=4), "shape")):
        with pytest.raises(ValueError, match=message):
            load_posterior(path, module)
    whole = path.read_bytes()
    for write, message in (
        (lambda: torch.save(torch.load(path) | {"version": 99}, path), "Upgrade"),
        (lambda: torch.save({}, path), "no saved posterior"),
        (lambda: path.write_bytes(whole[:-99]), "cut short"),
    ):
        write()
        with pytest.raises(ValueError, match=message):
            load_posterior(path, build())
