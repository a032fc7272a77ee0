import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import finish, lopsided, sample
from torch_bdl import BirthDeathLangevin


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("num_particles", value) for value in (0, 1, -3, 2.5, True, "many")],
        *[("step_size", value) for value in (0, -1.0, float("nan"), float("inf"))],
        ("bandwidth", 0.0),
        ("initial_particles", torch.zeros(3)),
        ("explore", "yes"),
        ("jit_compile", "no"),
        ("hooks", print),
        ("hooks", [3]),
        ("log_dir", 3),
        ("checkpoint", ""),
        ("process_group", "world"),
        ("seed", 1.5),
        ("init_strategy", "median"),
        ("target_accept_prob", 80),
        ("max_tree_depth", 0),
        ("transforms", {"x": torch.log}),
    ],
)
def test_a_wrong_argument_is_named_at_once(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        BirthDeathLangevin(lopsided, **{name: value})


@pytest.mark.parametrize(
    ("name", "value", "valid"),
    [
        ("dynamics", "hmc", "tamed_ula"),
        ("birth_death", True, "clock"),
        ("boundaries", "bounce", "periodic"),
        ("boundaries", {"x": "bounce"}, "reflect"),
    ],
)
def test_an_unknown_option_lists_the_valid_ones(name, value, valid):
    with pytest.raises(ValueError, match=f"{name}.*{valid}"):
        BirthDeathLangevin(lopsided, **{name: value})


@pytest.mark.parametrize("build", [BirthDeathLangevin, BirthDeathLangevin.classic])
@pytest.mark.parametrize("name", ["max_treedepth", "num_particle"])
def test_an_unknown_keyword_lists_the_valid_ones(build, name):
    with pytest.raises(TypeError, match=f"option: {name}\\..*are model, .*num_particles.*seed"):
        build(lopsided, **{name: 5})


@pytest.mark.parametrize("arguments", [{}, {"model": lopsided, "potential_fn": sum}, {"model": 3}])
def test_exactly_one_callable_is_needed(arguments):
    with pytest.raises(ValueError, match="model"):
        BirthDeathLangevin(**arguments)


def test_no_move_at_all_is_refused():
    with pytest.raises(ValueError, match="nothing moves"):
        BirthDeathLangevin(lopsided, dynamics=None, birth_death=None)


def test_classic_asks_only_for_the_sizes_that_it_uses():
    BirthDeathLangevin.classic(lopsided, step_size=0.1, birth_death=None)
    with pytest.raises(ValueError, match="bandwidth"):
        BirthDeathLangevin.classic(lopsided, step_size=0.1)
    with pytest.raises(ValueError, match="step_size"):
        BirthDeathLangevin.classic(lopsided, bandwidth=0.1)


def test_a_particle_count_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match=r"num_particles.*memory"):
        sample(lopsided, num_particles=10**12)


def test_initial_particles_must_agree_with_their_count():
    start = {"x": torch.zeros(10), "scale": torch.ones(10)}
    with pytest.raises(ValueError, match="holds 10 particles and num_particles is 20"):
        sample(lopsided, initial_particles=start, num_particles=20)


def test_initial_particles_of_zero_density_are_named():
    def model():
        pyro.factor("log", pyro.sample("x", dist.Normal(0.0, 1.0)).log())

    with pytest.raises(ValueError, match=r"initial_particles.*row 1"):
        sample(model, initial_particles={"x": torch.tensor([1.0, -1.0])})


def test_an_unknown_site_in_save_params_is_named():
    with pytest.raises(ValueError, match=r"save_params.*'z'"):
        finish(BirthDeathLangevin(lopsided), save_params=["z"])
