"""The tasks of the network benchmarks. Inputs and regression targets are standardised."""

import gzip
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn

# Where Debian's dataset-fashion-mnist puts it (Xiao, Rasul and Vollgraf, 2017).
FASHION = Path("/usr/share/datasets/fashion-mnist")
SMALL = ("digits", "diabetes", "breast_cancer")
UCI = ("yacht", "energy", "concrete", "airfoil")


class Case(NamedTuple):
    build: Callable[[], nn.Module]
    likelihood: str
    train: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]
    log_unit: float = 0.0  # to add to an NLL, for the target's own units


def mlp(*widths, activation=nn.ReLU):
    layers = [each for a, b in pairwise(widths) for each in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def lenet():
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)),
        nn.Flatten(),
        *mlp(400, 120, 84, 10),
    )


def case(name, split=0, folder=None):
    if name in ("fashion", "lenet"):
        build = lenet if name == "lenet" else lambda: mlp(784, 100, 10)
        return Case(build, "categorical", *fashion())
    if name in SMALL:
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        outputs = 1 if name == "diabetes" else int(y.max()) + 1
        train, test, _ = divided(x, y, split, 0.25, outputs == 1, together=name == "digits")
        likelihood = "gaussian" if outputs == 1 else "categorical"
        return Case(lambda: mlp(x.shape[1], 32, outputs), likelihood, train, test)
    table = np.loadtxt(Path(folder, f"{name.partition('_')[0]}.txt"))
    x, y = table[:, :-1], table[:, -1]
    if name.endswith("_deep"):  # as in Sommer et al. (2025)
        train, test, _ = divided(x, y, split, 0.2, True)
        return Case(lambda: mlp(x.shape[1], 16, 16, 16, 16, 2), "heteroscedastic", train, test)
    parts = divided(x, y, split, 0.1, True)
    if name.endswith("_narrow"):  # where a chain may start with a whole layer dead
        return Case(lambda: mlp(x.shape[1], 2, 2, 2, 1), "gaussian", *parts)
    return Case(lambda: mlp(x.shape[1], 16, 16, 1, activation=nn.Tanh), "gaussian", *parts)


def divided(x, y, split, test_share, regression, together=False):
    order = np.random.default_rng(split).permutation(len(x))
    test, train = np.split(order, [round(test_share * len(x))])
    x = torch.tensor((x - x[train].mean(0)) / x[train].std(None if together else 0)).float()
    unit = y[train].std() if regression else 1.0
    y = torch.tensor((y - y[train].mean()) / unit).float() if regression else torch.tensor(y)
    return (x[train], y[train]), (x[test], y[test]), float(np.log(unit))


def fashion():
    def read(name, offset):
        content = gzip.decompress((FASHION / f"{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=offset))

    parts = ("train", "t10k")
    images = [read(f"{part}-images-idx3", 16).view(-1, 784).float() for part in parts]
    labels = [read(f"{part}-labels-idx1", 8).long() for part in parts]
    mean, sd = images[0].mean(), images[0].std()
    return [((x - mean) / sd, y) for x, y in zip(images, labels, strict=True)]
