"""The second peer: laplace-torch (Daxberger et al., 2021) on one trained network.

A small network gets the full Hessian of all its weights, and a large one a Kronecker-factored
Hessian of its last layer. The prior's precision, and the noise or the temperature, are chosen on
held-out rows.
"""

import torch
from laplace import Laplace
from torch.distributions import Categorical, Normal
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.networks_ensemble import TEMPERATURES

PRECISIONS = torch.logspace(-2, 4, 7)


def laplace(ensembles, x_test):
    """Return the predictive distribution at x_test."""
    module, (x, y), (x_held, y_held) = ensembles.one_member(), ensembles.kept, ensembles.held
    module, x, x_held, x_test = (each.double() for each in (module, x, x_held, x_test))
    form = ("all", "full") if ensembles.small else ("last_layer", "kron")
    if regression := y.is_floating_point():
        noise = float((module(x_held).detach().squeeze(1) - y_held).square().mean().sqrt())
        found, y = Laplace(module, "regression", *form, sigma_noise=noise), y.double().unsqueeze(1)
    else:
        found = Laplace(module, "classification", *form)
    found.fit(DataLoader(TensorDataset(x, y), 500))

    def candidates(precision):
        """Yield (the NLL of the held-out rows, the prediction at x_test) for each spread."""
        found.prior_precision = precision
        try:
            held, test = found(x_held), found(x_test)
        except torch.linalg.LinAlgError:  # The prior is too weak for the Hessian's rounding.
            return
        for spread in TEMPERATURES:
            yield -float(law(held, spread).log_prob(y_held).mean()), law(test, spread)

    def law(prediction, spread):
        if not regression:
            return Categorical(logits=prediction.clamp(min=1e-30).log() / spread)
        mean, variance = (part.flatten() for part in prediction)
        return Normal(mean, spread * (variance + noise**2).sqrt())

    tried = (pair for precision in PRECISIONS for pair in candidates(precision))
    return min(tried, key=lambda pair: pair[0])[1]
