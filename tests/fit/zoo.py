"""Modules and data as users write them, each with the loss that they would train it by."""

import random
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

ROWS = 300
ZOO = {}


@dataclass
class Use:
    """`x` and `y` hold 2 × ROWS rows: the first half to train on, and the second to test."""

    module: nn.Module
    x: object
    y: torch.Tensor
    likelihood: str = "gaussian"
    loss: Callable = lambda outputs, y: F.mse_loss(outputs.view_as(y), y)
    data: Callable = lambda x, y: {"data": (x, y)}  # fit_network's arguments
    inputs: Callable = lambda x: x  # predict's argument


def use(function):
    ZOO[function.__name__] = function
    return function


def mlp(inputs, outputs, *last):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs), *last)


def curve(noise=0.1):
    x = torch.randn(2 * ROWS, 2)
    return x, (x[:, :1] + x[:, 1:].tanh()) / 1.2 + noise * torch.randn(2 * ROWS, 1)


def classes(count=3):
    x = torch.randn(2 * ROWS, count)
    return x, torch.distributions.Categorical(logits=4 * x).sample()


def tokens():
    """Sequences of 1 to 6 tokens, padded with 0."""
    lengths = torch.randint(1, 7, (2 * ROWS, 1))
    return torch.randint(1, 8, (2 * ROWS, 6)) * (torch.arange(6) < lengths)


class Wrapped(nn.Module):
    """A module whose `forward` is the given function of itself and the inputs."""

    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.function(self, x)


class Items(Dataset):
    def __init__(self, items):
        self.items = list(items)

    def __len__(self):
        return len(self.items)

    def __getitem__(self, row):
        return self.items[row]


class Shuffling(IterableDataset):
    def __init__(self, *columns):
        self.items, self.random = list(zip(*columns, strict=True)), random.Random(0)

    def __iter__(self):
        return iter(self.random.sample(self.items, len(self.items)))


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)

    def forward(self, x, mask=None):
        return self.layer((x if mask is None else x * mask).sum(1, keepdim=True))


# ---- What the outputs mean


@use
def softplus_ending():
    x, y = curve(0.0)
    return Use(mlp(2, 1, nn.Softplus()), x, F.softplus(3 * y) + 0.1 * torch.randn_like(y))


@use
def sigmoid_ending_for_proportions():
    x, y = curve(0.0)
    return Use(mlp(2, 1, nn.Sigmoid()), x, (2 * y).sigmoid() + 0.02 * torch.randn_like(y))


@use
def exponential_ending_for_large_targets():
    x, y = curve(0.0)
    module = Wrapped(lambda self, x: self.net(x).exp(), net=mlp(2, 1))
    return Use(module, x, 50 * (y / 2).exp() + 3 * torch.randn_like(y))


@use
def residual_forecaster():
    x, y = curve()
    module = Wrapped(lambda self, x: 3 * x[:, :1] + self.net(x), net=mlp(2, 1))
    return Use(module, x, 3 * x[:, :1] + y + 5)


@use
def module_that_restores_the_targets_units():
    x, y = curve()
    return Use(Wrapped(lambda self, x: 1000 + 100 * self.net(x), net=mlp(2, 1)), x, 1000 + 100 * y)


@use
def two_heads_in_other_units():
    x, y = curve()
    module = Wrapped(
        lambda self, x: torch.cat([self.first(x), self.second(x)], 1),
        first=mlp(2, 1),
        second=mlp(2, 1),
    )
    return Use(module, x, torch.cat([3 + 3 * y, 0.2 * y], 1))


@use
def image_to_image():
    x = torch.randn(2 * ROWS, 1, 4, 4)
    y = F.avg_pool2d(x, 3, 1, 1)
    y = torch.cat([3 * y + 2, x / 4], 1) + 0.1 * torch.randn(2 * ROWS, 2, 4, 4)
    return Use(nn.Conv2d(1, 2, 3, padding=1), x, y)


