import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl import pde
from torch_bdl.pde.steps import FokkerPlanckStep

CIRCLE = (0, 2 * math.pi)


def double_well(barrier, **settings):
    def potential(x):
        return barrier * torch.cos(math.pi * x) ** 2

    def left_well(x):
        return torch.exp(-potential(x)) * (x < 0)

    settings = {"duration": 14.0, "num_points": 200, "step_size": 0.02} | settings
    return pde.solve(potential, left_well, (-1, 1), **settings)


def decay_rate(solution, chosen):
    times, log_kl = solution.times[chosen], solution.kl[chosen].log()
    return float((log_kl[0] - log_kl[-1]) / (times[-1] - times[0]))


def test_the_heat_equation_damps_a_wave_by_backward_eulers_factor():
    solution = pde.solve(
        torch.zeros_like, lambda x: 1 + (3 * x).cos() / 2, CIRCLE, duration=0.2, birth_death=False
    )
    amplitude = (1 + 9 * 5e-3) ** -40 / 2
    expected = (1 + amplitude * (3 * solution.grid).cos()) / (2 * math.pi)
    torch.testing.assert_close(solution.densities[-1], expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("birth_death", [False, True])
def test_a_gaussian_follows_its_closed_form_to_first_order_in_the_step(birth_death):
    # V = x²/2 keeps ρ a unit Gaussian, whose mean decays at rate 1, or 2 with birth-death.
    def potential(x):  # x²/2 where the mass is, rounded off at the seam
        return 50 * torch.asin(0.999 * torch.sin(x / 10)) ** 2 / 0.999**2

    def error(step_size):
        solution = pde.solve(
            potential,
            lambda x: torch.exp(-((x - 1) ** 2) / 2),
            (-5 * math.pi, 5 * math.pi),
            duration=1.0,
            birth_death=birth_death,
            step_size=step_size,
        )
        mean = math.exp(-2 if birth_death else -1)
        exact = torch.exp(-((solution.grid - mean) ** 2) / 2) / math.sqrt(2 * math.pi)
        return (solution.densities[-1] - exact).abs().max()

    coarse, fine = error(0.04), error(0.02)
    assert fine < 2e-3
    assert coarse / fine == pytest.approx(2, rel=0.1)


def test_pure_birth_death_interpolates_geometrically_between_start_and_target():
    solution = pde.solve(torch.cos, lambda x: 2 + x.sin(), CIRCLE, duration=1.5, diffusion=False)
    share = math.exp(-1.5)
    exact = (2 + solution.grid.sin()) ** share * solution.target ** (1 - share)
    torch.testing.assert_close(solution.densities[-1], exact / (exact.mean() * 2 * math.pi))


def test_pure_birth_death_never_widens_the_support():
    solution = double_well(4, diffusion=False)
    assert (solution.densities[:, solution.grid >= 0] == 0).all()
    assert solution.kl[-1] == pytest.approx(math.log(2))


@given(height=st.floats(0, 40), phase=st.floats(0, 6), step_size=st.floats(1e-3, 1))
def test_a_diffusion_step_keeps_mass_and_the_target_before_any_renormalising(
    height, phase, step_size
):
    grid = torch.arange(128, dtype=torch.float64) * 2 * math.pi / 128
    potential = height * (grid + phase).cos() / 2
    step, target = FokkerPlanckStep(potential, 2 * math.pi, step_size), (-potential).softmax(0)
    for matrix in (step.spectral, step.hopping):
        torch.testing.assert_close(matrix.sum(0), torch.ones_like(grid), rtol=0, atol=1e-9)
        torch.testing.assert_close(matrix @ target, target, rtol=0, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"birth_death": False}, {"diffusion": False}])
def test_each_equation_keeps_a_probability_density_and_lowers_kl(settings):
    solution = pde.solve(
        lambda x: 3 * (2 * x).cos(), lambda x: (-(x**2)).exp(), CIRCLE, duration=2.0, **settings
    )
    assert solution.densities.min() >= 0
    masses = solution.densities.mean(1) * 2 * math.pi
    torch.testing.assert_close(masses, torch.ones_like(masses))
    assert (solution.kl.diff() < 0).all()


@pytest.mark.parametrize("barrier", [12, 32, 100])
def test_birth_death_decays_at_rate_two_at_any_barrier_where_langevin_stalls(barrier):
    both, alone = double_well(barrier), double_well(barrier, birth_death=False)
    assert decay_rate(both, (both.kl < 1e-3) & (both.kl > 1e-8)) == pytest.approx(2, abs=0.02)
    assert decay_rate(alone, alone.times > 1) < 0.01


def test_the_trickle_over_a_barrier_below_rounding_error_follows_kramers_law():
    barrier = 60
    solution = double_well(barrier, birth_death=False, duration=1.0, num_points=500)
    crossed = solution.densities[-1, solution.grid > 0.25].sum() * 2 / 500
    # Two saddles, and |V''| = 2π² · barrier at saddles and wells alike.
    assert crossed / (2 * math.pi * barrier * math.exp(-barrier)) == pytest.approx(1, abs=0.05)


def test_the_last_time_is_the_duration_even_if_the_step_does_not_divide_it():
    solution = pde.solve(torch.cos, torch.ones_like, CIRCLE, duration=1.0, step_size=0.3)
    assert solution.times.tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"interval": (1, 1)}, "interval"),
        ({"duration": 0}, "duration"),
        ({"step_size": math.nan}, "step_size"),
        ({"num_points": 1}, "num_points"),
        ({"diffusion": False, "birth_death": False}, "both off"),
        ({"potential": torch.sum}, "one value for each grid point"),
        ({"potential": torch.log}, "finite"),
        ({"potential": lambda x: x}, "periodic"),
        ({"potential": lambda x: 400 * x.cos()}, "barrier"),
        ({"potential": lambda x: 100 * x.cos(), "num_points": 16}, "num_points"),
        ({"initial_density": torch.sin}, "negative"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"potential": torch.cos, "initial_density": torch.ones_like, "interval": CIRCLE}
    with pytest.raises(ValueError, match=message):
        pde.solve(**(arguments | {"duration": 1.0, "num_points": 64} | change))
