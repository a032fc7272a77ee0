"""Apply `padding_idx`, `max_norm` and spectral norm to every draw of the weights.

In ordinary training an optimiser never moves an embedding's padding row, and side effects of
`forward` maintain spectral norm and `max_norm`. A sampler would break all three rules.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.spectral_norm import SpectralNorm

# The attribute that turns these rules off, for older draws that were made without them.
WITHOUT_RULES = "_torch_bdl_without_layer_rules"
# Squaring a Gram matrix this often is 256 power iterations, which leave an error below 0.1%.
SQUARINGS = 8

EMBEDDINGS = nn.Embedding, nn.EmbeddingBag


def apply_layer_rules(module: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the weights to run the module with. The caller undoes the changes to its layers."""
    weights = dict(weights)
    if getattr(module, WITHOUT_RULES, False):
        return weights
    for name, layer in _sampled_embeddings(module, weights):
        weights[name] = _with_padding_row(module, layer, weights[name])
        if layer.max_norm is not None:
            norms = weights[name].norm(layer.norm_type, -1, keepdim=True)
            weights[name] = weights[name] * (layer.max_norm / norms.clamp(min=layer.max_norm))
        # The sampler needs the true gradient, as a dense tensor.
        layer.max_norm, layer.sparse, layer.scale_grad_by_freq = None, False, False
        if isinstance(layer, nn.Embedding):
            layer.padding_idx = None
    for prefix, layer in module.named_modules():
        _renew_spectral_norm(layer, f"{prefix}." if prefix else "", weights)
    return weights


def with_padding_rows(module: nn.Module, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return draws {name: (draws, *shape)} that hold the module's own padding rows."""
    if getattr(module, WITHOUT_RULES, False):
        return dict(samples)
    embeddings = _sampled_embeddings(module, samples)
    fixed = {name: _with_padding_row(module, layer, samples[name]) for name, layer in embeddings}
    return {**samples, **fixed}


def _sampled_embeddings(
    module: nn.Module, weights: Mapping[str, Tensor]
) -> Iterator[tuple[str, Any]]:
    layers = [layer for layer in module.modules() if isinstance(layer, EMBEDDINGS)]
    names = {id(weight): name for name, weight in module.named_parameters()} if layers else {}
    for layer in layers:
        if (name := names.get(id(layer._parameters.get("weight")), "")) in weights:
            yield name, layer


def _with_padding_row(module: nn.Module, layer: Any, weight: Tensor) -> Tensor:
    if layer.padding_idx is None:
        return weight
    others = (part for part in module.modules() if not isinstance(part, EMBEDDINGS))
    if any(p is layer.weight for part in others for p in part.parameters(recurse=False)):
        return weight  # An output layer that shares the matrix trains that row too.
    rows = torch.arange(layer.num_embeddings, device=weight.device).unsqueeze(1)
    return torch.where(rows == layer.padding_idx, layer.weight.detach()[layer.padding_idx], weight)


def _renew_spectral_norm(layer: Any, prefix: str, weights: Mapping[str, Tensor]) -> None:
    """Recompute the singular vectors. In eval mode the layer would reuse those of older weights."""
    if isinstance(layer, nn.utils.parametrize.ParametrizationList):
        sampled = any(prefix + name in weights for name in layer._parameters)
        steps: Any = layer
        for step in steps:
            if sampled and type(step).__name__ == "_SpectralNorm" and hasattr(step, "_u"):
                step.forward = partial(_spectrally_normalised, step.dim)
    for hook in getattr(layer, "_forward_pre_hooks", {}).values():
        if isinstance(hook, SpectralNorm) and (name := f"{prefix}{hook.name}_orig") in weights:
            left, right = _top_singular_vectors(hook.reshape_weight_to_matrix(weights[name]))
            layer._buffers.update({f"{hook.name}_u": left, f"{hook.name}_v": right})


def _spectrally_normalised(axis: int, weight: Tensor) -> Tensor:
    matrix = weight.movedim(axis, 0).flatten(1)
    left, right = _top_singular_vectors(matrix)
    return weight / (left @ matrix @ right)


def _top_singular_vectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Use power iteration, which is much faster than an SVD over a batch of particles."""
    if matrix.shape[0] > matrix.shape[1]:
        right, left = _top_singular_vectors(matrix.T)
        return left, right
    matrix = matrix.detach()
    gram = matrix @ matrix.T
    for _ in range(SQUARINGS):
        gram = gram / gram.norm()
        gram = gram @ gram
    # Every column now points along the singular vector. The longest has the least rounding error.
    column = gram.gather(1, gram.diagonal().argmax().expand(len(gram), 1))[:, 0]
    left = nn.functional.normalize(column, dim=0)
    return left, nn.functional.normalize(left @ matrix, dim=0)