@use
def one_layer_for_every_time_step():
    x = torch.randn(2 * ROWS, 4, 1) + torch.arange(4.0).view(4, 1)
    return Use(nn.Linear(1, 1), x, 2 * x[..., 0] + 0.1 * torch.randn(2 * ROWS, 4))


@use
def sigmoid_classifier():
    x, y = classes(2)
    loss = lambda outputs, y: F.binary_cross_entropy(outputs[:, 0], y)  # noqa: E731
    return Use(mlp(2, 1, nn.Sigmoid()), x, y.float(), "bernoulli", loss)


@use
def softmax_classifier():
    loss = lambda outputs, y: F.nll_loss(outputs.log(), y)  # noqa: E731
    return Use(mlp(3, 3, nn.Softmax(1)), *classes(), "categorical", loss)


# ---- Targets and inputs


@use
def segmentation():
    x = torch.randn(2 * ROWS, 3, 2, 4)
    y = torch.distributions.Categorical(logits=4 * x.movedim(1, -1)).sample()
    return Use(nn.Conv2d(3, 3, 1), x, y, "categorical", F.cross_entropy)


@use
def one_hot_labels():
    x, y = classes()
    return Use(mlp(3, 3), x, F.one_hot(y).float(), "categorical", F.cross_entropy)


@use
def soft_binary_labels():
    x, y = curve()
    return Use(mlp(2, 1), x, (3 * y).sigmoid(), "bernoulli", F.binary_cross_entropy_with_logits)


@use
def tokens_padded_batch_by_batch():
    x = tokens()
    y = torch.where(torch.rand(x.shape) < 0.9, x % 3, (x + 1) % 3).masked_fill(x == 0, -100)

    def collate(items):
        ids, labels = zip(*items, strict=True)
        return {"ids": pad_sequence(ids, True), "labels": pad_sequence(labels, True, -100)}

    def data(x, y):
        items = sorted(
            ((a[a > 0], b[a > 0]) for a, b in zip(x, y, strict=True)), key=lambda item: len(item[0])
        )
        return {"data": DataLoader(Items(items), 16, collate_fn=collate)}

    module = nn.Sequential(nn.Embedding(8, 4, padding_idx=0), nn.Linear(4, 3))
    return Use(module, x, y, "categorical", lambda out, y: F.cross_entropy(out.mT, y), data)


@use
def table_from_get_dummies():
    x, y = curve()
    group = torch.randint(3, (2 * ROWS, 1))

    def table(x):
        frame = pd.DataFrame(x[:, :2].numpy(), columns=["a", "b"])
        return pd.get_dummies(frame.assign(group=x[:, 2:].argmax(1).numpy().astype(str)))

    return Use(
        mlp(5, 1),
        torch.cat([x, F.one_hot(group[:, 0])], 1),
        y + group,
        data=lambda x, y: {"data": (table(x), pd.Series(y[:, 0].numpy()))},
        inputs=lambda x: table(x).iloc[:, ::-1],
    )


@use
def missing_inputs_that_the_module_fills():
    x, y = curve()
    x = torch.cat([x, torch.zeros_like(y).masked_fill(y > 1, torch.nan)], 1)
    return Use(Wrapped(lambda self, x: self.net(x.nan_to_num(1.0)), net=mlp(3, 1)), x, y)


# ---- Layers with rules of their own


def bag_of_tokens(embedding, pool=lambda vectors: vectors.sum(1)):
    x = tokens()
    module = Wrapped(
        lambda self, x: self.head(pool(self.embedding(x))),
        embedding=embedding,
        head=nn.Linear(3, 1),
    )
    return Use(module, x, (x.sin() / 2).sum(1) + 0.1 * torch.randn(2 * ROWS))


@use
def embedding_with_more_padding_at_prediction():
    found = bag_of_tokens(nn.Embedding(8, 3, padding_idx=0))
    found.inputs = lambda x: F.pad(x, (0, 10))
    return found


