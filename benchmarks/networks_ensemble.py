"""The baseline: a deep ensemble, trained by AdamW with a cosine schedule.

Its learning rate, weight decay, length, and noise or temperature are chosen on held-out rows. That
is not charged to it: afterwards it has the whole of the time that it is given, to train members.
"""

import itertools
import math
import time
from typing import NamedTuple

import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal
from torch.func import functional_call, stack_module_state, vmap

BATCH_SIZE = 128
NOISES, TEMPERATURES = torch.logspace(-3, 0, 61), torch.logspace(-0.6, 0.6, 49)


class Grid(NamedTuple):
    rates: tuple[float, ...]
    decays: tuple[float, ...]
    lengths: tuple[int, ...]  # in steps
    members: int  # that try each setting
    final_length: int | None = None  # if tuning at full length is too dear


SMALL = Grid((0.02,), (0.001, 0.01, 0.1, 0.5, 3.0), (100, 300, 1000, 8000), 4)
GRIDS = {
    "fashion": Grid((0.002, 0.004), (0.1, 0.25), (14_000,), 2),
    "lenet": Grid((0.003,), (0.05, 0.2), (3500,), 1, 9000),
}


def train(build, decays, rate, length, x, y):
    """Return a function from inputs to the outputs (members, rows, ...) of one member a decay."""
    members = [build() for _ in decays]
    forward, groups = lambda x: members[0](x).unsqueeze(0), [members[0].parameters()]
    if len(decays) > 1:  # small members are faster side by side
        weights, _ = stack_module_state(members)
        forward, groups = (
            lambda x: vmap(lambda own: functional_call(members[0], own, (x,)))(weights),
            [weights.values()],
        )
    parameters, decays = list(*groups), torch.tensor(decays)
    optimiser = torch.optim.AdamW(
        parameters, weight_decay=float(decays[0]) * (len(decays) == 1), fused=True
    )
    orders = (torch.randperm(len(x)).split(BATCH_SIZE)[:-1] for _ in itertools.count())
    for step, rows in zip(range(length), itertools.chain.from_iterable(orders), strict=False):
        now = optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / length)) / 2
        outputs = forward(x[rows])
        if y.is_floating_point():
            loss = (outputs.squeeze(-1) - y[rows]).square().sum() / 2
        else:
            loss = -outputs.log_softmax(-1)[:, torch.arange(len(rows)), y[rows]].sum()
        optimiser.zero_grad()
        (loss / len(rows)).backward()
        for weight in parameters if len(decays) > 1 else ():
            weight.detach().mul_((1 - now * decays).view(-1, *[1] * (weight.dim() - 1)))
        optimiser.step()
    return torch.no_grad()(lambda x: torch.cat([forward(block) for block in x.split(500)], 1))


def mixture(outputs, spread):
    """Mix outputs (members, rows, columns), given the noise sd or the mixture's temperature."""
    if outputs.shape[-1] > 1:
        return Categorical(logits=outputs.log_softmax(-1).logsumexp(0) / spread)
    means = outputs.squeeze(-1).T
    return MixtureSameFamily(Categorical(torch.ones_like(means)), Normal(means, spread))


def best_spread(outputs, y):
    spreads = NOISES if y.is_floating_point() else TEMPERATURES
    return min((-float(mixture(outputs, s).log_prob(y).mean()), float(s)) for s in spreads)


def deep_ensemble(name, build, x, y, seconds):
    """Return a function from inputs to the members' outputs, the spread, and what was chosen."""
    grid, order = GRIDS.get(name, SMALL), torch.randperm(len(x))
    held, kept = order.tensor_split([min(2000, len(x) // 5)])
    data, small, trials = (x[kept], y[kept]), grid is SMALL, []
    for rate, length in itertools.product(grid.rates, grid.lengths):
        decays = [decay for decay in grid.decays for _ in range(grid.members)]
        groups = [decays] if small else [[decay] for decay in decays]
        outputs = torch.cat([train(build, g, rate, length, *data)(x[held]) for g in groups])
        for decay, part in zip(grid.decays, outputs.split(grid.members), strict=True):
            trials.append((*best_spread(part, y[held]), rate, decay, length))
    _, spread, rate, decay, length = min(trials)

    # Like fit_network, it takes the held-out rows back where they are a large share.
    data, group, groups = (x, y) if small else data, [decay] * (20 if small else 1), []
    started = time.process_time()
    while time.process_time() - started < seconds and len(groups) < 25:
        groups.append(train(build, group, rate, grid.final_length or length, *data))

    def outputs(x):
        return torch.cat([each(x) for each in groups])

    spread = spread if small else best_spread(outputs(x[held]), y[held])[1]
    seconds = time.process_time() - started
    chosen = f"{len(groups) * len(group)} members in {seconds:.0f} s, rate {rate}, decay {decay}"
    return outputs, spread, f"{chosen}, {grid.final_length or length} steps"
