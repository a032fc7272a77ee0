"""Rows of data, wherever they are kept. Those of a dataset are never all in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import data as loading
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_bdl.network.inputs import Inputs, as_inputs, as_targets, count, mapped, rows_of, unpacked
from torch_bdl.target.state import private_rng

Batch = tuple[Inputs, Tensor]
"""Inputs and targets. Rows that are only to be predicted have zeros for targets."""

# Rows of a dataset that are read to learn its shapes and sizes, and to tell it from another.
SAMPLE_ROWS = 64
# The batch size for a dataset that comes without a loader.
BATCH_SIZE = 256


class Rows(ABC):
    batch_size: int | None = None  # None where all rows are at hand

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        """Yield a batch for each tensor of row numbers."""

    @abstractmethod
    def take(self, indices: Tensor) -> "Rows": ...

    @abstractmethod
    def with_targets(self, change: Callable[[Tensor], Tensor]) -> "Rows": ...

    def blocks(self, size: int) -> Iterator[Batch]:
        """Yield all rows in order, at most so many at a time."""
        size = min(size, self.batch_size or size)
        return self.batches(torch.arange(len(self), device="cpu").split(size))

    def sample(self) -> Batch:
        """Return the same rows at every call: all, if they are at hand."""
        with private_rng(0):  # for a dataset that augments its rows
            size = min(SAMPLE_ROWS, len(self) // 2 + 1)
            return next(self.batches([torch.arange(size, device="cpu") * (len(self) // size)]))

    def targets(self) -> Tensor:
        return torch.cat([y for _, y in self.blocks(len(self))])


@dataclass(frozen=True)
class TensorRows(Rows):
    x: Inputs
    y: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        return (self.take(rows).sample() for rows in indices)

    def take(self, indices: Tensor) -> "TensorRows":
        rows = indices.to(self.y.device)
        return TensorRows(*mapped(lambda part: part.index_select(0, rows), (self.x, self.y)))

    def with_targets(self, change: Callable[[Tensor], Tensor]) -> "TensorRows":
        return TensorRows(self.x, change(self.y))

    def blocks(self, size: int) -> Iterator[Batch]:
        return _pieces(self.sample(), size)

    def sample(self) -> Batch:
        return self.x, self.y


@dataclass(frozen=True)
class _Loaded(Rows):
    convert: Callable[[Any], Batch]

    def with_targets(self, change: Callable[[Tensor], Tensor]) -> Rows:
        def convert(batch: Any) -> Batch:
            x, y = self.convert(batch)
            return x, change(y)

        return replace(self, convert=convert)


@dataclass(frozen=True)
class DatasetRows(_Loaded):
    """The run's own generator chooses the rows, so that a resumed run sees the same batches."""

    dataset: Dataset[Any]
    indices: Tensor
    options: dict[str, Any]  # of the user's loader
    batch_size: int = BATCH_SIZE

    def __len__(self) -> int:
        return len(self.indices)

    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        chosen = [self.indices[rows.cpu()].tolist() for rows in indices]
        options = self.options if len(chosen) > 1 else self.options | {"num_workers": 0}
        generator = torch.Generator().manual_seed(sum(chosen[0]))  # which seeds the workers
        loader = DataLoader(self.dataset, batch_sampler=chosen, generator=generator, **options)
        return map(self.convert, loader)

    def take(self, indices: Tensor) -> Rows:
        return replace(self, indices=self.indices[indices.cpu()])


