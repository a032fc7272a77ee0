"""Code that was written for NUTS runs with that one word changed."""

import inspect

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.epidemiology import compartmental, models
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.mcmc import api
from torch.distributions import biject_to, constraints, transforms

from tests.running import MP_CONTEXT, assert_lopsided, finish, lopsided, sample, share_tolerance
from torch_bdl import BayesianNetwork, BirthDeathLangevin, to_arviz


def test_every_keyword_is_taken_and_the_idle_ones_get_one_note():
    defaults = {name: p.default for name, p in inspect.signature(NUTS).parameters.items()}
    kernel = BirthDeathLangevin(**defaults | {"model": lopsided})
    assert_lopsided(finish(kernel).get_samples())
    (note,) = [note for note in kernel.report().notes if "NUTS" in note]
    assert "full_mass" in note
    assert "step_size" in note
    assert "max_tree_depth" not in note


def needle():
    x = pyro.sample("x", dist.LogNormal(0.0, 1.0))
    pyro.factor("window", torch.where((x - 5000).abs() < 1, 0.0, -torch.inf))


def test_init_strategy_starts_a_model_that_has_no_other_start():
    with pytest.raises(ValueError, match="init_strategy"):
        sample(needle)
    x = sample(needle, init_strategy=init_to_value(values={"x": torch.tensor(5000.0)}))[1]["x"]
    assert abs((x > 5000).double().mean() - 0.5) < share_tolerance(0.5, len(x))


def test_init_strategy_starts_a_network():
    values = {"weight": torch.full((1, 20), 7.0)}
    kernel = BirthDeathLangevin(
        BayesianNetwork(torch.nn.Linear(20, 1)),
        init_strategy=init_to_value(values=values, fallback=init_to_median),
    )
    kernel.setup(5, torch.randn(9, 20), torch.randn(9))
    assert (kernel.particles["weight"] - 7).abs().max() < 0.2


@pytest.mark.filterwarnings("ignore")
def test_pyros_sir_model_runs(monkeypatch):
    monkeypatch.setattr(compartmental, "NUTS", BirthDeathLangevin)
    model = models.SimpleSIRModel(100, 5.0, torch.tensor([0.0, 1.0, 1.0, 2.0, 3.0]))
    model.fit_mcmc(
        num_samples=64,
        warmup_steps=8,
        num_quant_bins=1,
        heuristic_num_particles=64,
        disable_progbar=True,
    )
    assert model.samples["R0"].isfinite().all()
    assert model.samples["R0"].std() > 0


def bent():
    x = pyro.sample("x", dist.Normal(torch.zeros(30), 1.0).to_event(1))
    pyro.factor("bend", -(x[1:] - x[:-1] ** 2).square().sum())


def test_the_acceptance_and_the_depth_are_honoured():
    sweeps = []
    sample(
        bent,
        512,
        100,
        target_accept_prob=0.97,
        max_tree_depth=2,
        birth_death=None,
        explore=False,
        hooks=[sweeps.append],
    )
    last = [sweep for sweep in sweeps if sweep.phase == "sample"][-2:]
    assert all(sweep.local_acceptance > 0.93 for sweep in last)
    assert all(sweep.gradients < 256 * 4 for sweep in last)


def test_max_plate_nesting_makes_room_for_an_undeclared_axis():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        assert z.dim() in (0, 3)
        pyro.sample("x", dist.Normal(z, 1.0))

    assert sample(model, 64, 10, max_plate_nesting=2)[1]["x"].shape == (64,)


def test_a_transform_of_the_users_is_the_one_that_is_sampled_in():
    model, seen = lambda: pyro.sample("x", dist.Exponential(1.0)), []
    kernel = BirthDeathLangevin(model, transforms={"x": transforms.SoftplusTransform().inv})
    x = finish(kernel, hook_fn=lambda kernel, params, *_: seen.append(params["x"])).get_samples()[
        "x"
    ]
    assert abs((x > 1).double().mean() - 0.3679) < share_tolerance(0.37, len(x))
    torch.testing.assert_close(torch.nn.functional.softplus(seen[-1]), x[-1])


def bounded(top):
    pyro.sample("x", dist.Uniform(0.0, top))


@pytest.mark.parametrize("boundaries", ["transform", "reflect"])
def test_transforms_given_to_mcmc_are_applied_once(boundaries):
    given = {"x": biject_to(constraints.interval(0.0, 10.0)).inv}
    x = finish(
        BirthDeathLangevin(bounded, boundaries=boundaries), args=[10.0], transforms=given
    ).get_samples()["x"]
    assert abs((x < 3).double().mean() - 0.3) < share_tolerance(0.3, len(x))


@pytest.mark.filterwarnings("ignore:This process")
def test_chains_in_processes_follow_a_support_that_changes_between_runs(monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 8)
    kernel = BirthDeathLangevin(bounded, num_particles=32)
    finish(kernel, 32, 5, [3.0])
    for top in (1.0, 10.0):
        x = finish(kernel, 128, 100, [top], num_chains=2, mp_context=MP_CONTEXT).get_samples()["x"]
        assert abs((x < top / 2).double().mean() - 0.5) < share_tolerance(0.5, len(x))


def test_spawned_chains_know_the_transforms_of_the_kernel_and_of_mcmc(monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 8)
    own = {"x": biject_to(constraints.interval(0.0, 10.0)).inv}
    kernel = BirthDeathLangevin(bounded, num_particles=32, transforms=own)
    options = {
        "num_chains": 2,
        "mp_context": "spawn",
        "transforms": {"x": transforms.ExpTransform().inv},
    }
    x = finish(kernel, 128, 100, [10.0], **options).get_samples()["x"]
    assert abs((x < 3).double().mean() - 0.3) < share_tolerance(0.3, len(x))


def test_a_constrained_value_in_initial_params_gets_a_hint():
    def model():
        pyro.sample("scale", dist.LogNormal(3.0, 0.1))

    with pytest.warns(UserWarning, match="init_to_value"):
        finish(BirthDeathLangevin(model), 8, 1, initial_params={"scale": torch.tensor(20.0)})
    with pytest.raises(ValueError, match="init_to_value"):
        finish(
            BirthDeathLangevin(lambda: pyro.sample("w", dist.Dirichlet(torch.ones(3)))),
            initial_params={"w": torch.ones(3) / 3},
        )


@pytest.mark.filterwarnings("ignore")
def test_arviz_gets_the_data_and_a_log_likelihood_for_loo():
    def model(y):
        mean = pyro.sample("group/mean", dist.Normal(0.0, 1.0))
        pyro.deterministic("twice", 2 * mean)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    y = torch.linspace(-1, 2, 12)
    data = to_arviz(finish(BirthDeathLangevin(model), args=[y]), log_likelihood=True)
    assert list(data.observed_data.data_vars) == ["y"]
    exact = dist.Normal((y.sum() - y) / 12, (1 + 1 / 12) ** 0.5).log_prob(y).sum()
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        float(exact), abs=0.2
    )
