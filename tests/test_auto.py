import pickle
import time
from itertools import count

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import NUTS, Predictive

from tests.run.test_checkpoint import stop_at
from tests.running import assert_lopsided, lopsided, sample
from torch_bdl import AutoMCMC, BirthDeathLangevin, SamplingWarning, plots, to_arviz
from torch_bdl.run import until_done
from torch_bdl.sampler import deadline


def auto(model=lopsided, args=(), ess=1000, max_seconds=None, **options):
    mcmc = AutoMCMC(BirthDeathLangevin(model, **options), ess, max_seconds, disable_progbar=True)
    mcmc.run(*args)
    return mcmc


@pytest.fixture(scope="module")
def unbroken(run_seed):
    sweeps = []
    return auto(ess=4000, seed=run_seed, hooks=[sweeps.append]), sweeps


def test_it_stops_soon_after_every_site_and_weight_has_the_ess(unbroken):
    mcmc, report = unbroken[0], unbroken[0].kernel.report()
    sizes = [*report.ess.values(), *report.tail_ess.values()]
    sizes += [m.weight * (1 - m.weight) / m.weight_error**2 for m in report.modes]
    assert 3999 < min(sizes) < 6000
    assert not report.warnings
    assert len(mcmc.get_samples()["x"]) == mcmc.num_samples
    assert_lopsided(mcmc.get_samples())


def test_its_draws_are_those_of_pyros_mcmc(unbroken, run_seed):
    mcmc = unbroken[0]
    theirs = sample(lopsided, mcmc.num_samples, seed=run_seed)[1]
    torch.testing.assert_close(mcmc.get_samples(), theirs, rtol=0, atol=0)


def test_pyros_tools_and_the_plots_take_its_result(unbroken, capsys):
    mcmc = unbroken[0]
    mcmc.summary()
    assert "scale" in capsys.readouterr().out
    assert mcmc.diagnostics()["warnings"] == {"chain 0": []}
    assert mcmc.get_samples(group_by_chain=True)["x"].shape == (1, mcmc.num_samples)
    assert Predictive(lopsided, mcmc.get_samples(5))()["y"].shape == (5,)
    plots.pairs(mcmc.kernel, mcmc.get_samples())
    plots.mode_weights(mcmc.kernel)
    assert pickle.loads(pickle.dumps(mcmc.kernel.report())).tail_ess.keys() == {"x", "scale"}


def test_arviz_finds_about_the_reports_ess_in_a_short_run():
    mcmc = auto(ess=100)
    export = to_arviz(mcmc)
    assert export.posterior["x"].size == export.sample_stats["mode"].size == mcmc.num_samples
    ratio = float(arviz.ess(export, method="mean")["x"]) / mcmc.kernel.report().ess["x"]
    assert 0.6 < ratio < 1.6


def test_a_potential_gets_its_transforms():
    kernel = BirthDeathLangevin(
        potential_fn=lambda params: params["z"] ** 2 / 2,
        initial_particles={"z": torch.randn(64)},
        transforms={"z": dist.transforms.ExpTransform().inv},
    )
    (mcmc := AutoMCMC(kernel, disable_progbar=True)).run()
    assert abs(mcmc.get_samples()["z"].log().mean()) < 4.5 / 1000**0.5


def test_after_ctrl_c_the_draws_are_kept_and_a_checkpoint_goes_on(unbroken, run_seed, tmp_path):
    (whole, sweeps), options = unbroken, {"seed": run_seed, "checkpoint": tmp_path / "run.pt"}
    kernel = BirthDeathLangevin(lopsided, hooks=[stop_at(len(sweeps) - 5)], **options)
    mcmc = AutoMCMC(kernel, 4000, disable_progbar=True)
    with pytest.warns(SamplingWarning, match="interrupt"), pytest.raises(KeyboardInterrupt):
        mcmc.run()
    x = mcmc.get_samples()["x"]
    assert 256 < len(x) < whole.num_samples
    assert torch.equal(x, whole.get_samples()["x"][: len(x)])
    for _ in range(2):  # The second run finds the first one finished.
        assert torch.equal(auto(ess=4000, **options).get_samples()["x"], whole.get_samples()["x"])


