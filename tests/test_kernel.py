import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests.running import assert_lopsided, finish, lopsided, sample
from torch_bdl import BirthDeathLangevin, SamplingWarning


def test_the_same_seed_gives_the_same_draws_whatever_the_global_state():
    first = sample(lopsided, 300, seed=5)[1]["x"]
    pyro.set_rng_seed(123)
    assert torch.equal(first, sample(lopsided, 300, seed=5)[1]["x"])
    assert not torch.equal(first, sample(lopsided, 300, seed=6)[1]["x"])


def test_with_no_seed_the_draws_follow_pyros():
    draws = []
    for seed in (1, 1, 2):
        pyro.set_rng_seed(seed)
        draws.append(sample(lopsided, 10, 20)[1]["x"])
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])


@pytest.mark.parametrize(("num_samples", "warmup_steps"), [(1, None), (1, 1), (257, 0), (700, 20)])
def test_any_number_of_draws_and_warm_up_steps_runs(num_samples, warmup_steps):
    kernel, samples = sample(lopsided, num_samples, warmup_steps)
    assert samples["x"].shape == samples["scale"].shape == (num_samples,)
    assert samples["x"].isfinite().all()
    assert (samples["scale"] > 0).all()
    assert kernel.particles["scale"].shape == (256,)
    assert f"{num_samples} draws" in str(kernel.report())


def test_a_long_warm_up_stops_working_once_it_has_settled():
    short, long = (sample(lopsided, 300, steps, seed=0) for steps in (500, 100_000))
    assert long[0].report().gradients == short[0].report().gradients
    assert torch.equal(long[1]["x"], short[1]["x"])


def test_hooks_see_every_sweep_and_add_up_to_the_report():
    sweeps = []
    kernel, _ = sample(lopsided, 600, hooks=[sweeps.append], num_particles=50)
    assert [sweep.index for sweep in sweeps] == list(range(len(sweeps)))
    assert sum(sweep.births for sweep in sweeps) == kernel.report().births > 0
    assert (sweeps[0].phase, sweeps[-1].phase, sweeps[-1].modes) == ("explore", "sample", 2)
    assert all(sweep.particles["x"].shape == (50,) for sweep in sweeps)
    assert torch.equal(sweeps[-1].particles["scale"], kernel.particles["scale"])


def test_a_fixed_step_size_is_the_one_used():
    sweeps = []
    sample(lopsided, 10, step_size=0.25, hooks=[sweeps.append])
    assert sweeps[-1].step_size == 0.25


def test_the_progress_bar_shows_the_phase_modes_births_and_both_acceptances(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Pyro hides its bar under either
        monkeypatch.delenv(name, raising=False)
    MCMC(BirthDeathLangevin(lopsided), 2000, 500).run()
    last = capsys.readouterr().err.split("\r")[-1]
    for part in ("phase=sample", "modes=2", "births=", "local acc.=0.", "birth acc.="):
        assert part in last


def test_a_float64_model_gives_float64_draws_under_a_float32_default():
    def model():
        pyro.sample("x", dist.Gamma(torch.tensor(3.0, dtype=torch.float64), 1.0))

    kernel, samples = sample(model, 300)
    assert samples["x"].dtype == kernel.report().ess["x"].dtype == torch.float64


def test_the_same_mcmc_run_again_on_new_data_follows_the_new_support():
    def model(top):
        pyro.sample("x", dist.Uniform(0.0, top))

    mcmc = finish(BirthDeathLangevin(model), 1000, args=[torch.tensor(1.0)])
    mcmc.run(torch.tensor(100.0))
    assert 90 < mcmc.get_samples()["x"].max() < 100


def test_a_finished_kernel_pickles_with_its_report():
    kernel, samples = sample(lopsided)
    assert_lopsided(samples)
    assert str(pickle.loads(pickle.dumps(kernel)).report()) == str(kernel.report())


@pytest.mark.parametrize("fails", [False, True])
def test_global_state_is_as_it_was_after_a_run_and_after_a_failed_one(fails):
    def state():
        validation = pyro.distributions.is_validation_enabled(), pyro.infer.is_validation_enabled()
        checks = torch.distributions.Distribution._validate_args, torch.is_grad_enabled()
        return (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            validation,
            checks,
            [*warnings.filters],
        )

    def hook(sweep):
        if fails and sweep.index == 3:
            raise KeyError("mine")

    sample(lopsided, 1, 0)  # torch adds warning filters as it imports its tracer
    before, mcmc = (
        state(),
        MCMC(BirthDeathLangevin(lopsided, hooks=[hook]), 1000, 500, disable_progbar=True),
    )
    if fails:
        with pytest.raises(KeyError, match="mine"):
            mcmc.run()
    else:
        mcmc.run()
    assert state() == before


def test_the_report_before_any_run_says_to_run_first():
    with pytest.raises(RuntimeError, match=r"run\(\) first"):
        BirthDeathLangevin(lopsided).report()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_run_with_autograd_switched_off_still_has_its_gradients(mode):
    usual = sample(lopsided, 300, seed=0)[1]
    with mode():
        assert torch.equal(sample(lopsided, 300, seed=0)[1]["x"], usual["x"])


def test_a_warning_names_the_users_line():
    with pytest.warns(SamplingWarning) as caught:
        MCMC(BirthDeathLangevin(lopsided), 5, 5, disable_progbar=True).run()
    assert {warning.filename for warning in caught} == {__file__}
