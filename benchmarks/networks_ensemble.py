"""The baselines: deep ensembles, trained by AdamW with a cosine schedule.

Their learning rate, weight decay, length, and noise or temperature are chosen on held-out rows.
That is not charged to them: afterwards they have all of the time that they are given.
"""

import itertools
import math
import time
from typing import NamedTuple

import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal
from torch.func import functional_call, stack_module_state, vmap

from torch_bdl.network.likelihoods.classifiers import CLASSIFIER_PRIOR_SD

BATCH_SIZE = 128
NOISES, TEMPERATURES = torch.logspace(-3, 0, 61), torch.logspace(-0.6, 0.6, 49)
# Small members train side by side, so many at a time.
GROUP, MAX_GROUPS, FOLDS = 20, 10, 5


class Grid(NamedTuple):
    rates: tuple[float, ...]
    decays: tuple[float, ...]
    lengths: tuple[int, ...]  # in steps
    members: int  # that try each setting
    final_length: int | None = None  # if tuning at full length takes too long


class Tuned(NamedTuple):
    spread: float  # the noise sd, or the mixture's temperature
    rate: float
    decay: float
    length: int


SMALL = Grid((0.02,), (0.001, 0.01, 0.1, 0.5, 3.0), (100, 300, 1000, 8000), 4)
GRIDS = {
    "fashion": Grid((0.002, 0.004), (0.1, 0.25), (14_000,), 2),
    "lenet": Grid((0.003,), (0.05, 0.2), (3500,), 1, 9000),
}


def losses(outputs, y):
    """Return each member's mean loss."""
    if y.is_floating_point():
        return (outputs.squeeze(-1) - y).square().mean(1) / 2
    return -outputs.log_softmax(-1)[:, torch.arange(len(y)), y].mean(1)


def train(members, decays, rate, length, x, y, validation=None):
    """Return a function from inputs to the outputs (members, rows, ...).

    With `validation`, each member ends at the weights that had the least loss there.
    """
    forward, parameters = lambda x: members[0](x).unsqueeze(0), list(members[0].parameters())
    if len(members) > 1:
        weights, _ = stack_module_state(members)
        parameters = list(weights.values())

        def forward(x):
            return vmap(lambda own: functional_call(members[0], own, (x,)))(weights)

    def by_member(values, like):
        return values.view(-1, *[1] * (like.dim() - 1))

    decays, best = torch.tensor(decays), [weight.detach().clone() for weight in parameters]
    least, every = torch.full_like(decays, math.inf), max(10, len(x) // BATCH_SIZE)
    optimiser = torch.optim.AdamW(
        parameters, weight_decay=float(decays[0]) * (len(members) == 1), fused=True
    )
    orders = (torch.randperm(len(x)).split(BATCH_SIZE)[:-1] for _ in itertools.count())
    for step, rows in zip(range(length), itertools.chain.from_iterable(orders), strict=False):
        now = optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / length)) / 2
        optimiser.zero_grad()
        losses(forward(x[rows]), y[rows]).sum().backward()
        for weight in parameters if len(members) > 1 else ():
            weight.detach().mul_(by_member(1 - now * decays, weight))
        optimiser.step()
        if validation is not None and (length - 1 - step) % every == 0:
            with torch.no_grad():
                loss = losses(forward(validation[0]), validation[1])
                pairs = zip(parameters, best, strict=True)
                best = [weight.where(by_member(loss < least, weight), old) for weight, old in pairs]
                least = least.minimum(loss)
    for weight, kept in zip(parameters, best, strict=True) if validation is not None else ():
        weight.detach().copy_(kept)
    return torch.no_grad()(lambda x: torch.cat([forward(block) for block in x.split(500)], 1))


def mixture(outputs, spread):
    """Mix outputs (members, rows, columns), given the noise sd or the mixture's temperature."""
    if outputs.shape[-1] > 1:
        return Categorical(logits=outputs.log_softmax(-1).logsumexp(0) / spread)
    means = outputs.squeeze(-1).T
    return MixtureSameFamily(Categorical(torch.ones_like(means)), Normal(means, spread))