@pytest.mark.filterwarnings("error::torch_bdl.SamplingWarning")
def test_an_interrupt_is_raised_even_if_warnings_are_errors():
    with pytest.raises(KeyboardInterrupt):
        auto(hooks=[stop_at(3)])


@pytest.mark.parametrize(("phase", "words"), [("survey", "not yet draws"), ("sample", "after")])
def test_the_time_limit_keeps_what_there_is(phase, words, monkeypatch):
    late, sweeps = [0.0], count()

    class Clock:
        perf_counter = staticmethod(lambda: time.perf_counter() + late[0])

    def wait(sweep):
        if sweep.phase == phase and next(sweeps) == 5:
            late[0] = 1e6

    monkeypatch.setattr(deadline, "time", Clock)
    with pytest.warns(SamplingWarning) as caught:
        mcmc = auto(ess=1e5, max_seconds=1e5, hooks=[wait])
    assert next(sweeps) == 6
    assert "time limit" in str(caught[0].message)
    assert words in mcmc.kernel.report().warnings[0]
    assert (mcmc.num_samples == 256) == (phase == "survey")
    assert (mcmc.get_samples()["scale"] > 0).all()
    assert ("mode" in to_arviz(mcmc).sample_stats) == (phase == "sample")


def test_it_says_so_if_more_draws_cannot_help():
    start = {"x": torch.tensor([-8.0, 8.0]).repeat(16)}

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(x**2, 1.0), obs=torch.tensor(64.0))

    with pytest.warns(SamplingWarning) as caught:
        mcmc = auto(model, ess=200, birth_death=None, initial_particles=start)
    assert "more draws were not helping" in str(caught[0].message)
    assert mcmc.num_samples < 8000


def test_a_warm_up_that_has_not_settled_is_done_again_for_longer(monkeypatch):
    monkeypatch.setattr("torch_bdl.auto.WARM_UP_STEPS", 4)
    assert not auto().kernel.report().warnings
    monkeypatch.setattr(until_done, "LONG_WARM_UP_STEPS", 4)
    with pytest.warns(SamplingWarning):
        report = auto().kernel.report()
    assert any("warm-up was too short" in warning for warning in report.warnings)
    assert any("use Pyro's MCMC" in note for note in report.notes)


def test_the_draws_before_a_loaded_state_do_not_count(unbroken):
    kernel = BirthDeathLangevin(lopsided)
    kernel.load_state_dict(unbroken[0].kernel.state_dict())
    (mcmc := AutoMCMC(kernel, 3000, disable_progbar=True)).run()
    assert mcmc.num_samples > 2500


def test_the_bar_shows_the_phase_the_ess_and_the_time_left():
    lines = []

    def read(sweep):
        lines.append(str(mcmc.kernel._run.hooks[-1]._bar))

    (mcmc := AutoMCMC(BirthDeathLangevin(lopsided, hooks=[read]), 4000)).run()
    assert "Warm-up (explore)" in lines[1]
    assert lines[-1].startswith("Sample")
    assert "ESS 0 " not in lines[-1]
    assert " of 4,000" in lines[-1]
    assert "about " in lines[-1]


@pytest.mark.parametrize(
    "options", [{"ess": 0}, {"ess": None}, {"ess": float("nan")}, {"max_seconds": -1}], ids=str
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        AutoMCMC(BirthDeathLangevin(lopsided), **options)


def test_another_kernel_and_an_early_read_are_refused():
    with pytest.raises(ValueError, match="BirthDeathLangevin"):
        AutoMCMC(NUTS(lopsided))
    with pytest.raises(RuntimeError, match="run"):
        AutoMCMC(BirthDeathLangevin(lopsided)).get_samples()