@use
def embedding_with_max_norm():
    return bag_of_tokens(nn.Embedding(8, 3, max_norm=1.0))


def with_first_layer(change):
    module = mlp(2, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        change(module[0])
    return Use(module, *curve())


@use
def spectral_norm():
    return with_first_layer(parametrizations.spectral_norm)


@use
def old_spectral_norm():
    return with_first_layer(nn.utils.spectral_norm)


@use
def old_weight_norm():
    return with_first_layer(nn.utils.weight_norm)


@use
def pruned_layer():
    return with_first_layer(lambda layer: prune.random_unstructured(layer, "weight", 0.3))


@use
def lazy_layers():
    return Use(nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.LazyLinear(1)), *curve())


@use
def body_under_no_grad():
    def function(self, x):
        with torch.no_grad():
            features = self.body(x).tanh()
        return self.head(features)

    return Use(Wrapped(function, body=nn.Linear(2, 16), head=nn.Linear(16, 1)), *curve())


@use
def weights_clamped_in_place():
    def function(self, x):
        self.layer.weight.data.clamp_(min=0)
        return self.layer(x)

    return Use(Wrapped(function, layer=nn.Linear(2, 1)), *curve())


def in_batches(x, y):
    return {"data": DataLoader(Items(zip(x, y, strict=True)), 32, shuffle=True)}


@use
def inputs_read_with_tolist():
    module = Wrapped(lambda self, x: self.net(torch.tensor(x.tolist())), net=nn.Linear(2, 1))
    return Use(module, *curve(), data=in_batches)


@use
def packed_sequences():
    def function(self, x):
        lengths = (x != 0).sum(1)
        packed = pack_padded_sequence(x[..., None] / 4, lengths, True, enforce_sorted=False)
        return self.head(self.rnn(packed)[1][0])

    x = tokens()[:, :2].float()
    module = Wrapped(function, rnn=nn.RNN(1, 4, batch_first=True), head=nn.Linear(4, 1))
    return Use(module, x, x.sum(1) / 4 + 0.3 * torch.randn(2 * ROWS), data=in_batches)


# ---- Loaders


@use
def shuffling_streams():
    def data(x, y):
        training, validation = Shuffling(x[:193], y[:193]), Shuffling(x[193:], y[193:])
        return {"data": DataLoader(training, 32), "validation": DataLoader(validation, 32)}

    return Use(mlp(2, 1), *curve(), data=data)


@use
def augmentation_that_changes_the_targets():
    class Flipping(Items):
        def __getitem__(self, row):
            sign = random.choice([-1, 1])
            return tuple(sign * part for part in self.items[row])

    return Use(mlp(2, 1), *curve(), data=lambda x, y: {"data": Flipping(zip(x, y, strict=True))})


@use
def loader_that_transforms_its_batches():
    class Doubling(DataLoader):
        def __iter__(self):
            return ((2 * x, y) for x, y in super().__iter__())

    def data(x, y):
        halves = (TensorDataset(x[rows] / 2, y[rows]) for rows in (slice(200), slice(200, None)))
        return dict(
            zip(("data", "validation"), (Doubling(half, 50) for half in halves), strict=True)
        )

    return Use(mlp(2, 1), *curve(), data=data)


@use
def targets_first_in_each_batch():
    return Use(mlp(2, 1), *curve(), data=lambda x, y: {"data": TensorDataset(y, x), "target": 0})


@use
def optional_mask():
    x, mask = torch.randn(2 * ROWS, 4), (torch.rand(2 * ROWS, 4) < 0.5).float()
    return Use(
        Masked(),
        (x, mask),
        (x * mask).sum(1) + 0.1 * torch.randn(2 * ROWS),
        data=lambda x, y: {"data": DataLoader(TensorDataset(*x, y), 32)},
        inputs=lambda x: DataLoader(TensorDataset(*x), 32),
    )
