"""Say what is wrong with a model, naming the site."""

from collections import Counter

import torch
from torch import Tensor

from torch_bdl.target.evaluate.failures import is_numerical_fault, summary
from torch_bdl.target.model.density import Density
from torch_bdl.target.state import distributions_are_validated, validation
from torch_bdl.target.supports import counted, valid_parameters


def check_summable(density: Density, x: Tensor) -> None:
    """Refuse a model that ran with its discrete sites drawn, but fails with them enumerated."""
    if not density.survey.discrete:
        return
    try:
        with validation(False):
            density.potential(x)
    except (RuntimeError, ValueError, IndexError, TypeError, AssertionError) as error:
        names = ", ".join(map(repr, list(density.survey.discrete)[:5]))
        raise ValueError(
            f"The discrete sites ({names}) cannot be summed out. The model must accept all values "
            "of such a site at once: index with it instead of branching on it, declare every batch "
            f"dimension with pyro.plate, and use pyro.markov for a chain. It failed with: {error}"
        ) from error


def check_as_pyro_does(density: Density, x: Tensor) -> None:
    """Run with validation at a point of finite V, to check the data (that counts are whole)."""
    if distributions_are_validated():
        with validation(True), torch.no_grad():
            density.run(x)


def explain_infinite(density: Density, points: Tensor) -> str:
    """Name the commonest reason why V or ∇V is not finite at `points` (N, dim)."""
    return Counter(_explain(density, x) for x in points).most_common(1)[0][0]


def _explain(density: Density, x: Tensor) -> str:
    with validation(False), torch.enable_grad():
        x = x.detach().nan_to_num().requires_grad_()
        try:
            trace = density.run(x)[0]
        except Exception as error:
            if not is_numerical_fault(error):
                raise
            return f"it fails with {summary(error)}"
        sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        for name, site in sites.items():
            if not all(valid_parameters(site["fn"], counted(site))):
                return f"the distribution of site {name!r} has a parameter that is out of range"
            log_prob = site["log_prob"]
            if log_prob.isnan().any():
                return f"the log density of site {name!r} is NaN; look for NaN among its inputs"
            if not log_prob.isfinite().all():
                return f"the density of site {name!r} is zero or infinite at its value"
        for name, site in sites.items():
            total = site["log_prob"].sum()
            if total.requires_grad:
                (gradient,) = torch.autograd.grad(
                    total, x, retain_graph=True, materialize_grads=True
                )
                if not gradient.isfinite().all():
                    return (
                        f"the gradient of site {name!r} is not finite; look for NaN among its "
                        "inputs, or for a sqrt or log of zero"
                    )
    try:
        check_as_pyro_does(density, x)
    except ValueError as error:
        return f"a distribution rejects its arguments, with {str(error).splitlines()[0]!r}"
    return "the density or its gradient overflows"