def best_spread(outputs, y):
    """Return the NLL and the spread's posterior mean. A temperature has `fit_network`'s prior."""
    spreads = NOISES if y.is_floating_point() else TEMPERATURES
    scores = torch.stack([mixture(outputs, s).log_prob(y).sum() for s in spreads])
    if not y.is_floating_point():
        scores -= (spreads.log() / CLASSIFIER_PRIOR_SD).square() / 2
    return -float(scores.logsumexp(0)) / len(y), float((scores.softmax(0) @ spreads.log()).exp())


class Ensembles:
    """Each method returns a function from inputs to the members' outputs, and the spread."""

    def __init__(self, name, build, x, y):
        self.grid, self.build, self.x, self.y = GRIDS.get(name, SMALL), build, x, y
        self.small, self.order = self.grid is SMALL, torch.randperm(len(x))
        held, kept = self.order.tensor_split([min(2000, len(x) // FOLDS)])
        self.held, self.kept = (x[held], y[held]), (x[kept], y[kept])
        self.tuned = self._tune()

    def with_tuned_length(self, seconds):
        """Like `fit_network`, it takes the held-out rows back if the data are small."""
        if not self.small:
            return self._of_large(seconds, None)
        groups = self._for(seconds, lambda: self._train(GROUP, (self.x, self.y)))
        return _joined(groups), self.tuned.spread

    def with_early_stopping(self, seconds):
        """On small data a fifth of the members stop by each fold, so all rows are trained on."""
        if not self.small:
            return self._of_large(seconds, self.held)
        groups, predictions, folds = [], [], self.order.tensor_split(FOLDS)
        for held in folds:
            kept = torch.cat([fold for fold in folds if fold is not held])
            data, validation = ((self.x[rows], self.y[rows]) for rows in (kept, held))
            length = min(8000, max(1000, 3 * self.tuned.length))
            groups.append(self._train(GROUP // 2, data, validation, length))
            predictions.append(groups[-1](validation[0]))
        return _joined(groups), best_spread(torch.cat(predictions, 1), self.y[self.order])[1]

    def one_member(self):
        """Return a module that was trained on the kept rows, with early stopping."""
        module, (_, rate, decay, length) = self.build(), self.tuned
        train([module], [decay], rate, length, *self.kept, self.held)
        return module

    def _of_large(self, seconds, validation):
        outputs = _joined(self._for(seconds, lambda: self._train(1, self.kept, validation)))
        return outputs, best_spread(outputs(self.held[0]), self.held[1])[1]

    def _tune(self):
        grid, trials = self.grid, []
        for rate, length in itertools.product(grid.rates, grid.lengths):
            decays = [decay for decay in grid.decays for _ in range(grid.members)]
            outputs = _joined(
                [
                    train([self.build() for _ in group], group, rate, length, *self.kept)
                    for group in ([decays] if self.small else [[decay] for decay in decays])
                ]
            )(self.held[0])
            for decay, part in zip(grid.decays, outputs.split(grid.members), strict=True):
                nll, spread = best_spread(part, self.held[1])
                trials.append((nll, Tuned(spread, rate, decay, grid.final_length or length)))
        return min(trials)[1]

    def _train(self, count, data, validation=None, length=None):
        members, (_, rate, decay, tuned_length) = [self.build() for _ in range(count)], self.tuned
        return train(members, [decay] * count, rate, length or tuned_length, *data, validation)

    def _for(self, seconds, train_group):
        groups, started = [], time.process_time()
        while time.process_time() - started < seconds:
            groups.append(train_group())
            if self.small and len(groups) == MAX_GROUPS:
                break
        return groups


def _joined(groups):
    return lambda x: torch.cat([outputs(x) for outputs in groups])
