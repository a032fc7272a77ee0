"""How a network's outputs give a distribution of the targets, and how that is calibrated.

`base.py` has the interface. Pickles of earlier releases look for the classes in this module.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.network.likelihoods.base import Likelihood, Meaning, Units
from torch_bdl.network.likelihoods.classifiers import Bernoulli, Categorical, Classifier
from torch_bdl.network.likelihoods.counts import NegativeBinomial, Poisson
from torch_bdl.network.likelihoods.custom import Custom
from torch_bdl.network.likelihoods.regressions import Gaussian, Heteroscedastic, Regression
from torch_bdl.network.likelihoods.student import StudentT

__all__ = [
    "NAMED",
    "Bernoulli",
    "Categorical",
    "Classifier",
    "Custom",
    "Gaussian",
    "Heteroscedastic",
    "Likelihood",
    "Meaning",
    "NegativeBinomial",
    "Poisson",
    "Regression",
    "StudentT",
    "Units",
    "choose_likelihood",
]

NAMED: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "heteroscedastic": Heteroscedastic,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "categorical": Categorical,
    "bernoulli": Bernoulli,
}


def choose_likelihood(
    likelihood: str | Callable[[Tensor], Distribution] | Likelihood,
) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, torch.nn.Module) and type(likelihood).__name__.endswith("Loss"):
        raise ValueError(
            f"likelihood is the loss {likelihood!r}. Name its distribution instead: "
            '"gaussian" for MSELoss, "categorical" for CrossEntropyLoss, "bernoulli" for BCELoss, '
            '"poisson" for PoissonNLLLoss. Give fit_network its weights as class_weights=.'
        )
    if callable(likelihood):
        return Custom(likelihood)
    if isinstance(likelihood, str) and likelihood in NAMED:
        return NAMED[likelihood]()
    raise ValueError(
        f"likelihood is {likelihood!r}. Choose from {list(NAMED)}, or give a function from the "
        "module's outputs to a distribution."
    )
