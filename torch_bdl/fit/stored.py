"""Read a saved posterior. docs/checkpoints.md lists its keys."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.core.threads import entry_point
from torch_bdl.fit.copying import initialise_lazy_layers, own_copy
from torch_bdl.fit.judge import FitReport
from torch_bdl.fit.own_buffers import make_parameters
from torch_bdl.fit.own_parameters import PREFIX
from torch_bdl.fit.posterior import FORMAT, VERSION, Posterior, frozen_digest
from torch_bdl.fit.same_module import ModuleCheck, passes
from torch_bdl.fit.state_dicts import BROUGHT
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.inputs import mapped
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import NAMED, Custom, Likelihood, Units, choose_likelihood
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.run.stored.disk import load_whole

REMEDY = "Pass a module that is built like the one that was fitted."
# Defaults for the keys that a file of version 1 lacks.
VERSION_1: dict[str, Any] = {
    "likelihood_options": {},
    "check": None,
    "layer_rules": False,
    "layout": {},
}


@torch.inference_mode(False)
@entry_point
def load_posterior(
    path: str | os.PathLike[str],
    module: nn.Module,
    likelihood: Callable[[Tensor], Distribution] | None = None,
) -> Posterior:
    """Load a posterior that `Posterior.save` wrote. No code in the file is run.

    Args:
        path: The file to read.
        module: A module built like the one that was fitted, with the same frozen weights. The
            posterior is put on its device. It is not modified.
        likelihood: The likelihood function, if the fit used one. A file cannot hold a function.
            The draws of its parameters are in the file, so their present values do not matter.

    Returns:
        The posterior.

    Raises:
        ValueError: If the file is not a saved posterior, or the module differs from the fitted one.

    Examples:
        >>> import tempfile, torch
        >>> from torch_bdl import fit_network
        >>> x = torch.randn(200, 2)
        >>> data = x, x[:, 0] + 0.1 * torch.randn(200)
        >>> posterior = fit_network(torch.nn.Linear(2, 1), data, effort=0.1, disable_progbar=True)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     posterior.save(f"{folder}/fit.pt")
        ...     loaded = load_posterior(f"{folder}/fit.pt", torch.nn.Linear(2, 1))
        >>> torch.equal(loaded.predict(x).mean, posterior.predict(x).mean)
        True
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module is a {type(module).__name__}. {REMEDY}")
    name = f"The posterior {str(path)!r}"
    stored = load_whole(path, name)
    if not isinstance(stored, Mapping) or stored.get("format") != FORMAT:
        raise ValueError(f"{str(path)!r} holds no saved posterior. Name a file that save() wrote.")
    if stored["version"] > VERSION:
        raise ValueError(
            f"{name} has format version {stored['version']}, newer than the {VERSION} that this "
            "torch-bdl reads. Upgrade torch-bdl."
        )
    stored = {**VERSION_1, **stored}
    if (stored["likelihood"] or likelihood) is None:
        raise ValueError(
            f"{name} was fitted with a likelihood function. Pass it again, as likelihood=."
        )

    module = own_copy(module)
    device = next(module.parameters(), torch.empty(0)).device
    samples, check = mapped(lambda value: value.to(device), stored["samples"]), None
    if stored["check"] is not None:
        check = ModuleCheck(**mapped(lambda value: value.to(device), stored["check"]))
        initialise_lazy_layers(module, check.inputs)
    make_parameters(module, samples)
    for key, parameter in module.named_parameters():
        parameter.requires_grad_(key in samples)
    setattr(module, BROUGHT, [k for k, _ in module.named_parameters() if k in stored["buffers"]])
    own = dict(module.named_parameters()) | dict(module.named_buffers())
    needed = {key: value[0] for key, value in samples.items() if not _is_of_likelihood(key, own)}
    for key, value in (needed | stored["buffers"]).items():
        if key not in own or (own[key].shape, own[key].dtype) != (value.shape, value.dtype):
            raise ValueError(
                f"{name} has {key!r} of shape {tuple(value.shape)} in {value.dtype}, and the "
                f"module does not. {REMEDY}"
            )
    with torch.no_grad():
        # Copy in the first draw too, because `apply_layer_rules` reads each embedding's padding row
        # from the module.
        for key, value in (needed | stored["buffers"]).items():
            own[key].copy_(value)
    if frozen_digest(module) != stored["frozen"]:
        raise ValueError(
            f"{name} was fitted with other frozen weights than the module's. The file holds only "
            "those that were sampled: load the rest into the module first."
        )
    if not stored["layer_rules"]:
        setattr(module, WITHOUT_RULES, True)
    if check is not None and not passes(module, samples, check):
        raise ValueError(
            f"{name} was fitted with a module that gives other outputs from the same weights, as "
            f"with another activation. {REMEDY}"
        )

    return Posterior(
        module,
        _likelihood(stored, likelihood, device),
        samples,
        stored["sharpness"],
        stored["units"] and Units(*(part.to(device) for part in stored["units"])),
        FitReport(**stored["report"]),
        BatchLayout(**stored["layout"]),
        check,
        chains=stored.get("chains"),
    )


def _is_of_likelihood(site: str, own: Mapping[str, Tensor]) -> bool:
    return site == NOISE_SITE or (site.startswith(PREFIX) and site not in own)


def _likelihood(stored: Mapping[str, Any], function: Any, device: torch.device) -> Likelihood:
    name, options = stored["likelihood"], stored["likelihood_options"]
    if name:
        return NAMED[name](**options)
    options = mapped(
        lambda value: value.to(device) if isinstance(value, Tensor) else value, options
    )
    likelihood = choose_likelihood(function).changed(**options)
    if isinstance(likelihood, Custom):
        _ = likelihood.parameters  # It raises now if the function lacks those that were sampled.
    return likelihood
