import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import finish
from torch_bdl import BirthDeathLangevin

TUNED, CLASSIC = BirthDeathLangevin, BirthDeathLangevin.classic
SINGLE, DOUBLE = torch.float32, torch.float64


def run(build, dtype, options, **more):
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(2, dtype=dtype), 1.0).to_event(1))

    kernel = build(model, num_particles=16, explore=False, **options, **more)
    return finish(kernel, 32, 40).get_samples()["x"]


@pytest.mark.parametrize(
    ("build", "dtype", "name", "value", "options"),
    [
        *[(TUNED, SINGLE, "step_size", value, {}) for value in (1e-300, 1e-46, 1e39, 10**400)],
        *[(TUNED, SINGLE, "step_size", v, {"dynamics": "mala"}) for v in (1e-300, 1e300)],
        *[(TUNED, SINGLE, "bandwidth", value, {}) for value in (1e-300, 1e-20, 1e39, 1e300)],
        *[(TUNED, DOUBLE, "bandwidth", value, {}) for value in (1e-300, 1e300)],
        (TUNED, DOUBLE, "step_size", 1e-320, {}),
        (CLASSIC, SINGLE, "step_size", 1e39, {"dynamics": "kinetic", "bandwidth": 0.3}),
        (CLASSIC, SINGLE, "step_size", 1e300, {"dynamics": "tamed_ula", "bandwidth": 0.3}),
    ],
)
def test_a_size_that_overflows_is_named_before_any_sweep(build, dtype, name, value, options):
    with pytest.raises(ValueError, match=f"^{name}"):
        run(build, dtype, options | {name: value}, hooks=[pytest.fail])


@pytest.mark.parametrize(
    ("build", "dtype", "options"),
    [
        (TUNED, SINGLE, {"step_size": 2e-45, "bandwidth": 4e-20}),
        (TUNED, SINGLE, {"step_size": 3e38, "bandwidth": 3e38}),
        (TUNED, SINGLE, {"step_size": 1e76, "dynamics": "mala"}),
        (TUNED, DOUBLE, {"step_size": 1e-307, "bandwidth": 1e-154}),
        (TUNED, DOUBLE, {"step_size": 1e300, "bandwidth": 1e154}),
        (CLASSIC, SINGLE, {"step_size": 1e-300, "bandwidth": 1e300}),
    ],
)
def test_a_size_just_inside_the_range_still_runs(build, dtype, options):
    assert run(build, dtype, options).isfinite().all()
