"""The density of each observation given all the others, with the discrete sites summed out.

For factors f_j(z) of the discrete values z, p(y_i | the others) = Σ_z f_i m_i / Σ_z m_i, where the
message m_i is the product of all the other factors. One pass of variable elimination, and one pass
back through its steps, give every message. No factor is ever divided out, since it may be zero.

Tensors here are "packed" as Pyro packs them: `_pyro_dims` has one symbol for each axis.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from opt_einsum import contract_path
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from torch import Tensor

from torch_bdl.target.model.contraction import einsum, factors_by_plates


def held_out_log_probs(
    trace: Any, plate_depth: int, shapes: Mapping[str, torch.Size]
) -> tuple[Tensor, ...]:
    """Return log p(y_i | the others) at each site in `shapes`, from a scored, enumerated trace."""
    factors, enumerated = factors_by_plates(trace, plate_depth)
    ring = _RecordingRing()
    contract_tensor_tree(factors, enumerated, ring=ring)
    messages, results = ring.messages(), []
    for name, shape in shapes.items():
        factor = trace.nodes[name]["packed"]["log_prob"]
        plates = sorted(set(_dims(factor)) - enumerated, key=trace.symbol_to_dim.get)
        if len(plates) == factor.dim():
            result = _contracted([factor], plates)
        else:
            message = messages[factor]
            result = _contracted([factor, message], plates) - _contracted([message], plates)
        results.append(result.reshape(shape))
    return tuple(results)


class _RecordingRing(LogRing):
    """Variable elimination in log space that keeps the inputs and the result of each step."""

    def __init__(self) -> None:
        super().__init__()
        # Each step's inputs, its result, and the plates over which it took a product, if any.
        self.steps: list[tuple[list[Tensor], Tensor, list[str]]] = []

    def sumproduct(self, terms: list[Tensor], dims: set[str]) -> Tensor:
        terms, kept = list(terms), _symbols(terms) - dims
        equation = ",".join(map(_dims, terms)) + "->" + "".join(sorted(kept))
        path, _ = contract_path(equation, *(term.shape for term in terms), shapes=True)
        for indices in path:
            inputs = [terms.pop(index) for index in sorted(indices, reverse=True)]
            terms.append(_contracted(inputs, sorted(_symbols(inputs) & (kept | _symbols(terms)))))
            self.steps.append((inputs, terms[-1], []))
        return terms[0]

    def product(self, term: Tensor, ordinal: frozenset[str]) -> Tensor:
        plates = [dim for dim in _dims(term) if dim in ordinal]
        if not plates:
            return term
        total = term.sum([_dims(term).index(plate) for plate in plates])
        total = _packed(total, [dim for dim in _dims(term) if dim not in ordinal])
        self.steps.append(([term], total, plates))
        return total

    def messages(self) -> dict[Tensor, Tensor]:
        """Return each input's message, with that input's axes, up to a constant for each row."""
        messages: dict[Tensor, Tensor] = {}
        for inputs, result, plates in reversed(self.steps):
            outer = [messages[result]] if result in messages else []
            for index, term in enumerate(inputs):
                own = _sum_of_other_rows(term, plates) if plates else torch.zeros_like(term)
                others = [*inputs[:index], *inputs[index + 1 :], *outer]
                messages[term] = _contracted([_packed(own, _dims(term)), *others], _dims(term))
        return messages


def _sum_of_other_rows(term: Tensor, plates: list[str]) -> Tensor:
    """Sum over the plates, leaving each row out in turn. A subtraction would fail at -∞."""
    axes, front = [_dims(term).index(plate) for plate in plates], list(range(len(plates)))
    moved = term.movedim(axes, front)
    rows = moved.flatten(0, len(plates) - 1)
    zero = torch.zeros_like(rows[:1])
    before = torch.cat([zero, rows[:-1]]).cumsum(0)
    after = torch.cat([rows[1:], zero]).flip(0).cumsum(0).flip(0)
    return (before + after).reshape(moved.shape).movedim(front, axes)


def _contracted(terms: list[Tensor], kept: Iterable[str]) -> Tensor:
    """Multiply the factors, and sum over all axes but the `kept` ones, in log space."""
    output = "".join(kept)
    return _packed(einsum(",".join(map(_dims, terms)) + "->" + output, *terms), output)


def _packed(tensor: Tensor, dims: Iterable[str]) -> Tensor:
    vars(tensor)["_pyro_dims"] = "".join(dims)
    return tensor


def _dims(tensor: Tensor) -> str:
    return str(vars(tensor)["_pyro_dims"])


def _symbols(terms: list[Tensor]) -> set[str]:
    return set("".join(map(_dims, terms)))
