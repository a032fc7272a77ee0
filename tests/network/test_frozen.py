import pytest
import torch
from torch import nn

from torch_bdl.network.data import TensorRows
from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.frozen import without_frozen_part


class Tailed(nn.Module):
    """A frozen body, and then whatever `tail` does."""

    def __init__(self, tail):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh()).requires_grad_(
            False
        )
        self.last = nn.Linear(4, 4).requires_grad_(False)
        self.down, self.up, self.tail = nn.Linear(4, 2), nn.Linear(2, 4), tail
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.tail(self, self.body(x) if x.sum() < 1e9 else x)


CACHED = {
    "head": lambda m, h: m.up(m.down(m.last(h)).relu()),
    "adapter": lambda m, h: m.last(h + m.up(m.down(h))),
    "in place": lambda m, h: m.last(h).add_(m.up(m.down(h))).relu_(),
    "reshaped": lambda m, h: m.up(m.down(h).view(len(h), 1, 2)[:, 0]),
}
WHOLE = {
    "branch on a weight": lambda m, h: m.up(m.down(h)) * (2 if m.down.bias[0] > 0 else 1),
    "branch on a row": lambda m, h: m.up(m.down(h)) * (2 if len(h) > 10 else 1),
}


@pytest.mark.parametrize("tail", CACHED | WHOLE)
def test_the_outputs_are_the_modules_at_any_weights(tail):
    module, rows = Tailed((CACHED | WHOLE)[tail]), TensorRows(torch.randn(150, 3), torch.zeros(150))
    network, inputs = without_frozen_part(module, free_weights(module), rows)
    assert (inputs is not rows) == (tail in CACHED)
    calls = []
    for _ in range(2):
        weights = {name: torch.randn_like(w) for name, w in free_weights(module).items()}
        expected = forward(module, weights, rows.x)
        with module.body.register_forward_hook(lambda *_: calls.append(1)):
            torch.testing.assert_close(network(weights, inputs.x), expected)
    assert bool(calls) == (tail in WHOLE)
