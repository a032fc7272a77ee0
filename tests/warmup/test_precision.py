import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests.running import SIGMAS, lopsided, sample
from torch_bdl import BirthDeathLangevin, SamplingWarning

TRIALS, SUCCESSES = (
    torch.full((12,), 45.0),
    torch.tensor([18, 17, 16, 15, 14, 13, 12, 11, 11, 10, 9, 8.0]),
)


def batting():
    """The concentration's tail reaches values at which lgamma cancels badly in float32."""
    mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
    total = pyro.sample("total", dist.Pareto(1.0, 1.5))
    with pyro.plate("players", 12):
        chance = pyro.sample("chance", dist.Beta(mean * total, (1 - mean) * total))
        pyro.sample("hits", dist.Binomial(TRIALS, chance), obs=SUCCESSES)


def offset(branching=False):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("constant", torch.tensor(-2e7) if not branching or x.item() < 100 else x)


def test_rounding_makes_no_modes_in_a_beta_binomial_hierarchy():
    kernel, samples = sample(batting)
    mean, total = (
        torch.cartesian_prod(torch.linspace(0.1, 0.6, 200), torch.logspace(0, 6, 400)).double().T
    )
    marginal = dist.BetaBinomial(mean * total, (1 - mean) * total, 45).log_prob(
        SUCCESSES[:, None].double()
    )
    weights = (marginal.sum(0) - 1.5 * total.log()).softmax(0)
    centre = weights @ total.log()
    sd = (weights @ (total.log() - centre) ** 2).sqrt()
    assert len(kernel.report().modes) <= 2
    assert abs(samples["total"].log().mean() - centre) < SIGMAS * sd * math.sqrt(3 / 2560)


def test_a_potential_too_large_for_float32_is_run_in_float64(tmp_path):
    kernel, samples = sample(offset, checkpoint=tmp_path / "run.pt")
    report = kernel.report()
    assert samples["x"].dtype == report.ess["x"].dtype == torch.float32
    assert abs(samples["x"].std() - 1) < SIGMAS / math.sqrt(2560)
    assert abs(report.log_evidence + 2e7) < 0.05
    assert any("float64" in note for note in report.notes)
    assert not any("only good to" in warning for warning in report.warnings)
    assert torch.equal(
        sample(offset, 3000, checkpoint=tmp_path / "run.pt")[1]["x"][:2560], samples["x"]
    )


def test_an_ordinary_model_stays_in_float32():
    assert not any("float64" in note for note in sample(lopsided, 10)[0].report().notes)


def test_a_model_that_cannot_be_traced_is_warned_of_in_warm_up():
    sweeps = []
    kernel = BirthDeathLangevin(offset, hooks=[sweeps.append], num_particles=4, explore=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", SamplingWarning)
        with pytest.raises(SamplingWarning, match="only good to"):
            MCMC(kernel, 100, 500, disable_progbar=True).run(True)
    assert "sample" not in {sweep.phase for sweep in sweeps}


def test_a_mode_that_only_rounding_makes_is_not_sampled():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        big = (x.clamp(max=4.0) * 8).exp()
        # Zero in exact arithmetic. From x = 2.1 on, float32 makes it thousands of nats.
        pyro.factor("cancels", ((big + 3) - big - 3).square() * 500)

    kernel, samples = sample(model)
    assert abs(samples["x"].mean()) < SIGMAS * (2 / 2560) ** 0.5
    assert "float64" in " ".join(kernel.report().notes)
