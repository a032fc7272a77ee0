"""The draws for ArviZ, with each particle as a chain."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torch_bdl.core.changes import ignoring_warnings
from torch_bdl.core.threads import entry_point
from torch_bdl.network.loaders import is_dataset
from torch_bdl.target.model.pointwise import log_likelihoods, observed_sites
from torch_bdl.target.state import private_rng


@entry_point
def to_arviz(mcmc: Any, *, log_likelihood: bool = False) -> Any:
    """Return the draws of a finished `MCMC` as ArviZ's data, one chain for each particle.

    `arviz.from_pyro` sees one long chain, and so overstates the ESS. All chains must be
    equally long, so the last `num_samples % particles` draws are left out.

    Args:
        mcmc: A `pyro.infer.MCMC` that has run a `BirthDeathLangevin` kernel.
        log_likelihood: Whether to add each observation's log likelihood at each draw, which
            `arviz.loo` needs. Discrete sites are summed out. If observations share one, each gets
            its density given all the others, including those at other sites.

    Returns:
        The result of `arviz.from_dict`, with the observed data. Each site in its posterior has
            shape (num_chains × particles, num_samples // particles, *site_shape). With ArviZ 1 or
            later, a "/" in a site's name becomes "|".

    Raises:
        ValueError: If `log_likelihood` is asked for and there is none, as when an observed site's
            mask depends on a discrete site.

    Examples:
        >>> import pyro, pyro.distributions as dist
        >>> from torch_bdl import BirthDeathLangevin
        >>> kernel = BirthDeathLangevin(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
        >>> mcmc = pyro.infer.MCMC(kernel, 2560, 500, disable_progbar=True)
        >>> mcmc.run()
        >>> to_arviz(mcmc).posterior["x"].shape
        (256, 10)
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            'to_arviz needs ArviZ, the extra "torch-bdl[arviz]": pip install arviz'
        ) from error
    diagnostics = getattr(mcmc, "_diagnostics", [None])[0]
    if not hasattr(mcmc, "get_samples") or "particles" not in (diagnostics or {}):
        raise ValueError(
            "to_arviz needs an MCMC with a BirthDeathLangevin kernel, after its run()."
        )
    particles = min(diagnostics["particles"], mcmc.num_samples)
    length = mcmc.num_samples // particles
    samples, model = mcmc.get_samples(), getattr(mcmc.kernel, "model", None)
    # ArviZ 1 keeps its groups in a tree, and would read a slash in a name as a path separator.
    old = arviz.__version__.startswith("0.")

    def named(sites: Mapping[str, Tensor]) -> dict[str, Any]:
        arrays = {
            s if old else s.replace("/", "|"): v.detach().cpu().numpy() for s, v in sites.items()
        }
        if len(arrays) < len(sites):
            raise ValueError(
                f'Two of the sites {list(sites)} clash once "/" is replaced by "|" for ArviZ. '
                "Rename one."
            )
        return arrays

    def by_chain(sites: Mapping[str, Tensor]) -> dict[str, Any]:
        chains = {site: v.unflatten(0, (mcmc.num_chains, -1)) for site, v in sites.items()}
        cut = {s: v[:, : length * particles].unflatten(1, (length, -1)) for s, v in chains.items()}
        return named({site: v.transpose(1, 2).flatten(0, 1) for site, v in cut.items()})

    groups = {"posterior": by_chain(samples)}
    bound = None if model is None else partial(model, *mcmc._args, **mcmc._kwargs)
    whole = getattr(mcmc.kernel, "_save_params", None) is None
    if bound is not None and not any(map(is_dataset, (*mcmc._args, *mcmc._kwargs.values()))):
        with private_rng(0):
            sites = observed_sites(bound, {site: values[0] for site, values in samples.items()})
        groups["observed_data"] = named({name: site["value"] for name, site in sites.items()})
    if log_likelihood:
        if bound is None or not whole or not groups.get("observed_data"):
            raise ValueError(
                "log_likelihood=True needs a model that observes tensors with obs=, and the draws "
                "of all its sites: leave save_params out."
            )
        groups["log_likelihood"] = by_chain(log_likelihoods(bound, samples))
    groups = {name: group for name, group in groups.items() if group}
    # ArviZ suspects swapped axes when there are more chains than draws, as is usual here.
    with ignoring_warnings(".*([Mm]ore chains|chain dimension).*"):
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)
