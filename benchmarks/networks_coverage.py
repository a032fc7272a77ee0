"""Do 90% intervals cover 90% of new rows, on data drawn from each likelihood?

    python -m benchmarks.networks_coverage [CASES] [--seeds 3] [--effort 1]

Each fit has 1,000 rows of a smooth function of 4 inputs, and is tested on 2,000 others. For counts,
the interval's ends are covered in part, so that the true distribution would cover exactly 90%.
"""

import argparse
import time
import warnings

import torch
from torch import nn
from torch.distributions import Gamma, NegativeBinomial, Normal, Poisson, StudentT

from torch_bdl import fit_network

ROWS, TEST_ROWS, INPUTS = 1000, 2000, 4


class OwnStudent(nn.Module):
    """A likelihood whose scale starts at 0.135, when the truth is 1."""

    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(-2.0))

    def forward(self, outputs):
        return StudentT(3.0, outputs[:, 0], self.log_scale.exp())


def own_gamma():
    shape = nn.Parameter(torch.tensor(1.0))
    return lambda outputs: Gamma(shape, shape / outputs[:, 0].exp())


# name: (a function that makes the likelihood, the true distribution given the signal f and x)
CASES = {
    "gaussian": (lambda: "gaussian", lambda f, x: Normal(f, 0.3)),
    "heteroscedastic": (
        lambda: "heteroscedastic",
        lambda f, x: Normal(f, 0.3 * (x[:, 3] / 2).exp()),
    ),
    "student_t": (lambda: "student_t", lambda f, x: StudentT(3.0, 50 + 10 * f, 3.0)),
    "own_student": (OwnStudent, lambda f, x: StudentT(3.0, 2 * f, 1.0)),
    "own_gamma": (own_gamma, lambda f, x: Gamma(8.0, 8.0 / (f / 2).exp())),
    "poisson": (lambda: "poisson", lambda f, x: Poisson((2 + f / 2).exp())),
    "negative_binomial": (
        lambda: "negative_binomial",
        lambda f, x: NegativeBinomial(3.0, logits=4 + f / 2),
    ),
}


def run(name, seed, effort):
    torch.manual_seed(seed)
    likelihood, law = CASES[name]
    x = torch.randn(ROWS + TEST_ROWS, INPUTS)
    truth = law((2 * x[:, 0]).sin() + 0.5 * x[:, 1] * x[:, 2].tanh(), x)
    y = truth.sample()
    outputs = 2 if name == "heteroscedastic" else 1
    module = nn.Sequential(nn.Linear(INPUTS, 32), nn.Tanh(), nn.Linear(32, outputs))
    began = time.process_time()
    data = x[:ROWS], y[:ROWS]
    posterior = fit_network(module, data, likelihood(), effort=effort, disable_progbar=True)
    fitted = time.process_time()
    predictive, new = posterior.predict(x[ROWS:]), y[ROWS:]
    if truth.support.is_discrete:
        levels = predictive.cdf(new - 1).lerp(predictive.cdf(new), torch.rand_like(new))
        covered = (levels - 0.5).abs() < 0.45
    else:
        covered = (predictive.icdf(0.05) < new) & (new < predictive.icdf(0.95))
    seconds = fitted - began, time.process_time() - fitted
    excess = (truth.log_prob(y)[ROWS:] - predictive.log_prob(new)).mean()
    print(
        f"| {name} | {seed} | {covered.float().mean():.1%} | {excess:.3f} | {seconds[0]:.0f} | "
        f"{seconds[1]:.1f} | {len(posterior.report().warnings)} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    warnings.simplefilter("once")
    print("| likelihood | seed | covered | NLL − truth's | fit, s | intervals, s | warnings |")
    print("|---|---|---|---|---|---|---|")
    for name in options.cases:
        for seed in range(options.seeds):
            run(name, seed, options.effort)
