"""The learning rate and weight decay of chains that run AdamW, for any network and data."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.moves.adamw import adamw_cycle
from torch_bdl.moves.momentum import mean_squares, spread

if TYPE_CHECKING:
    from torch_bdl.network.target import NetworkTarget

# The base learning rate, for up to MIN_ROWS rows. With more, it falls as rows ** -POWER. That
# interpolates between the best rates on the digits and on Fashion-MNIST.
LEARNING_RATE, MIN_ROWS, POWER = 0.032, 1000, 0.7
# Below this prior sd the learning rate shrinks in proportion. That happens for a fan-in over 64,
# and for weights that are already trained.
FULL_RATE_SD = 1 / 8
# The base weight decay shrinks the weights by a factor of e in this many epochs. The best value
# changes little with the size of the data (Wang and Aitchison, 2024).
DECAY_PASSES = 30
# The largest base weight decay in one step, however large the batches.
MAX_DECAY = 0.004


class ChainSetting(NamedTuple):
    learning_rate: float  # times the base learning rate
    weight_decay: float  # times the base weight decay
    weight_noise: float  # times the root mean square of the parameter's distance from its centre


def adamw_sweep(
    ensemble: Ensemble,
    estimate: Potential,
    scales: Tensor,
    step_sizes: Tensor,
    network: "NetworkTarget",
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """Run one cycle of AdamW. Return the ensemble, and the gradient's mean squares.

    Args:
        scales: 1 / √ of those mean squares, of shape (particles, dim).
        step_sizes: The settings' learning rates, which a chain halves each time it diverges.
    """
    _, decays, noises = scales.new_tensor(network.job.chain_settings).T.unsqueeze(2)
    rows, sizes = max(len(network.rows), MIN_ROWS), network.block_sizes
    decays = decays * min(network.batch_size / (DECAY_PASSES * rows), MAX_DECAY)
    usual = LEARNING_RATE * (MIN_ROWS / rows) ** POWER
    rates = usual * step_sizes.unsqueeze(1) * (network.prior_sd / FULL_RATE_SD).clamp(max=1)
    noises = spread(noises * mean_squares(ensemble.positions - network.centre, sizes).sqrt(), sizes)
    settings = rates, decays, network.centre, noises
    return adamw_cycle(
        ensemble, estimate, scales.pow(-2), *settings, network.sweep_steps, generator
    )
