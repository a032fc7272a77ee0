"""A posterior as an `nn.Module` whose forward pass is only tensor operations, for export."""

import copy
import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.fit.copying import own_copy
from torch_bdl.fit.own_buffers import restore_buffers
from torch_bdl.network.draws import one_by_one
from torch_bdl.network.forward import agree, free_weights
from torch_bdl.network.inputs import Inputs, arguments, mapped, tensors, unwrapped
from torch_bdl.network.layers import apply_layer_rules
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.target.state import validation

HALF_PRECISION = torch.float16, torch.bfloat16


class PosteriorModule(nn.Module):
    """One member for each draw, and the calibration. `Posterior.as_module` describes it."""

    noise: Tensor | None
    centre: Tensor | None
    scale: Tensor | None

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        samples: Mapping[str, Tensor],
        sharpness: float,
        units: Units | None,
    ) -> None:
        super().__init__()
        self.body, members = _split_off_body(module, _members(module, samples))
        self.members = nn.ModuleList(members)
        self.likelihood, self.sharpness = likelihood, sharpness
        # Whether the members need inputs in half precision, and whether they differentiate by them.
        self.half_precision: torch.dtype | None = None
        self.differentiates = False
        centre, scale = units or (None, None)
        buffers = {"noise": samples.get(NOISE_SITE), "centre": centre, "scale": scale}
        for name, value in buffers.items():
            self.register_buffer(name, None if value is None else value.clone())
        self.requires_grad_(False).eval()
        signature = _optional_arguments(unwrapped(module))
        if len(signature.parameters) > 1:
            # torch.export matches `dynamic_shapes` to the arguments that this signature names.
            forward: Any = partial(PosteriorModule.forward, self)
            forward.__signature__ = signature
            vars(self)["forward"] = forward

    def train(self, mode: bool = True) -> "PosteriorModule":
        """Stay in eval mode, as the draws were calibrated in it."""
        return super().train(False)

    def forward(self, x: Any = None, *more: Any, **named: Any) -> Tensor | tuple[Tensor, Tensor]:
        """Take the inputs as `predict` does, or as the arguments of the user's module."""
        if self.half_precision is not None or self.differentiates:
            x, more, named = mapped(self._prepared, (x, more, named))
        with torch.enable_grad() if self.differentiates else nullcontext():
            outputs = self._outputs(x, more, named)
        if outputs.dtype in HALF_PRECISION:
            outputs = outputs.float()
        if self.likelihood.classifies:
            mixed = self.likelihood.log_probabilities(outputs).logsumexp(0)
            return (self.sharpness * mixed).log_softmax(-1)
        # Export cannot follow a distribution's checks of its arguments.
        with validation(False) if torch.compiler.is_exporting() else nullcontext():
            return self._mean_and_sd(_Draws(outputs, self.noise, self.likelihood))

    @torch.no_grad()
    def adapt_to(self, x: Inputs) -> None:
        """Find whether the members need their inputs converted, as `predict` would convert them."""
        try:
            self._outputs(mapped(Tensor.clone, x), (), {})
        except RuntimeError as error:
            halves = [each.dtype for each in self.parameters() if each.dtype in HALF_PRECISION]
            if "does not require grad" in str(error):
                self.differentiates = True
            elif halves:
                self.half_precision = halves[0]
            else:
                raise

    def _prepared(self, part: Any) -> Any:
        if not isinstance(part, Tensor) or not part.is_floating_point():
            return part
        part = part.to(self.half_precision or part.dtype)
        if self.differentiates and not part.requires_grad:
            return part.detach().requires_grad_()
        return part

    def _outputs(self, x: Inputs, more: tuple[Any, ...], named: dict[str, Any]) -> Tensor:
        """Return the members' outputs, of shape (draws, rows, ...)."""
        if more or named:
            args, kwargs = (() if x is None else (x, *more)), named
        else:
            args, kwargs = ((x,), {}) if isinstance(x, Tensor) else arguments(self.members[0], x)
        if self.body is not None:
            features = self.body(*args, **kwargs)
            # A member may change its input in place.
            results = [member(_copied(features)) for member in self.members]
        else:
            results = [member(*args, **kwargs) for member in self.members]
        outputs = torch.stack([_logits(result) for result in results])
        # len() would fix the number of rows in an exported program.
        inputs = [x] if isinstance(x, Tensor) else tensors((*args, kwargs))
        rows = next(part for part in inputs if isinstance(part, Tensor)).shape[0]
        # A bare squeeze() in the module removes the axis of a single row.
        has_rows = outputs.dim() > 1 and outputs.shape[1] == rows
        return outputs.reshape(len(results), rows, *outputs.shape[2 if has_rows else 1 :])

    def _mean_and_sd(self, draws: "_Draws") -> tuple[Tensor, Tensor]:
        if not self.likelihood.has_units:
            predictive = self.likelihood.calibrated(draws, self.sharpness, None)
            return predictive.mean, predictive.stddev
        # The same as above, without the cost of building a mixture.
        (block,) = self.likelihood.components(draws.table, draws.noise)
        means = block.mean
        mean = means.mean(0)
        sd = (block.variance + (means - mean).square()).mean(0).sqrt() / self.sharpness
        if self.centre is None or self.scale is None:
            return mean, sd
        return self.centre + self.scale * mean, self.scale * sd


