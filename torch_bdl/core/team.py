"""Divide the gradient evaluations among the ranks of a `torch.distributed` group.

Rank 0 runs the sampler and makes every decision. It sends the particles' positions, one in each
row, and every rank evaluates a block of the rows. The other ranks receive the result at the end.
So differences in rounding cannot make the ranks disagree.
"""

import io
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

from torch_bdl.core.ensemble import Potential

Result = TypeVar("Result")

# The kinds of message: rows to evaluate, or a pickled task (see `Team.lead`), result or error.
ROWS, TASK, RESULT, ERROR = range(4)
DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


class Team:
    """The ranks (processes) of `group`, or this process alone if `group` is None."""

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        self.group, self.device = group, device or torch.device("cpu")
        self.size = 1 if group is None else distributed.get_world_size(group)
        self.rank = 0 if group is None else distributed.get_rank(group)
        self._task: tuple[Any, ...] = ()

    def lead(self, work: Callable[[], Result], prepare: Callable[..., Potential]) -> Result:
        """Run `work()` on rank 0, and return its result on every rank.

        Args:
            work: Runs the sampler, and calls `share` for its gradients.
            prepare: On the other ranks, builds the potential from the `task` passed to `share`.
        """
        if self.size == 1:
            return work()
        if self.rank:
            return self._serve(prepare)
        try:
            result = work()
        except Exception as error:
            with suppress(RuntimeError):
                self._send(ERROR, f"{type(error).__name__}: {error}")
            raise
        self._send(RESULT, result)
        return result

    def share(self, potential: Potential, positions: Tensor, *task: Any) -> tuple[Tensor, Tensor]:
        """Return `potential(positions)`, with each rank evaluating a block of the rows.

        Call it only from the `work` passed to `lead`. `task` holds the arguments from which the
        other ranks build the same potential. It is sent only when it changes.
        """
        if self.size == 1 or not len(positions):
            return potential(positions)
        if len(task) != len(self._task) or any(
            a is not b for a, b in zip(task, self._task, strict=True)
        ):
            self._send(TASK, task)
            self._task = task
        self._header(ROWS, *positions.shape, DTYPES.index(positions.dtype))
        return self._evaluate_in_blocks(potential, self._broadcast(positions.contiguous()))

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's `value`, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values = [None] * self.size
        with self._exchange():
            distributed.all_gather_object(values, value, group=self.group)
        return values

    def _serve(self, prepare: Callable[..., Potential]) -> Any:
        """On the other ranks, follow rank 0's messages until it sends a result or an error."""
        while True:
            kind, length, width, dtype = self._header(0, 0, 0, 0)
            if kind == ROWS:
                blank = torch.empty(length, width, dtype=DTYPES[dtype], device=self.device)
                self._evaluate_in_blocks(self._task[0], self._broadcast(blank))
                continue
            blank = torch.empty(length, dtype=torch.uint8, device=self.device)
            content = io.BytesIO(self._broadcast(blank).cpu().numpy().tobytes())
            message = _Unpickler(content, self.device).load()
            if kind == RESULT:
                return message
            if kind == ERROR:
                raise RuntimeError(f"The first rank of process_group failed with {message}")
            self._task = (prepare(*message),)

    def _evaluate_in_blocks(self, potential: Potential, positions: Tensor) -> tuple[Tensor, Tensor]:
        count, block = len(positions), -(-len(positions) // self.size)
        # Blocks must have equal sizes, so pad with copies of the last row and drop their results.
        mine = torch.arange(self.rank * block, (self.rank + 1) * block, device=positions.device)
        packed = positions.new_zeros(block, 1 + positions.shape[1])
        blocks = [torch.empty_like(packed) for _ in range(self.size)]
        try:
            packed[:, 0], packed[:, 1:] = potential(positions[mine.clamp(max=count - 1)])
        finally:  # Rank 0 must join even after an error, or the other ranks would wait forever.
            if not self.rank:
                self._all_gather(blocks, packed)
        if self.rank:
            self._all_gather(blocks, packed)
        whole = torch.cat(blocks)[:count]
        return whole[:, 0].contiguous(), whole[:, 1:].contiguous()

    def _send(self, kind: int, message: Any) -> None:
        _Pickler(content := io.BytesIO()).dump(message)
        packed = torch.frombuffer(bytearray(content.getvalue()), dtype=torch.uint8)
        self._header(kind, len(packed), 0, 0)
        self._broadcast(packed.to(self.device))

    def _header(self, *numbers: int) -> list[int]:
        """Return rank 0's (kind, length, width, dtype index), which describe its next message."""
        return self._broadcast(torch.tensor(numbers, device=self.device)).tolist()

    def _broadcast(self, tensor: Tensor) -> Tensor:
        with self._exchange():
            distributed.broadcast(tensor, group=self.group, group_src=0)
        return tensor

    def _all_gather(self, blocks: list[Tensor], mine: Tensor) -> None:
        with self._exchange():
            distributed.all_gather(blocks, mine, group=self.group)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank of process_group. Start the "
                "job again; with checkpoint= it resumes from its last save."
            ) from error


class _Pickler(pickle.Pickler):
    """Pickles tensors as NumPy arrays, so that each rank can put them on its own device."""

    def persistent_id(self, item: Any) -> Any:
        return (item.detach().cpu().numpy(), item.is_cpu) if isinstance(item, Tensor) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, device: torch.device) -> None:
        super().__init__(file)
        self.device = device

    def persistent_load(self, stored: Any) -> Tensor:
        return torch.from_numpy(stored[0]).to("cpu" if stored[1] else self.device)
