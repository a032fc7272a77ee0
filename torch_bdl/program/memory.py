"""Track which recorded node each tensor holds.

Tracking is by storage (a "block"), not by tensor object, so that every alias sees a write.
"""

from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.nodes import Node, compact, leaves
from torch_bdl.program.origins import Origins
from torch_bdl.program.private import in_backward_pass, storage_id

aten = torch.ops.aten


class Memory:
    """The nodes recorded so far, and the map from tensors to them."""

    def __init__(self) -> None:
        self.paused = False  # whether every tensor counts as constant for now
        self.nodes: list[Node] = []
        self.origins = Origins()
        # Per block, the node of each view of it. The first view covers the whole block.
        self.views: dict[int, dict[tuple[Any, ...], Node]] = {}
        self.snapshots: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.alive: list[Tensor] = []  # Kept alive, or a new block could reuse a freed address.
        self.path: list[Node] = []  # After a branch, one node: whether a row takes the same path.
        # Varying arguments of the current torch call that no recorded operation has read yet.
        self.unread: dict[tuple[Any, ...], Tensor] = {}

    def input(self, example: Tensor) -> Node:
        node = Node(None, (), {}, tuple(example.shape), example.dtype, example.stride())
        self._bind(example, node)
        return node

    def varies(self, tree: Any) -> bool:
        for item in () if self.paused else leaves(tree):
            if isinstance(item, Tensor) and _memory(item) in self.views and item.numel():
                return True
        return False

    def expect_reads(self, tree: Any) -> None:
        """Note the varying tensors in `tree` as unread."""
        for item in () if self.paused else leaves(tree):
            if isinstance(item, Tensor) and (memory := _memory(item)) in self.views:
                self.unread[memory, _geometry(item)] = item

    def note_reads(self, tree: Any) -> None:
        """Mark the tensors in `tree` as read."""
        for item in leaves(tree) if self.unread else ():
            if self.unread and isinstance(item, Tensor) and item.layout == torch.strided:
                self.unread.pop((_memory(item), _geometry(item)), None)

    def read(self, item: Any) -> Any:
        """Return the node of a varying tensor, or a snapshot of a constant one."""
        if not isinstance(item, Tensor):
            return item
        views = self.views.get(_memory(item))
        if views is None or not item.numel():
            if item.layout != torch.strided:
                return item.detach()
            key = _memory(item), _geometry(item), item.dtype
            if key not in self.snapshots:
                self.snapshots[key] = item, compact(item.detach()).clone().expand(item.shape)
            return self.snapshots[key][1]
        geometry = _geometry(item)
        if geometry not in views:
            arguments = self._flat(item), (_addresses(geometry, item),)
            views[geometry] = self._add(aten.index.Tensor, arguments, {}, item)
        return views[geometry]

    def _add(self, op: Any, args: Any, kwargs: Any, result: Tensor) -> Node:
        strides = result.stride() if result.layout == torch.strided else None
        return self._append(Node(op, args, kwargs, tuple(result.shape), result.dtype, strides))

    def _append(self, node: Node) -> Node:
        node.conditions, node.backward = (*self.path, *node.conditions), in_backward_pass()
        node.origin = node.origin or self.origins.current()
        self.nodes.append(node)
        return node

    def _bind(self, tensor: Tensor, node: Node) -> None:
        if tensor.layout != torch.strided:
            self._refuse("it builds a sparse tensor from a latent value")
            return
        self.alive.append(tensor)
        known = self.views.setdefault(_memory(tensor), {}).setdefault(_geometry(tensor), node)
        if known.dtype != tensor.dtype or tensor.is_conj() or tensor.is_neg():
            self._refuse("it reinterprets a latent value's memory, as .conj() does")

    def _flat(self, tensor: Tensor) -> Node | Tensor:
        """Return the whole block of memory behind a tensor, as a vector."""
        block = tensor.detach().as_strided((_memory_size(tensor),), (1,), 0)
        if not self.varies(tensor):
            return block.clone()
        geometry, node = next(iter(self.views[_memory(tensor)].items()))
        if geometry == _geometry(block):
            return node
        arguments = torch.zeros_like(block), (_addresses(geometry, tensor),), node
        return self._add(aten.index_put.default, arguments, {}, block)

    def _write(self, tensor: Tensor, node: Node, before: Node | Tensor | None) -> None:
        """Record an in-place write of `node`. `before` is the old block, if that was constant."""
        views = {}
        if tensor.numel() < _memory_size(tensor):
            block = tensor.detach().as_strided((_memory_size(tensor),), (1,), 0)
            old = self._flat(tensor) if before is None else before
            arguments = old, (_addresses(_geometry(tensor), tensor),), node
            views[_geometry(block)] = self._add(aten.index_put.default, arguments, {}, block)
        self.views[_memory(tensor)] = views
        self._bind(tensor, node)

    def _refuse(self, obstacle: str) -> None:
        raise NotImplementedError


def _memory(tensor: Tensor) -> int:
    return storage_id(tensor) if tensor.layout == torch.strided else 0


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


def _memory_size(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _addresses(geometry: tuple[Any, ...], like: Tensor) -> Tensor:
    return torch.arange(_memory_size(like), device=like.device).as_strided(*geometry)
