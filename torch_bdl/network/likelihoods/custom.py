"""A likelihood that the user gives as a function, and the parameters that it holds."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.core.cached import cached_property
from torch_bdl.network.inputs import mapped
from torch_bdl.network.likelihoods.base import Likelihood, Meaning
from torch_bdl.network.likelihoods.reach import (
    Function,
    called_with,
    example_targets,
    find_parameters,
)
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.run.caller import users_stack_level
from torch_bdl.target.state import private_rng, validation


class Custom(Likelihood):
    """The noise has one entry for each element of the function's parameters.

    Where it is 1, the element has the value that the user gave it. A parameter that must be
    positive is that start × noise. Any other is start + max(1, |start|) × sinh(log noise). The log
    of the noise is standard normal, so both priors have tails that let the data decide.

    Attributes:
        starts: The given value of each sampled parameter, by name.
        positive: The names of those that must be positive.
        example: Outputs for a few rows, at which the function shows its parameters.
    """

    # These are also the values for an older pickle.
    starts: Mapping[str, Tensor] = {}
    positive: Sequence[str] = ()
    example: Tensor | None = None

    def __init__(self, function: Function) -> None:
        self.function = function

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the parameters: the copy of a function may or may not hold copies of them."""
        return {key: value for key, value in vars(self).items() if key != "parameters"}

    def options(self) -> dict[str, Any]:
        options = {key: value for key, value in self.__getstate__().items() if key != "function"}
        return mapped(lambda value: value.cpu() if isinstance(value, Tensor) else value, options)

    @cached_property
    def parameters(self) -> list[Tensor]:
        """The function's own tensors, in the order of `starts`."""
        if self.example is None:
            return []
        found = find_parameters(self._checked, self.example, self.function).reached
        if set(self.starts) <= set(found):
            found = {name: found[name] for name in self.starts}
        if [each.shape for each in found.values()] != [each.shape for each in self.starts.values()]:
            raise ValueError(
                f"The fit sampled the likelihood's parameters {_described(self.starts)}, but this "
                f"likelihood has {_described(found)}. Pass one that is built like the fitted one, "
                "with requires_grad=True on those parameters."
            )
        return list(found.values())

    def noise_shape(self, outputs: Tensor) -> torch.Size | None:
        size = sum(parameter.numel() for parameter in self.parameters)
        return torch.Size([size]) if size else None

    def count_of_scales(self, noise_size: int) -> int:
        return 0

    def named_parameters(self, noise: Tensor) -> dict[str, Tensor]:
        parts = noise.split([start.numel() for start in self.starts.values()], -1)
        values = {}
        for (name, start), part in zip(self.starts.items(), parts, strict=True):
            start, part = start.to(noise), part.reshape((*noise.shape[:-1], *start.shape))
            if name in self.positive:
                values[name] = start * part
            else:
                values[name] = start + start.abs().clamp(min=1) * (part - 1 / part) / 2
        return values

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        if noise is None:
            return self._checked(outputs)
        values = list(self.named_parameters(noise).values())
        return called_with(self._checked, outputs, self.parameters, values)

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        example = probe.outputs.detach().nan_to_num()
        reached, unreached = find_parameters(self._checked, example, self.function)
        messages = []
        if unreached:
            messages.append(
                f"The likelihood's parameters {_described(unreached)} cannot be reached, so they "
                "were not fitted, and the intervals may be far off. Compute with each inside the "
                "likelihood function, without item(), detach() or TorchScript. To keep one fixed, "
                "set its requires_grad to False."
            )
        if not reached:
            return Meaning(self, (), [], messages)
        starts = {name: each.detach().clone() for name, each in reached.items()}
        positive = [name for name, each in reached.items() if self._must_be_positive(each, example)]
        likelihood = self.changed(starts=starts, positive=positive, example=example)
        return Meaning(likelihood, (), [], messages)

    def check_outputs(self, probe: OutputProbe) -> None:
        found = find_parameters(self._checked, probe.outputs.nan_to_num(), self.function)
        if fixed := found.reached | found.unreached:
            warnings.warn(
                f"BayesianNetwork does not sample the likelihood's parameters {_described(fixed)}. "
                "Use fit_network, which does, or let the module return them among its outputs. To "
                "keep one fixed, set its requires_grad to False.",
                stacklevel=users_stack_level(),
            )

    @torch.no_grad()
    def _must_be_positive(self, parameter: Tensor, outputs: Tensor) -> bool:
        """Whether it is positive, and the density is undefined if its sign is changed."""
        if not (parameter > 0).all():
            return False
        with validation(False), private_rng(0):
            y = example_targets(self._checked(outputs), outputs)
        try:
            with validation(True):
                changed = called_with(self._checked, outputs, [parameter], [-parameter])
                return bool(changed.log_prob(y).isnan().any())
        except (RuntimeError, ValueError):
            return True

    def _checked(self, outputs: Tensor) -> Distribution:
        distribution = self.function(outputs)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"likelihood returned a {type(distribution).__name__}. It must return a "
                "distribution, as `lambda outputs: Normal(outputs, 0.1)` does."
            )
        if distribution.batch_shape[:1] != outputs.shape[:1]:
            raise ValueError(
                f"likelihood turned outputs of shape {tuple(outputs.shape)} into a distribution "
                f"of batch shape {tuple(distribution.batch_shape)}. Keep the rows as the first "
                "batch axis."
            )
        return distribution


def _described(parameters: Mapping[str, Tensor]) -> str:
    listed = (f"{name} of shape {tuple(each.shape)}" for name, each in parameters.items())
    return f"[{', '.join(listed)}]"
