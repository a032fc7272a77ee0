"""On each module and form of data, a fit predicts about as well as AdamW does."""

import math

import pytest
import torch

from tests.fit.zoo import ROWS, ZOO
from tests.running import SIGMAS
from torch_bdl import fit_network, load_posterior
from torch_bdl.network.inputs import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

TRAINING, TESTING = slice(ROWS), slice(ROWS, None)
# The fits are short. Their error may exceed AdamW's by this share, beside its standard error.
MARGIN = 0.25


def called(module, x):
    return module(*x) if isinstance(x, tuple) else module(x)


def train(use, steps=400):
    x, y = rows_of((use.x, use.y), TRAINING)
    called(use.module, x)  # which gives lazy layers their shapes
    optimiser = torch.optim.AdamW(use.module.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.05, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        use.loss(called(use.module, x), y).backward()
        optimiser.step()
        schedule.step()
    use.module.eval()


@pytest.mark.parametrize("name", ZOO)
def test_a_fit_predicts_as_well_as_adamw_and_can_be_saved(name, tmp_path):
    use = ZOO[name]()
    arguments = use.data(*rows_of((use.x, use.y), TRAINING))
    # The smallest modules start far out, from their prior, and their steps cost little.
    small = name != "lazy_layers" and sum(p.numel() for p in use.module.parameters()) < 15
    posterior = fit_network(
        use.module,
        likelihood=use.likelihood,
        effort=0.35 if small else 0.12,
        disable_progbar=True,
        **arguments,
    )
    x, y = rows_of((use.x, use.y), TESTING)
    predictive = posterior.predict(use.inputs(x))

    train(use)
    with torch.no_grad():
        outputs = called(use.module, x)
    if use.likelihood == "gaussian":
        errors = predictive.mean.view_as(y) - y
        ours, theirs = (e.square().view(ROWS, -1).mean(1) for e in (errors, outputs.view_as(y) - y))
        # The predictive sd is that of the real errors.
        assert 0.5 < (errors / predictive.stddev.view_as(y)).square().mean() < 2
    else:
        with torch.no_grad():
            theirs = torch.stack([use.loss(outputs[[row]], y[[row]]) for row in range(ROWS)])
        scores = predictive.log_prob(y[:, 0] if y.shape == (ROWS, 1) else y).view(ROWS, -1)
        ours = -scores.sum(1) / (scores != 0).sum(1).clamp(min=1)
    gaps = ours - (1 + MARGIN) * theirs
    print(f"{name}: ours {ours.mean():.4f}, AdamW's {theirs.mean():.4f}")
    assert gaps.mean() < SIGMAS * gaps.std() / math.sqrt(ROWS)

    # By now the user's module has been trained, which must not reach the posterior.
    again = posterior.predict(use.inputs(x))
    posterior.save(tmp_path / "fit.pt")
    loaded = load_posterior(tmp_path / "fit.pt", use.module).predict(use.inputs(x))
    summary = "mean" if use.likelihood == "gaussian" else "probs"
    for other in (again, loaded):
        torch.testing.assert_close(getattr(other, summary), getattr(predictive, summary))
