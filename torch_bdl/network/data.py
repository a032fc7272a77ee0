"""One interface, `Rows`, to tensors, datasets and streams. A dataset is read batch by batch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_bdl.core.cached import cached_property
from torch_bdl.network.inputs import Inputs, mapped, rows_of, tensors
from torch_bdl.network.labels import IGNORED_LABEL
from torch_bdl.target.fingerprint import digest
from torch_bdl.target.state import private_rng

Batch = tuple[Inputs, Tensor]
"""Inputs and targets. Rows that are only to be predicted have zeros for targets."""
TargetChange = Callable[[Inputs, Tensor], Tensor]
"""A batch's inputs and targets -> its new targets."""

# Rows of a dataset that are read to learn its shapes and sizes.
SAMPLE_ROWS = 64
# The batch size for a dataset that comes without a loader.
BATCH_SIZE = 256
# The most tensor elements that are read from a loader into memory: 1 GB in float32.
STORED_ELEMENTS = 2**28


class Rows(ABC):
    batch_size: int | None = None  # None if all rows are in memory

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        """Yield a batch for each tensor of row numbers."""

    @abstractmethod
    def take(self, indices: Tensor) -> "Rows": ...

    @abstractmethod
    def with_targets(self, change: TargetChange) -> "Rows": ...

    @property
    def checksum(self) -> str | None:
        """A digest of every row, or None if `sample` returns them all."""
        return None

    def blocks(self, size: int) -> Iterator[Batch]:
        """Yield all rows in order, at most `size` at a time."""
        size = min(size, self.batch_size or size)
        return self.batches(torch.arange(len(self), device="cpu").split(size))

    def sample(self) -> Batch:
        """Return a fixed batch of example rows. If all rows are in memory, return them all."""
        with private_rng(0):  # for a dataset that augments its rows
            size = min(SAMPLE_ROWS, len(self) // 2 + 1)
            return next(self.batches([torch.arange(size, device="cpu") * (len(self) // size)]))

    def expected_size(self, batch: Batch) -> float:
        """The mean number of rows in batches like this one, which scales its gradient."""
        return len(batch[1])

    def in_memory(self, most_rows: int) -> "Rows":
        """Read at most `most_rows` rows once, so that every later pass sees the same ones.

        A loader may shuffle or augment its rows differently in each pass.
        """
        indices = self.evenly_spaced(most_rows)
        with private_rng(0):
            chosen = self.take(indices)
            return chosen if self.batch_size is None else _keep_in_memory(chosen.blocks(len(self)))

    def evenly_spaced(self, most_rows: int) -> Tensor:
        """Return the numbers of the rows that `in_memory` keeps."""
        step = math.ceil(len(self) / self._rows_that_fit(most_rows))
        return torch.arange(0, len(self), step, device="cpu")

    def targets(self) -> Tensor:
        """Return all the targets. Batches of labels are padded to the longest."""
        with private_rng(0):
            parts = [y for _, y in self.blocks(len(self))]
        return joined(parts, 0, 0 if parts[0].is_floating_point() else IGNORED_LABEL)

    def _rows_that_fit(self, most_rows: int) -> int:
        if self.batch_size is None:
            return most_rows
        return max(1, min(most_rows, STORED_ELEMENTS // _elements(rows_of(self.sample(), [0]))))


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

    def with_targets(self, change: TargetChange) -> "TensorRows":
        return TensorRows(self.x, change(self.x, self.y))

    def blocks(self, size: int) -> Iterator[Batch]:
        return _split_batch(self.sample(), size)

    def sample(self) -> Batch:
        return self.x, self.y

    def targets(self) -> Tensor:
        return self.y


@dataclass(frozen=True)
class _LoaderRows(Rows):
    convert: Callable[[Any], Batch]

    def with_targets(self, change: TargetChange) -> Rows:
        def convert(batch: Any) -> Batch:
            x, y = self.convert(batch)
            return x, change(x, y)

        return replace(self, convert=convert)


@dataclass(frozen=True)
class DatasetRows(_LoaderRows):
    """A dataset read by index. The run chooses the indices, so resuming gives the same batches."""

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

    @cached_property
    def checksum(self) -> str:
        """A digest of all rows, read without workers: their number changes random augmentation."""
        with private_rng(0):
            alone = replace(self, options=self.options | {"num_workers": 0})
            return digest([digest(batch) for batch in alone.blocks(len(self))])


@dataclass(frozen=True)
class StreamRows(_LoaderRows):
    """Rows that can only be iterated. `batches` ignores the indices, and gives the next batches."""

    loader: Iterable[Any]
    first_batch: Any
    sizes: Sequence[int]  # of the batches in the first pass
    first_checksum: str  # of that pass
    batch_size: int = BATCH_SIZE
    _open: list[Iterator[Batch]] = field(default_factory=list, init=False)

    def __len__(self) -> int:
        return self._length

    @cached_property
    def _length(self) -> int:
        return sum(self.sizes)

    @property
    def checksum(self) -> str:
        return self.first_checksum

    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        if not self._open:
            self._open.append(self._repeat_passes())
        return islice(self._open[0], len(indices))

    def take(self, indices: Tensor) -> Rows:
        raise ValueError(
            "Rows cannot be held out of data that can only be iterated, such as an "
            "IterableDataset or a loader with its own batches. Pass other rows as validation=."
        )

    def blocks(self, size: int) -> Iterator[Batch]:
        return (piece for batch in self._one_pass() for piece in _split_batch(batch, size))

    def sample(self) -> Batch:
        return next(_split_batch(self.convert(self.first_batch), SAMPLE_ROWS))

    def expected_size(self, batch: Batch) -> float:
        """Return the mean batch size, so that rows in a short last batch get no extra weight."""
        return len(self) / len(self.sizes)

    def in_memory(self, most_rows: int) -> Rows:
        step = math.ceil(len(self) / self._rows_that_fit(most_rows))
        with private_rng(0):
            return _keep_in_memory(islice(self._one_pass(), 0, None, step))

    def _one_pass(self) -> Iterator[Batch]:
        read = False
        for batch in self.loader:
            read = True
            yield self.convert(batch)
        if not read:
            raise ValueError(
                "The data can be read only once. Make __iter__ restart from the first row."
            )

    def _repeat_passes(self) -> Iterator[Batch]:
        while True:
            yield from self._one_pass()


def joined(parts: Sequence[Tensor], axis: int, fill: float) -> Tensor:
    """Concatenate tensors, after padding the later axes of each to the longest."""
    longest = [max(sizes) for sizes in zip(*(p.shape[axis + 1 :] for p in parts), strict=True)]

    def padded(part: Tensor) -> Tensor:
        gaps = [most - size for most, size in zip(longest, part.shape[axis + 1 :], strict=True)]
        widths = [width for gap in reversed(gaps) for width in (0, gap)]
        return torch.nn.functional.pad(part, widths, value=fill) if any(gaps) else part

    return torch.cat([padded(part) for part in parts], axis)


def _keep_in_memory(batches: Iterable[Batch]) -> Rows:
    """Join the batches, or keep them as a stream if each is padded to its own length."""
    kept = [mapped(Tensor.clone, batch) for batch in batches]  # A stream may reuse its tensors.
    columns = list(zip(*map(tensors, kept), strict=True))
    if all(len({part.shape[1:] for part in column}) == 1 for column in columns):
        wholes = map(torch.cat, columns)
        return TensorRows(*mapped(lambda _: next(wholes), kept[0]))
    sizes = [len(y) for _, y in kept]
    return StreamRows(lambda batch: batch, kept, kept[0], sizes, "", max(sizes))


def _elements(batch: Batch) -> int:
    return sum(part.numel() for part in tensors(batch))


def _split_batch(batch: Batch, size: int) -> Iterator[Batch]:
    """Split a batch into nearly equal pieces, because each new shape has to be traced."""
    rows = len(batch[1])
    if rows <= size:
        return iter([batch])
    parts = math.ceil(rows / size)
    size = math.ceil(rows / parts)
    return (rows_of(batch, slice(start, start + size)) for start in range(0, rows, size))
