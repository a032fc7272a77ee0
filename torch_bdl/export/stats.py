"""The sampler's statistics for each draw. Each function returns None if it cannot be sure."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.changes import ignoring_warnings
from torch_bdl.core.threads import threads_for
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.target import CHAINS, MANY_PARTICLES
from torch_bdl.target import BoundModel, TargetOptions
from torch_bdl.target.evaluate.checked import checked_map
from torch_bdl.target.state import validation


def diverging(mcmc: Any) -> Tensor | None:
    """Return whether each draw's particle diverged on its way there, shape (draws,)."""
    flags = torch.zeros(mcmc.num_chains, mcmc.num_samples, dtype=torch.bool, device="cpu")
    for row, own in zip(flags, mcmc._diagnostics, strict=True):
        # Particles that are still warming up have no modes, and their divergences are not kept.
        if not own.get("all divergences listed") or not own["mode weights"]:
            return None
        row[[index for index in own["divergences"] if index < len(row)]] = True
    return flags.flatten()


def modes(mcmc: Any, samples: Mapping[str, Tensor]) -> Tensor | None:
    """Return each draw's index into `kernel.report().modes`, shape (draws,)."""
    kernel, last = mcmc.kernel, mcmc._diagnostics[-1]
    weights = last.get("mode weights")
    if not weights or (kernel._run is None and kernel._report is None):
        return None
    report = kernel.report()
    # The kernel may have run again since, under another `MCMC`.
    if report.gradients != last["gradients"] or [m.weight for m in report.modes] != weights:
        return None
    if len(weights) == 1:
        labels = torch.zeros(mcmc.num_chains * mcmc.num_samples, dtype=torch.long, device="cpu")
    elif kernel._run is not None and set(kernel._run.target.shapes) <= set(samples):
        labels = kernel.assign_modes(samples).cpu()
    else:
        return None
    # The report is the last chain's, and another chain may have found other modes.
    if any(len(own["mode weights"]) != len(weights) for own in mcmc._diagnostics):
        return None
    return labels if _chains_share_modes(samples, labels, mcmc.num_chains) else None


def _chains_share_modes(samples: Mapping[str, Tensor], labels: Tensor, chains: int) -> bool:
    """Whether each chain's median in each mode lies within the last chain's draws of that mode."""
    if chains == 1:
        return True
    labels = labels.reshape(chains, -1)
    for values in samples.values():
        *others, last = values.cpu().unflatten(0, (chains, -1))
        for mode in labels.unique():
            known = last[labels[-1] == mode]
            if not len(known):
                return False
            for other, own in zip(others, labels[:-1] == mode, strict=True):
                middle = other[own].median(0).values if own.any() else known[0]
                if ((middle < known.amin(0)) | (middle > known.amax(0))).any():
                    return False
    return True


def function_log_density(mcmc: Any, samples: Mapping[str, Tensor]) -> Tensor | None:
    """Return −potential_fn at each draw, shape (draws,)."""
    kernel = mcmc.kernel
    if kernel._save_params is not None:
        known = kernel._initial_params or kernel._options.initial_particles
        if not known or not set(known) <= set(samples):
            return None
    transforms = getattr(mcmc, "transforms", None) or kernel._mcmc_transforms
    free = {s: transforms[s](v) if s in transforms else v for s, v in samples.items()}
    rows = torch.cat([values.reshape(len(values), -1) for values in free.values()], 1)

    def log_density(row: Tensor) -> tuple[Tensor]:
        # The function may take gradients of its own.
        parts = row.detach().requires_grad_().split([values[0].numel() for values in free.values()])
        params = {
            site: part.reshape(values.shape[1:]).to(values)
            for (site, values), part in zip(free.items(), parts, strict=True)
        }
        with validation(False), torch.enable_grad():
            return (-kernel.potential_fn(params).detach().reshape(()),)

    return checked_map(log_density, rows)[0][0]


def network_log_density(
    network: BayesianNetwork, bound: BoundModel, samples: Mapping[str, Tensor]
) -> Tensor | None:
    """Return −V at each draw, shape (draws,). The network's target keeps to blocks of rows."""
    with threads_for(True), ignoring_warnings(".*"):  # The run has given these warnings.
        target = network._target(TargetOptions(), *bound.args, **bound.kwargs)
    if target.stochastic:  # One pass over all the rows for each draw could outlast the run.
        return None
    size, count = CHAINS if target.threaded else MANY_PARTICLES, len(next(iter(samples.values())))
    potentials = []
    with threads_for(target.threaded):
        for start in range(0, count, size):
            x = target.locate({site: v[start : start + size] for site, v in samples.items()})
            potentials.append(target(x)[0])
    return -torch.cat(potentials)
