"""A likelihood's own parameters: their names among the samples, and what the report says."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_bdl.network.likelihoods import Custom, Likelihood
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.prior import NOISE_SITE

PREFIX = "likelihood."
# The most parameters that the report describes.
MAX_LISTED = 6


class Shared(NamedTuple):
    """The likelihood's parameters that are registered in the module too."""

    names: dict[str, str]  # the module's name for each one that only the likelihood uses
    warnings: list[str]


def shared_with(original: nn.Module, likelihood: Likelihood, probe: OutputProbe) -> Shared:
    shared = Shared({}, [])
    if not isinstance(likelihood, Custom):
        return shared
    in_module = {id(parameter): name for name, parameter in original.named_parameters()}
    for name, parameter in zip(likelihood.starts, likelihood.parameters, strict=True):
        if (own := in_module.get(id(parameter))) not in probe.weights:
            continue
        assert own is not None
        if torch.equal(probe.run({own: 2 * probe.weights[own]}), probe.outputs):
            shared.names[name] = own
        else:
            shared.warnings.append(
                f"Both the module and the likelihood use the parameter {own}. It was sampled as "
                "two separate ones. To keep it as one, let the module return it among its outputs."
            )
    return shared


def with_own_parameters(
    samples: Mapping[str, Tensor], likelihood: Likelihood, shared: Mapping[str, str]
) -> dict[str, Tensor]:
    """Add the draws of each parameter under its name, for reading. Predictions use the noise."""
    if NOISE_SITE not in samples:
        return dict(samples)
    named = likelihood.named_parameters(samples[NOISE_SITE])
    result = dict(samples)
    for name, values in named.items():
        result.setdefault(PREFIX + name, values.clone())
        if name in shared:
            result[shared[name]] = values.to(samples[shared[name]], copy=True)
    return result


def of_own_parameters(samples: Mapping[str, Tensor], likelihood: Likelihood) -> Iterator[str]:
    named = likelihood.named_parameters(samples[NOISE_SITE]) if NOISE_SITE in samples else {}
    described = []
    for name, values in list(named.items())[:MAX_LISTED]:
        medians = values.median(0).values
        span = f"{medians.min():.3g}" + (f" to {medians.max():.3g}" if medians.numel() > 1 else "")
        described.append(f"{span} for {PREFIX}{name}")
    if described:
        yield f"The likelihood's own parameters were sampled. Medians: {', '.join(described)}."
