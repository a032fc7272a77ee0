"""Share row-wise work over the ranks of a `torch.distributed` group.

Every rank holds the whole ensemble and takes the same decisions from the same random numbers.
Only the work that needs the model's gradient is divided, and its results gathered.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor


class Team:
    """The ranks of `group`, or this process alone where it is None."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.size = 1 if group is None else distributed.get_world_size(group)
        self.rank = 0 if group is None else distributed.get_rank(group)

    def share(self, work: Callable[..., Sequence[Tensor]], *rows: Tensor) -> Sequence[Tensor]:
        """Return work(*rows), each rank doing a block of the rows, with one all-gather.

        Arguments and results have shape (rows,) or (rows, columns). The first result is floating.
        """
        if self.size == 1:
            return work(*rows)
        count = len(rows[0])
        block = -(-count // self.size)
        # Blocks must be of one size, so the last repeats a row whose results are dropped.
        mine = torch.arange(self.rank * block, (self.rank + 1) * block, device=rows[0].device)
        results = work(*(tensor[mine.clamp(max=count - 1)] for tensor in rows))
        columns = [result.reshape(block, -1).to(results[0].dtype) for result in results]
        packed = torch.cat(columns, 1)
        blocks = [torch.empty_like(packed) for _ in range(self.size)]
        with self._exchange():
            distributed.all_gather(blocks, packed, group=self.group)
        parts = torch.cat(blocks)[:count].split([column.shape[1] for column in columns], 1)
        return [
            part.reshape(count, *result.shape[1:]).to(result.dtype).contiguous()
            for part, result in zip(parts, results, strict=True)
        ]

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's `value`, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values = [None] * self.size
        with self._exchange():
            distributed.all_gather_object(values, value, group=self.group)
        return values

    def check_agreement(self, positions: Tensor) -> None:
        """Raise unless every rank holds the same particles."""
        if self.size == 1:
            return
        checksum = positions.double().sum()
        extremes = torch.stack([checksum, -checksum])
        with self._exchange():
            distributed.all_reduce(extremes, distributed.ReduceOp.MAX, group=self.group)
        if extremes.sum() != 0:
            raise RuntimeError(
                "The ranks of process_group no longer hold the same particles. Give every rank "
                "the same kind of processor, build of torch and number of threads."
            )

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank of process_group. Start the "
                "job again; with checkpoint= it resumes from its last save."
            ) from error
