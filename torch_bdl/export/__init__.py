"""The draws for ArviZ, with each particle as a chain."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_bdl.auto import AutoMCMC
from torch_bdl.core.threads import entry_point
from torch_bdl.export import stats
from torch_bdl.export.chains import chain_indices, lengthened
from torch_bdl.export.names import assemble
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.loaders import is_dataset
from torch_bdl.pyro_kernel import options_of
from torch_bdl.target import BoundModel
from torch_bdl.target.model.generated import Generated
from torch_bdl.target.model.outline import Outline, outline_model
from torch_bdl.target.model.pointwise import log_likelihoods
from torch_bdl.target.state import draw_seed, private_rng

__all__ = ["to_arviz"]


@entry_point
@torch.inference_mode(False)
def to_arviz(mcmc: Any, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
    """Return the draws of a finished `MCMC` as ArviZ's data, one chain for each particle.

    `arviz.from_pyro` sees one long chain, and so overstates the ESS. All chains must be
    equally long, so the last `num_samples % particles` draws are left out. If the draws come from
    annealed populations, whose particles share ancestors, each independent group is a chain.
    ArviZ's ESS can then still be twice the report's, so trust the lower.
    `AutoMCMC` may make too few draws of each particle for ArviZ's ESS, so several particles are
    then laid end to end, in chains of 32 draws or more.

    `posterior` also has the sites of `pyro.deterministic` and of `poutine.reparam`, unless
    `save_params` leaves out a latent site. Plates name the dimensions. A plate whose name is taken,
    by a site or by ArviZ, gets the suffix "_dim". A second size under one name gets that size as a
    suffix.

    `sample_stats` has these. One that cannot be known is left out.

    - `lp`: The log joint density of the unconstrained coordinates, as in Stan and PyMC. It
      includes the Jacobians and sums out discrete sites. For a `potential_fn` it is minus that
      function. Left out if `save_params` leaves out a site, and for a network that reads
      minibatches or a dataset.
    - `diverging`: Whether the particle had a divergent move since its previous draw. Left out
      if 10,000 draws or more had one.
    - `mode`: The index into `kernel.report().modes`. Left out if the chains ran in other
      processes or found different modes, or if the kernel has run again. With several modes it
      needs every site.

    Particles from an unfinished warm-up have only `lp`.

    With discrete sites, what `arviz.loo` estimates depends on the model:

    - If each row has its own discrete value, as in a mixture, it is the same as with that value
      summed out by hand.
    - If rows share a value, as in a hidden Markov model, it is how well one row is predicted from
      all the others, earlier and later. It does not leave out a group, or the future.
    - If one value explains several observed sites, it is how well one site's entry is predicted
      when the other sites' entries are known. Their sum is not the row's log likelihood: to leave
      out whole rows, observe them at one site with `.to_event(1)`.

    Deterministic sites and replicated data use discrete values that are drawn given the data. So a
    replicated row of a mixture comes from a component that suits the observed row.

    Args:
        mcmc: A `pyro.infer.MCMC` or an `AutoMCMC` that has run a `BirthDeathLangevin` kernel.
        log_likelihood: Whether to add each observation's log likelihood at each draw, which
            `arviz.loo` needs. Discrete sites are summed out. If observations share one, each gets
            its density given all the others, including those at other sites.
        posterior_predictive: Whether to add replicated data for each draw. Discrete sites are
            drawn given the data. A site that uses the value returned by an earlier observed site
            gets its replicate. Masked entries are drawn too. Factors, and observed values that are
            computed from latent sites, are not data. It follows `pyro.set_rng_seed`.

    Returns:
        The result of `arviz.from_dict`, with the observed data. Each site in its posterior has
            shape (num_chains × particles, num_samples // particles, *site_shape), with groups in
            place of particles for annealed populations. With ArviZ 1 or later, a "/" in a name
            becomes "|".

    Raises:
        ValueError: If `log_likelihood` is asked for and there is none, as when an observed site's
            mask depends on a discrete site (observe the data at one site instead, as with
            `MaskedMixture`). If `posterior_predictive` is asked for and there are no data, or their
            distribution cannot be sampled.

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
    everything, bound = mcmc.get_samples(), _bound_model(mcmc)
    outline = Outline()
    if bound is not None:
        outline = outline_model(bound, {site: values[0] for site, values in everything.items()})
    asked = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    for option, wanted in asked.items():
        if wanted and (outline.missing or not outline.observed):
            raise ValueError(
                f"{option}=True needs a model that observes tensors with obs=, and the draws "
                "of all its sites: leave save_params out."
            )

    indices = chain_indices(mcmc._diagnostics, mcmc.num_samples)
    if isinstance(mcmc, AutoMCMC):
        indices = lengthened(indices)
    kept = indices.flatten()
    samples = {site: values[kept] for site, values in everything.items()}
    # Only replicated data advance the user's generator.
    with private_rng(draw_seed(torch.default_generator) if posterior_predictive else 0):
        groups = _from_model(mcmc, bound, outline, samples, posterior_predictive)
    if bound is not None and log_likelihood:
        groups["log_likelihood"] = log_likelihoods(bound, samples)
    modes = stats.modes(mcmc, everything) if _finite(everything) else None
    for name, values in (("diverging", stats.diverging(mcmc)), ("mode", modes)):
        if values is not None:
            groups["sample_stats"][name] = values[kept]

    by_chain = {
        title: {name: values.unflatten(0, indices.shape) for name, values in group.items()}
        for title, group in groups.items()
    }
    by_chain["observed_data"] = outline.observed
    return assemble(arviz, by_chain, outline.plates, set(outline.deterministic))


def _bound_model(mcmc: Any) -> BoundModel | None:
    """Return the model with its arguments, unless there is none or it reads a dataset."""
    model = getattr(mcmc.kernel, "model", None)
    if model is None or any(map(is_dataset, (*mcmc._args, *mcmc._kwargs.values()))):
        return None
    args = tuple(arg.detach() if isinstance(arg, Tensor) else arg for arg in mcmc._args)
    return BoundModel(model, args, mcmc._kwargs)


def _from_model(
    mcmc: Any,
    bound: BoundModel | None,
    outline: Outline,
    samples: dict[str, Tensor],
    posterior_predictive: bool,
) -> dict[str, dict[str, Tensor]]:
    """Return the draws and what the model computes from them, as {group: {name: (draws, ...)}}."""
    groups = {"posterior": dict(samples), "sample_stats": {}}

    @cache
    def generated() -> Generated:
        assert bound is not None
        return Generated(bound, samples, options_of(mcmc.kernel))

    if posterior_predictive:  # First, since it may refuse the model.
        groups["posterior_predictive"] = generated().replicated(list(outline.observed))
    if outline.missing or not _finite(samples):
        return groups
    if outline.deterministic:
        groups["posterior"] |= generated().deterministic(outline.deterministic)

    if bound is None:
        lp = stats.function_log_density(mcmc, samples) if mcmc.kernel.model is None else None
    elif isinstance(bound.model, BayesianNetwork) and bound.model._is_plain():
        lp = stats.network_log_density(bound.model, bound, samples)
    else:
        lp = generated().log_density
    if lp is not None:
        groups["sample_stats"]["lp"] = lp
    return groups


def _finite(samples: Mapping[str, Tensor]) -> bool:
    """False if a draw overflowed, as under an improper posterior. The model cannot run there."""
    return bool(samples) and all(values.isfinite().all() for values in samples.values())
