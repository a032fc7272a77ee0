"""`fit_network` on data from a known law. Its draws are approximate, so predictions are judged."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from benchmarks.gpu_check.findings import Finding, near, require, share
from benchmarks.scorecard.case import linear_posterior
from torch_bdl import fit_network

NEW_ROWS = 2000
# The labels have no noise, so the best rate is 0, and guessing gives a half. A fit to 160 rows
# still errs near the borders between the classes.
MOST_ERROR_RATE = 0.1


def readme_classifier(device: torch.device) -> Iterator[Finding]:
    def labels(x: Tensor) -> Tensor:
        return (x.prod(1) > 0).long()

    x, new_x = torch.randn(200, 2).to(device), torch.randn(NEW_ROWS, 2).to(device)
    network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2)).to(device)
    data = x, labels(x)
    posterior = fit_network(network, data, "categorical", effort=0.2, disable_progbar=True)
    probabilities = posterior.predict(new_x).probs
    yield _is_on(probabilities, device)
    rate = float((probabilities.argmax(1) != labels(new_x)).double().mean())
    text = f"It misclassifies {rate:.1%} of new rows, and may {MOST_ERROR_RATE:.0%}."
    yield Finding(rate / MOST_ERROR_RATE, text)


def linear_regression(device: torch.device) -> Iterator[Finding]:
    """One linear layer. With so many rows, its posterior hardly depends on the prior."""
    dim, noise, chains = 5, 0.5, 8
    slopes = torch.randn(dim)

    def draw(rows: int) -> tuple[Tensor, Tensor]:
        x = torch.randn(rows, dim)
        return x.to(device), (x @ slopes + noise * torch.randn(rows)).to(device)

    (x, y), validation, (new_x, new_y) = draw(1000), draw(NEW_ROWS), draw(NEW_ROWS)
    layer = nn.Linear(dim, 1, bias=False).to(device)
    options = {"effort": 0.2, "num_particles": chains, "disable_progbar": True}
    posterior = fit_network(layer, (x, y), validation=validation, rescale_targets=False, **options)

    # The prediction at a unit vector is a slope. Each chain counts as one independent draw.
    found = posterior.predict(torch.eye(dim, device=device)).mean.flatten()
    yield _is_on(found, device)
    _, mean, variance = linear_posterior(x.cpu(), y.cpu(), noise, torch.full((dim,), 10.0))
    yield near("The mean of a slope", found, mean, (variance / chains).sqrt())
    # The calibration has the error of its rows, and this test that of as many more.
    levels = posterior.predict(new_x).cdf(new_y).flatten()
    yield share("The 80% intervals' coverage", (levels - 0.5).abs() < 0.4, 0.8, NEW_ROWS / 2)


def _is_on(prediction: Tensor, device: torch.device) -> Finding:
    found = prediction.device
    return require(found.type == device.type, f"The predictions are on {found}, not {device}.")
