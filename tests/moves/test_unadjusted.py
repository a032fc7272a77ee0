import math

import pytest
import torch
from scipy import stats

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.unadjusted import check_stable, langevin_drift, unadjusted_move

FALSE_ALARM = 1e-4


def guarded(values, gradients):
    finite = values.isfinite() & gradients.isfinite().all(1)
    return values.where(finite, math.inf), gradients.where(finite.unsqueeze(1), 0)


def gaussian(x):
    return guarded(x.square().sum(1) / 2, x)


def quartic(x):
    return guarded(x.pow(4).sum(1) / 4, x.pow(3))


def run(positions, potential, step_size, steps, generator, tamed=False, boundaries=None):
    """Return the last positions and the number of failures."""
    ensemble, failures = Ensemble.at(positions, potential), 0
    for _ in range(steps):
        before = ensemble
        ensemble, failed = unadjusted_move(
            before, potential, step_size, tamed, boundaries, generator
        )
        if not tamed:
            check_stable(before, ensemble, failed, step_size)
        failures += int(failed.sum())
    return ensemble.positions, failures


def interval(lower, upper, periodic=False):
    return Boundaries(torch.tensor([lower]), torch.tensor([upper]), torch.tensor([periodic]))


def test_ula_settles_at_its_known_inflated_variance(generator):
    positions, _ = run(torch.zeros(10_000, 1), gaussian, 0.5, 30, generator)
    law = stats.norm(scale=(1 - 0.5 / 2) ** -0.5)
    assert stats.kstest(positions[:, 0], law.cdf).pvalue > FALSE_ALARM


def test_the_tamed_drift_is_the_appendixs_formula_even_where_the_norm_overflows():
    gradients = torch.tensor([[0.0, 0.0], [3.0, -4.0], [300.0, 400.0], [3e30, 4e30]])
    step = 0.1 * gradients.double()
    expected = -step / (1 + step.norm(dim=1, keepdim=True))
    torch.testing.assert_close(langevin_drift(gradients, 0.1, tamed=True), expected.float())


@pytest.mark.parametrize(
    ("boundaries", "potential", "law"),
    [
        (interval(0.0, math.inf), lambda x: (x[:, 0], torch.ones_like(x)), stats.expon()),
        (interval(-0.5, 1.0), gaussian, stats.truncnorm(-0.5, 1)),
        (
            interval(-math.pi, math.pi, periodic=True),
            lambda x: (-(x[:, 0] - 2).cos(), (x - 2).sin()),
            None,
        ),
    ],
    ids=["half-line", "interval", "circle"],
)
def test_reflection_and_wrapping_keep_the_law(boundaries, potential, law, generator):
    def exact():
        if law is None:
            return torch.distributions.VonMises(2.0, 1.0).sample((10_000,))
        return torch.tensor(law.ppf(torch.rand(10_000).double())).float()

    # The step's own bias, O(Δt), is well below what 10,000 particles can show.
    positions, _ = run(exact().unsqueeze(1), potential, 0.004, 250, generator, False, boundaries)
    assert stats.ks_2samp(positions[:, 0], exact()).pvalue > FALSE_ALARM


def test_tamed_ula_survives_a_quartic_on_which_ula_blows_up(generator):
    start = torch.full((2000, 1), 20.0)
    with pytest.raises(RuntimeError, match=r"tamed_ula.*smaller step_size"):
        run(start, quartic, 0.01, 500, generator)
    positions, failures = run(start, quartic, 0.01, 500, generator, tamed=True)
    assert failures == 0
    assert stats.kstest(positions[:, 0], stats.gennorm(4, scale=2**0.5).cdf).pvalue > FALSE_ALARM


def test_a_slow_blow_up_is_caught_long_before_it_overflows(generator):
    with pytest.raises(RuntimeError, match="blew up"):
        run(torch.randn(100, 1).double(), gaussian, 2.1, 50, generator)


def test_a_blow_up_that_overflows_in_one_step_is_caught(generator):
    with pytest.raises(RuntimeError, match="blew up"):
        run(torch.full((10, 1), 1e6), quartic, 0.01, 1, generator)


@pytest.mark.parametrize(("start", "dim"), [(1e4, 1), (0.0, 5000)], ids=["far", "wide"])
def test_a_stable_run_is_not_taken_for_a_blow_up(start, dim, generator):
    positions, _ = run(torch.full((4, dim), start), gaussian, 1.0, 20, generator)
    assert positions.abs().max() < 10


def test_a_particle_that_lands_where_v_is_not_finite_stays_and_is_counted(generator):
    def holed(x):
        return guarded(x[:, 0] ** 2 / 2 + 0 * (1 - x[:, 0]).sqrt(), x)

    before = Ensemble.at(torch.zeros(1000, 1), holed)
    after, failed = unadjusted_move(before, holed, 0.5, False, None, generator)
    check_stable(before, after, failed, 0.5)
    assert stats.binomtest(int(failed.sum()), 1000, stats.norm.sf(1)).pvalue > FALSE_ALARM
    assert torch.equal(after.positions[:, 0] == 0, failed)
    assert after.potentials.isfinite().all()
