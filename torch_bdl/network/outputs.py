"""Find out what kind of outputs a module has, by running it with perturbed weights."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.ensemble import normal_like
from torch_bdl.network.forward import Forward
from torch_bdl.network.inputs import Inputs, count, rows_of

PROBE_ROWS = 8
# Weights are perturbed by this fraction of their size, so that a layer initialised to zero has an
# effect too.
JITTER = 0.3
# A change by this factor takes any bounded or saturating function to its limit.
LARGE = 1000.0
# The search for output layers covers this many of the module's last layers.
LAST_LAYERS = 32
# Two results are the same if they differ by less than this share of their size.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class OutputProbe:
    """Runs a module on a few rows with perturbed weights, so its initialisation does not matter."""

    network: Forward
    own_weights: Mapping[str, Tensor]
    inputs: Inputs
    finds_repeats: bool = True  # False makes `repeats_a_bias` always False

    @classmethod
    def of(cls, network: Forward, weights: Mapping[str, Tensor], x: Inputs) -> "OutputProbe":
        return cls(
            network, weights, rows_of(x, slice(None, None, math.ceil(count(x) / PROBE_ROWS)))
        )

    @cached_property
    def weights(self) -> dict[str, Tensor]:
        return self._jittered(0)

    @cached_property
    def outputs(self) -> Tensor:
        return self.run({})

    @torch.no_grad()
    def run(self, changed: Mapping[str, Tensor]) -> Tensor:
        """Return the outputs with some weights changed, or NaN if the module refuses those."""
        try:
            return self.network({**self.weights, **changed}, self.inputs)
        except (AssertionError, RuntimeError, ValueError):
            own = self.network(self.own_weights, self.inputs)
            return torch.full_like(own, torch.nan)

    @cached_property
    def layers(self) -> list[list[str]]:
        """The names of the sampled weights of each of the last layers, from the last backwards."""
        groups: dict[str, list[str]] = {}
        for name in self.weights:
            owner = name.rpartition(".")[0].partition("parametrizations.")[0].rstrip(".")
            groups.setdefault(owner, []).append(name)
        return list(groups.values())[: -LAST_LAYERS - 1 : -1]

    @cached_property
    def channel_axes(self) -> tuple[int, ...] | None:
        """The axes along which the outputs come from different weights of the last layer.

        One entry of a bias is set to NaN. If the NaN reaches a single index of an axis, that is a
        channel axis. In a layer shared across pixels or time steps it reaches every index. Axes are
        counted from the end. The result is None if there is no such axis.
        """
        for name in self._output_weights():
            poisoned = self.weights[name].clone(memory_format=torch.contiguous_format)
            poisoned.view(-1)[0] = torch.nan
            spoilt = self.run({name: poisoned}).isnan().any(0).nonzero()
            axes = tuple(
                axis
                for axis in range(1 - self.outputs.dim(), 0)
                if self.outputs.shape[axis] > 1 and len(spoilt[:, axis].unique()) == 1
            )
            if axes:
                return axes
        return None

    @cached_property
    def extremes(self) -> Tensor:
        """The outputs (trials, rows, ...) at very large weights, which show the outputs' range."""
        trials = [self.outputs, self.run(self._jittered(1))]
        for layer in self.layers:
            for factor in (LARGE, -LARGE):
                trials.append(self.run({name: factor * self.weights[name] for name in layer}))
        return torch.stack([each for each in trials if not each.isnan().any()] or trials)

    def repeats_a_bias(self) -> bool:
        """Whether a short bias is added to a row's outputs several times over."""
        for name in self._output_weights() if self.finds_repeats else ():
            if len(self.weights[name]) < self.outputs[0].numel():
                shifts = self.run({name: self.weights[name] + 1}) - self.outputs
                if ((shifts - 1).abs() < TOLERANCE).all(0).sum() > len(self.weights[name]):
                    return True
        return False

    def in_unit_interval(self) -> bool:
        """Whether the outputs lie in [0, 1] whatever the weights, and are not all 0 or 1."""
        if ((self.outputs < 0) | (self.outputs > 1)).any():
            return False
        values = self.extremes
        return bool(((values >= 0) & (values <= 1)).all() and ((values > 0) & (values < 1)).any())

    def is_never_negative(self) -> bool:
        """Whether the outputs are at least 0 whatever the weights, and are not all equal."""
        if (self.outputs < 0).any():
            return False
        return bool((self.extremes >= 0).all() and self.extremes.min() < self.extremes.max())

    def adds_up_to_one(self, axis: int) -> bool:
        """Whether the outputs add up to 1 along the axis whatever the weights."""
        return bool(((self.extremes.sum(axis) - 1).abs() < TOLERANCE).all())

    def _output_weights(self) -> Iterator[str]:
        """Yield the names of weights that may each feed one output channel, last layer first.

        These are the biases, or the last layer's matrices if it has no bias. Other matrices are
        left out, since the rows of an embedding are not outputs.
        """
        for index, layer in enumerate(self.layers):
            biases = [name for name in layer if self.weights[name].dim() == 1]
            yield from reversed(biases or layer * (index == 0))

    def _jittered(self, seed: int) -> dict[str, Tensor]:
        jittered: dict[str, Tensor] = {}
        for name, weight in self.own_weights.items():
            generator = torch.Generator(weight.device).manual_seed(seed + 2 * len(jittered))
            size = max(float(weight.detach().square().mean().sqrt()), 0.1)
            jittered[name] = weight.detach() + JITTER * size * normal_like(weight, generator)
        return jittered
