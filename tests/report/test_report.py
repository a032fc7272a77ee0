import os
import sys

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import SIGMAS, finish, lopsided, sample
from torch_bdl import BirthDeathLangevin, to_arviz


@pytest.fixture(scope="module")
def mcmc():
    pyro.set_rng_seed(int(os.environ.get("TEST_SEED", "0")))  # This runs before `seed` does.
    return finish(BirthDeathLangevin(lopsided), 10_240)


def test_modes_come_heaviest_first_with_weights_and_means_in_the_models_space(mcmc):
    report, samples = mcmc.kernel.report(), mcmc.get_samples()
    labels = mcmc.kernel.assign_modes(samples)
    for index, (mode, weight, centre) in enumerate(
        zip(report.modes, (0.7, 0.3), (4, -4), strict=True)
    ):
        assert abs(mode.weight - weight) < SIGMAS * mode.weight_error < 0.04
        assert mode.weight == pytest.approx(float((labels == index).double().mean()))
        assert abs(mode.mean["x"] - centre) < 0.1
        assert mode.mean["scale"] == pytest.approx(
            float(samples["scale"][labels == index].mean()), rel=1e-4
        )
    assert f"{report.modes[0].weight:.4f}" in str(report)


def test_to_arviz_has_a_chain_for_each_particle_and_agrees_with_the_report(mcmc):
    data, report = to_arviz(mcmc), mcmc.kernel.report()
    assert data.posterior["x"].shape == (256, 40)
    assert torch.equal(torch.tensor(data.posterior["x"].values[:, -1]), mcmc.kernel.particles["x"])
    assert float(arviz.ess(data, method="mean")["x"]) == pytest.approx(
        float(report.ess["x"]), rel=0.4
    )
    assert float(arviz.rhat(data, method="split")["x"]) == pytest.approx(
        float(report.r_hat["x"]), abs=0.01
    )


def test_to_arviz_names_what_is_missing(monkeypatch):
    mcmc = pyro.infer.MCMC(BirthDeathLangevin(lopsided), 10)
    with pytest.raises(ValueError, match="after its run"):
        to_arviz(mcmc)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install"):
        to_arviz(mcmc)


def test_assign_modes_names_a_missing_site(mcmc):
    kernel, samples = mcmc.kernel, mcmc.get_samples()
    with pytest.raises(ValueError, match=r"lacks \['scale'\]"):
        kernel.assign_modes({"x": samples["x"]})


def test_a_funnel_is_one_mode():
    assert len(sample(targets.funnel(5).model, 512)[0].report().modes) == 1


def test_an_improper_prior_has_no_evidence():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(3.0))

    report = sample(model)[0].report()
    assert report.log_evidence is report.log_evidence_error is None
    assert "improper" in str(report)


def test_a_notebook_gets_a_table_with_site_names_escaped():
    def model():
        pyro.sample("<script>", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))

    report = sample(model, 300)[0].report()
    assert report.mcse["<script>"].shape == report.modes[0].mean["<script>"].shape == (2, 3)
    assert report.warnings
    assert "<table>" in report._repr_html_()
    assert "<script>" not in report._repr_html_()
    assert "&lt;script&gt;[0,1]" in report._repr_html_()
