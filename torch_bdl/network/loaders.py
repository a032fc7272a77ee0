"""Turn the user's tensors, dataset or loader into `Rows`.

The rows are those that the user's own training loop would see. A loader is read by index only if
that gives the same rows. Any other loader is iterated.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import data as loading
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.data import (
    BATCH_SIZE,
    STORED_ELEMENTS,
    Batch,
    DatasetRows,
    Rows,
    StreamRows,
    TensorRows,
)
from torch_bdl.network.inputs import as_inputs, as_targets, count, mapped, tensors
from torch_bdl.run.caller import users_stack_level
from torch_bdl.target.fingerprint import digest
from torch_bdl.target.state import private_rng

# Warn if a stream has not ended after this many rows: it may be infinite.
LONG_STREAM_ROWS = 10**6
# A sampler that drops incomplete batches leaves out at most this share of the rows in a pass.
MAX_DROPPED_SHARE = 0.2

Convert = Callable[[Any], Batch]


def is_dataset(data: Any) -> bool:
    """Whether it is a loader or a dataset, of torch or of Hugging Face."""
    return isinstance(data, Dataset | DataLoader) or hasattr(data, "__getitems__")


def labelled_rows(module: nn.Module, x: Any, y: Any, layout: BatchLayout) -> Rows:
    """Return the rows of inputs `x` and targets `y`, or of a dataset or loader `x` with both."""
    like = next(module.parameters())

    def pair(x: Any, y: Any) -> Batch:
        x = mapped(Tensor.detach, as_inputs(layout.in_column_order(x), like))
        return x, as_targets(y, x).detach()

    if not is_dataset(x):
        if y is None:
            raise TypeError("A network needs inputs and targets: x and y, or a DataLoader.")
        return TensorRows(*pair(x, y))
    if y is not None:
        raise TypeError("A dataset or a loader holds its own targets. Leave y out.")
    loader = _as_loader(x)
    _refuse_uneven_sampling(loader)

    def convert(batch: Any) -> Batch:
        return pair(*layout.split(batch))

    rows = _by_index(loader, convert) or _stream(loader, convert)
    _refuse_repeats_by_workers(loader, len(rows))
    return rows


def unlabelled_rows(
    module: nn.Module, x: Any, layout: BatchLayout, fits_as_target: Callable[[Any, Any], bool]
) -> Rows:
    """Return the rows to predict. `fits_as_target(x, y)` says whether y could be x's targets."""
    like = next(module.parameters())

    def with_zeros(x: Any) -> Batch:
        x = as_inputs(layout.in_column_order(x), like)
        return x, like.new_zeros(count(x))

    if not is_dataset(x):
        return TensorRows(*with_zeros(x))
    # The first batch sets the layout for all. Otherwise a later batch whose mask happens to look
    # like labels would be read differently.
    layouts: list[BatchLayout] = []

    def convert(batch: Any) -> Batch:
        if not layouts:
            layouts.append(layout.for_prediction(batch, module, fits_as_target))
        return with_zeros(layouts[0].inputs_of(batch))

    loader = _as_loader(x)
    if (rows := _by_index(loader, convert)) is not None:
        return rows
    batches = _Repeatable(loader, convert)
    sizes = [len(y) for _, y in batches]
    _refuse_empty(sum(sizes))
    return StreamRows(lambda batch: batch, batches, batches.kept[0], sizes, "", max(sizes))


def dataset_rows(data: Any) -> tuple[Tensor, int]:
    """Return where each of `labelled_rows` lies in a dataset read by index, and its length."""
    loader: Any = _as_loader(data)
    indices = _indices(loader)
    assert indices is not None
    return indices, len(loader.dataset)


def first_batch(data: Any) -> Any:
    """Return a batch of a dataset or a loader, as the user's loop would get it."""
    loader = _as_loader(data)
    with private_rng(0):
        # Read by index, so that the loader's own generator does not advance.
        if (indices := _indices(loader)) is not None:
            chosen = [indices[:2].tolist()] if len(indices) else []
            loader = DataLoader(loader.dataset, batch_sampler=chosen, collate_fn=loader.collate_fn)
        batch = next(iter(loader), None)
    _refuse_empty(batch is not None)
    return batch


def _as_loader(data: Any) -> DataLoader[Any]:
    return data if isinstance(data, DataLoader) else DataLoader(data, BATCH_SIZE)


def _by_index(loader: DataLoader[Any], convert: Convert) -> Rows | None:
    if (indices := _indices(loader)) is None:
        return None
    _refuse_empty(len(indices))
    if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
        whole = TensorRows(*convert(loader.dataset.tensors))
        in_order = torch.equal(indices, torch.arange(len(whole), device="cpu"))
        return whole if in_order else whole.take(indices)
    options = {key: getattr(loader, key) for key in ("collate_fn", "num_workers", "worker_init_fn")}
    batching: Any = loader.batch_sampler
    return DatasetRows(convert, loader.dataset, indices, options, batching.batch_size)