@torch.no_grad()
def check_module(module: PosteriorModule, x: Inputs, predictive: Distribution) -> None:
    """Raise unless the module's results at x are those of the posterior's `predictive`."""
    x = mapped(Tensor.clone, x)
    if module.likelihood.classifies:
        wanted: Tensor = predictive.probs  # type: ignore[attr-defined]
        found = module(x).exp()
        # A Bernoulli distribution has only the probability of class 1.
        pairs = [(found if found.dim() == wanted.dim() else found[..., 1], wanted)]
    else:
        try:
            expected = predictive.mean, predictive.stddev
        except NotImplementedError:
            expected = None
        if expected is None or expected[0].isnan().all():
            raise TypeError(
                "as_module() returns a mean and an sd, and this likelihood has none. Use "
                'predict(), or fit a likelihood by name, such as "categorical".'
            )
        pairs = list(zip(module(x), expected, strict=True))
    if not all(found.shape == wanted.shape and agree(wanted, found) for found, wanted in pairs):
        raise ValueError(
            "Copies of the module do not give the posterior's predictions. Look for state that "
            "forward() keeps between calls, or changes to its inputs in place. Or use predict()."
        )


class _Draws:
    """Outputs (draws, rows, ...) that are all at hand, in the form that a likelihood reads."""

    def __init__(self, table: Tensor, noise: Tensor | None, likelihood: Likelihood) -> None:
        self.table, self.noise, self.likelihood = table, noise, likelihood
        self.draws = len(table)

    @property
    def mixed_log_probabilities(self) -> Tensor:
        return self.likelihood.log_probabilities(self.table).logsumexp(0) - math.log(self.draws)

    def outputs(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        yield self.table, self.noise

    def mixture(self) -> Mixture:
        blocks = list(self.likelihood.components(self.table, self.noise))
        return Mixture(blocks.__iter__, self.draws)


@torch.no_grad()
def _members(module: nn.Module, samples: Mapping[str, Tensor]) -> list[nn.Module]:
    """Return a copy of the module for each draw. They share all tensors that were not sampled."""
    template = own_copy(module)
    sampled = free_weights(template)
    frozen = [weight for weight in template.parameters() if not weight.requires_grad]
    shared: dict[int, Any] = {id(part): part for part in (*frozen, *template.buffers())}
    # Plain tensors among a layer's attributes, such as a pruned weight, which a hook computes.
    for layer in template.modules():
        shared |= {id(value): value for value in vars(layer).values() if isinstance(value, Tensor)}
    members = []
    for draw in one_by_one({name: samples[name] for name in sampled}):
        member = copy.deepcopy(template, dict(shared))
        for name, value in apply_layer_rules(member, draw).items():
            member.get_parameter(name).copy_(value)
        restore_buffers(member)
        members.append(_without_wrappers(member))
    return members


def _optional_arguments(module: nn.Module) -> inspect.Signature:
    """Return the signature of `forward`, with a default for each argument, and no annotations."""
    parameters = []
    for each in inspect.signature(module.forward).parameters.values():
        is_variable = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        parameters.append(
            each.replace(default=each.empty if is_variable else None, annotation=each.empty)
        )
    return inspect.Signature(parameters)


def _without_wrappers(module: nn.Module) -> nn.Module:
    module = unwrapped(module)
    for name, child in module._modules.items():
        if child is not None:
            module._modules[name] = _without_wrappers(child)
    return module


def _split_off_body(
    module: nn.Module, members: list[nn.Module]
) -> tuple[nn.Module | None, list[nn.Module]]:
    """Split off the frozen layers at the start of a `Sequential`, so that they run only once."""
    module = unwrapped(module)
    if type(module) is not nn.Sequential or module._forward_hooks or module._forward_pre_hooks:
        return None, members
    first = next(index for index, layer in enumerate(module) if free_weights(layer))
    if not first:
        return None, members
    chains: list[Any] = members
    return chains[0][:first], [member[first:] for member in chains]


def _logits(result: Any) -> Tensor:
    if isinstance(result, Tensor):
        return result
    logits: Tensor = result["logits"] if isinstance(result, dict) else result.logits
    return logits


def _copied(features: Any) -> Any:
    return features.clone() if isinstance(features, Tensor) else features
