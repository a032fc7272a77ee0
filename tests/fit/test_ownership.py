"""A posterior owns its state, and notices a module or data that are not its own."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from tests.fit.test_fit import fit
from tests.fit.zoo import Items, curve, mlp
from torch_bdl import fit_network, load_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def test_later_changes_to_frozen_weights_do_not_reach_it():
    module, (x, y) = mlp(2, 1), curve()
    module[0].requires_grad_(False)
    posterior = fit(module, (x, y), effort=0.01)
    before = posterior.predict(x).mean
    module[0].weight.zero_()
    module.requires_grad_(True)
    assert torch.equal(posterior.predict(x).mean, before)


def test_threads_get_the_predictions_that_one_thread_does():
    x, y = curve()
    posterior = fit(mlp(2, 1), (x, y), effort=0.03)
    parts = x.chunk(12)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda part: posterior.predict(part).mean, parts))
    torch.testing.assert_close(found, [posterior.predict(part).mean for part in parts])


def test_the_progress_bar_does_not_change_the_draws():
    module, data = mlp(2, 1), curve()
    on, off = (
        fit_network(module, data, effort=0.01, seed=3, disable_progbar=quiet).samples
        for quiet in (False, True)
    )
    torch.testing.assert_close(on, off, rtol=0, atol=0)


def test_a_module_with_another_activation_is_refused(tmp_path):
    (x, y), path = curve(), tmp_path / "fit.pt"
    fit(module := mlp(2, 1), (x, y), effort=0.01).save(path)
    module[1] = nn.Softsign()
    with pytest.raises(ValueError, match="another activation"):
        load_posterior(path, module)
    stored = torch.load(path, weights_only=True)["check"]["inputs"]
    assert (stored.unsqueeze(1) == x).all(2).sum() < len(stored) / 2  # They are not training rows.


def test_a_checkpoint_notices_one_changed_row_of_a_dataset(tmp_path):
    (x, y), options = curve(), {"effort": 0.01, "checkpoint": tmp_path / "fit.pt"}
    data = Items(zip(x, y, strict=True))
    first = fit(mlp(2, 1), data, trained=False, validation=(x, y), **options)
    again = fit(mlp(2, 1), data, trained=False, validation=(x, y), **options)
    torch.testing.assert_close(again.samples, first.samples)
    data.items[-1] = x[-1], y[-1] + 1e-3
    with pytest.raises(ValueError, match="data"):
        fit(mlp(2, 1), data, trained=False, validation=(x, y), **options)
