"""The draws for ArviZ, with each particle as a chain."""

import warnings
from typing import Any


def to_arviz(mcmc: Any) -> Any:
    """Return the draws of a finished `MCMC` as ArviZ's data, one chain for each particle.

    `arviz.from_pyro` sees one long chain, and so overstates the ESS. Draws beyond the last
    whole hand-out are left out.

    Args:
        mcmc: a `pyro.infer.MCMC` that has run a `BirthDeathLangevin` kernel.

    Returns:
        What `arviz.from_dict` makes. Each site in its posterior has shape
        (num_chains × particles, num_samples // particles, *site_shape).

    Example:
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
    posterior = {}
    for site, draws in mcmc.get_samples(group_by_chain=True).items():
        by_particle = draws[:, : length * particles].unflatten(1, (length, particles))
        posterior[site] = by_particle.transpose(1, 2).flatten(0, 1).cpu().numpy()
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when there are more chains than draws, as is usual here.
        warnings.filterwarnings("ignore", message=".*([Mm]ore chains|chain dimension).*")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})
