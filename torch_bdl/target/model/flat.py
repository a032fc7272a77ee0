"""Detect a likelihood that has the same value wherever the run has looked."""

import torch
from torch import Tensor

from torch_bdl.program import UntraceableError, varying_outputs
from torch_bdl.target.evaluate.failures import is_numerical_fault
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import Density
from torch_bdl.target.state import private_rng, validation

# A log likelihood is flat if it varies by less than this.
MAX_FLAT_RANGE = 0.01

FLAT = (
    "The likelihood is flat at the starting points and at the draws, so the draws are those of the "
    "prior. If it has a peak somewhere, the search could not find it. Narrow the priors, give the "
    "likelihood a slope that leads to the peak, or pass initial_particles there with explore=True."
)


def is_flat(density: Density, points: Tensor) -> bool:
    """Whether the likelihood depends on the latent sites, but is the same at points (N, dim)."""

    def log_likelihood(x: Tensor) -> tuple[Tensor]:
        with validation(False), torch.enable_grad():
            sites = density.run(x.detach().requires_grad_())[0].nodes.values()
        terms = [site["log_prob"].sum().to(x) for site in sites if site.get("is_observed")]
        return (sum(terms, torch.zeros((), dtype=x.dtype, device=x.device)).detach(),)

    def is_level(values: Tensor) -> bool:
        return bool(values.max() - values.min() < MAX_FLAT_RANGE)

    if not density.survey.observed:
        return False
    with private_rng():
        try:  # Two runs of the model settle it for nearly every model, with no tracing.
            if not is_level(torch.stack([log_likelihood(x)[0] for x in (points[0], points[-1])])):
                return False
            if not varying_outputs(log_likelihood, points[0])[0]:
                return False
        except UntraceableError:
            pass  # Python code reads a latent value, so the likelihood may well depend on it.
        except Exception as error:
            if not is_numerical_fault(error):
                raise
            return False
        return is_level(Rowwise(log_likelihood, points[0])(points)[0])