def _indices(loader: DataLoader[Any]) -> Tensor | None:
    """The rows that a loader covers: in its order, or in the dataset's if it shuffles them.

    It is None if the loader does more than fetch rows in batches of one size.
    """
    batching = loader.batch_sampler
    if (
        type(loader).__iter__ is not DataLoader.__iter__
        or isinstance(loader.dataset, IterableDataset)
        or type(batching) is not loading.BatchSampler
    ):
        return None
    sampler = batching.sampler
    if type(sampler) is loading.RandomSampler or type(sampler) is loading.SequentialSampler:
        return torch.arange(len(sampler.data_source), device="cpu")
    with private_rng(0):
        rows = sampler.indices if type(sampler) is loading.SubsetRandomSampler else list(sampler)
    try:
        indices = torch.as_tensor(rows, device="cpu")
    except (TypeError, ValueError):  # keys that are not numbers
        return None
    return indices.long() if indices.dim() == 1 else None


def _stream(loader: DataLoader[Any], convert: Convert) -> Rows:
    first, sizes, checksums, total = None, [], [], 0
    with private_rng(0):
        for batch in loader:
            first = batch if first is None else first
            x, y = convert(batch)
            sizes.append(len(y))
            checksums.append(digest(x, y))
            if total <= LONG_STREAM_ROWS < (total := total + len(y)):
                warnings.warn(
                    f"The data have not ended after {LONG_STREAM_ROWS:,} rows. A posterior needs "
                    "a finite number of rows. If the stream is infinite, make __iter__ stop "
                    "after one pass.",
                    stacklevel=users_stack_level(),
                )
    _refuse_empty(total)
    return StreamRows(convert, loader, first, sizes, digest(checksums), max(sizes))


class _Repeatable:
    """A stream that gives the same batches in every pass.

    The batches are cached if they fit in memory. Otherwise the stream is read again, and checked
    against the checksums of the first pass.
    """

    def __init__(self, loader: DataLoader[Any], convert: Convert) -> None:
        self.loader, self.convert = loader, convert
        self.kept: list[Batch] = []
        self.checksums: list[str] = []
        elements = 0
        for batch in map(convert, loader):
            elements += sum(part.numel() for part in tensors(batch))
            if elements <= STORED_ELEMENTS or not self.kept:
                self.kept.append(mapped(Tensor.clone, batch))
            self.checksums.append(digest(batch))

    def __iter__(self) -> Iterator[Batch]:
        if len(self.kept) == len(self.checksums):
            yield from self.kept
            return
        batches = map(self.convert, self.loader)
        for checksum in self.checksums:
            if (batch := next(batches, None)) is None or digest(batch) != checksum:
                raise ValueError(
                    "The inputs are too large to cache, and a second pass gave other rows than "
                    "the first. Turn off shuffling and augmentation, or predict one batch at a "
                    "time."
                )
            yield batch


def _refuse_empty(rows: int) -> None:
    if not rows:
        raise ValueError("The data have no rows. Give at least one.")


def _refuse_uneven_sampling(loader: DataLoader[Any]) -> None:
    """Raise if a pass shows some rows more often than others, or only a share of them."""
    if isinstance(loader.dataset, IterableDataset):
        return
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    while type(sampler) is loading.BatchSampler:
        sampler = sampler.sampler
    if type(sampler) in (loading.RandomSampler, loading.SequentialSampler):
        return
    uneven = loading.WeightedRandomSampler | loading.DistributedSampler
    parts = [sampler, *getattr(sampler, "__dict__", {}).values()]
    culprit = next((part for part in parts if isinstance(part, uneven)), None)
    if culprit is None:
        with private_rng(0):
            first, second = (Counter(_flattened(sampler)) for _ in range(2))
        changed = (first - second).total()
        repeats = max(first.values(), default=0) > 1
        if changed <= (0 if repeats else MAX_DROPPED_SHARE * first.total()):
            return
    raise ValueError(
        f"A {type(sampler if culprit is None else culprit).__name__} does not show every row "
        "once, so it would give the posterior of other data. Pass the loader's dataset instead, "
        "and any weights to fit_network as row_weights= or class_weights=."
    )


def _flattened(indices: Any) -> Iterator[Any]:
    for item in indices:
        item = item.tolist() if hasattr(item, "tolist") else item
        yield from _flattened(item) if isinstance(item, list | range) else [repr(item)]


def _refuse_repeats_by_workers(loader: DataLoader[Any], rows: int) -> None:
    """Raise if every worker reads the whole `IterableDataset`, which would repeat the rows."""
    if not isinstance(loader.dataset, IterableDataset) or loader.num_workers < 2:
        return
    alone = 0
    # A dataset that splits its rows among the workers may fail outside a worker.
    with suppress(Exception), private_rng(0):
        batched = loader.batch_size is not None
        alone = sum(1 if batched else count(_parts(item)) for item in loader.dataset)
    if rows == alone * loader.num_workers:
        raise ValueError(
            f"Each of the {loader.num_workers} workers reads the whole IterableDataset, so every "
            "row would count that many times. Pass num_workers=0, or split the rows among the "
            "workers with torch.utils.data.get_worker_info()."
        )


def _parts(batch: Any) -> Any:
    return tuple(batch) if isinstance(batch, list) else batch