@dataclass(frozen=True)
class StreamRows(_Loaded):
    """Rows that can only be read in turn. Asked for some, it gives those that come next."""

    loader: DataLoader[Any]
    length: int
    batch_size: int = BATCH_SIZE
    _open: list[Iterator[Batch]] = field(default_factory=list, init=False)

    def __len__(self) -> int:
        return self.length

    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        if not self._open:
            self._open.append(self._forever())
        return islice(self._open[0], len(indices))

    def take(self, indices: Tensor) -> Rows:
        raise ValueError(
            "Rows cannot be held out of data that can only be read in turn, such as an "
            "IterableDataset. Pass other rows as validation=."
        )

    def blocks(self, size: int) -> Iterator[Batch]:
        return (piece for batch in self.loader for piece in _pieces(self.convert(batch), size))

    def sample(self) -> Batch:
        with private_rng(0):
            return next(self.blocks(SAMPLE_ROWS))

    def _forever(self) -> Iterator[Batch]:
        while True:
            read = False
            for batch in self.loader:
                read = True
                yield self.convert(batch)
            if not read:
                raise ValueError("The data can be read only once. Let __iter__ start them again.")


def is_dataset(data: Any) -> bool:
    """Whether it is a loader or a dataset, of torch or of Hugging Face."""
    return isinstance(data, Dataset | DataLoader) or hasattr(data, "__getitems__")


def as_rows(module: nn.Module, x: Any, y: Any = None, labelled: bool = True) -> Rows:
    """Take inputs and targets, or as `x` a dataset or a loader that has both."""
    like = next(module.parameters())

    def pair(x: Any, y: Any) -> Batch:
        x = mapped(Tensor.detach, as_inputs(x, like))
        return x, as_targets(y, x).detach() if labelled else like.new_zeros(count(x))

    def convert(batch: Any) -> Batch:
        return pair(*unpacked(batch, module, labelled))

    if not is_dataset(x):
        if labelled and y is None:
            raise TypeError("A network needs inputs and targets: x and y, or a DataLoader.")
        return TensorRows(*pair(x, y))
    if y is not None:
        raise TypeError("A dataset or a loader holds its own targets. Leave y out.")
    if type(x) is TensorDataset:  # which is in memory already
        return TensorRows(*convert(x.tensors))
    loader = x if isinstance(x, DataLoader) else DataLoader(x, BATCH_SIZE)
    rows: Rows
    if isinstance(loader.dataset, IterableDataset) or loader.batch_size is None:
        sizes = [len(convert(batch)[1]) for batch in loader]
        rows = StreamRows(convert, loader, sum(sizes), max(sizes, default=1))
    else:
        options = {key: getattr(loader, key) for key in ("collate_fn", "num_workers")}
        options["worker_init_fn"] = loader.worker_init_fn
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            whole, indices = TensorRows(*convert(loader.dataset.tensors)), _indices(loader)
            rows = whole if torch.equal(indices, torch.arange(len(whole))) else whole.take(indices)
        else:
            rows = DatasetRows(
                convert, loader.dataset, _indices(loader), options, loader.batch_size
            )
    if not len(rows):
        raise ValueError("The data have no rows. Give at least one.")
    return rows


def _indices(loader: DataLoader[Any]) -> Tensor:
    """The rows that a loader covers: in its order, or in the dataset's if it shuffles them."""
    sampler = loader.sampler
    if isinstance(sampler, loading.WeightedRandomSampler | loading.DistributedSampler):
        raise ValueError(
            f"A {type(sampler).__name__} does not show every row once, so it would give the "
            "posterior of other data. Pass the loader's dataset instead."
        )
    if isinstance(sampler, loading.RandomSampler | loading.SequentialSampler):
        return torch.arange(len(sampler.data_source), device="cpu")
    if isinstance(sampler, loading.SubsetRandomSampler):
        return torch.as_tensor(sampler.indices, device="cpu")
    return torch.tensor(list(sampler), device="cpu")


def _pieces(batch: Batch, size: int) -> Iterator[Batch]:
    """Cut it into pieces of nearly equal size: each new shape has to be traced."""
    rows = len(batch[1])
    if rows <= size:
        return iter([batch])
    size = -(-rows // -(-rows // size))
    return (rows_of(batch, slice(start, start + size)) for start in range(0, rows, size))
