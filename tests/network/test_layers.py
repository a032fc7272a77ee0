import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

from tests.fit.test_fit import fit
from torch_bdl.network.forward import forward, free_weights


def scattered(module):
    return {name: 3 * torch.randn_like(weight) for name, weight in free_weights(module).items()}


@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
@pytest.mark.parametrize("shape", [(3, 20), (20, 3), (40, 40)])
def test_spectral_norm_is_one_at_any_weights(normalise, shape):
    module = normalise(nn.Linear(*shape, bias=False))
    before = {name: value.clone() for name, value in module.state_dict().items()}
    matrix = forward(module, scattered(module), torch.eye(shape[0]))
    assert torch.linalg.matrix_norm(matrix, 2) == pytest.approx(1, abs=0.01)
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)


def test_an_embedding_keeps_its_padding_row_and_its_largest_norm():
    module = nn.Embedding(5, 4, padding_idx=2, max_norm=1.5)
    weights = scattered(module)
    before = weights["weight"].clone()
    vectors = forward(module, weights, torch.arange(5))
    assert not vectors[2].any()
    assert vectors.norm(dim=1).max() == pytest.approx(1.5)
    assert torch.equal(weights["weight"], before)
    assert (module.padding_idx, module.max_norm) == (2, 1.5)


@pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
def test_the_draws_hold_the_padding_row():
    module = nn.Sequential(nn.Embedding(4, 2, padding_idx=0), nn.Linear(2, 1))
    x = torch.randint(4, (40,))
    draws = fit(module, (x, x.float()), effort=0.01).samples["0.weight"]
    assert not draws[:, 0].any()
    assert draws[:, 1].all()
