import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.tune.tuner import Tuner
from torch_bdl.warmup.tune.uncovered import covering

TUNER = Tuner.begin(
    Gaussians.from_scales(torch.tensor([[0.0, 0.0], [30.0, 0.0]]), torch.ones(2, 2))
)


def history_with_a_far_particle(sweeps):
    """In these sweeps, particle 0 is far from both Gaussians, at an ordinary V."""
    positions = torch.randn(6, 128, 2)
    potentials = positions.square().sum(2) / 2
    positions[sweeps, 0] = torch.tensor([0.0, 9.0])
    return [Ensemble(x, v, x) for x, v in zip(positions, potentials, strict=True)]


def test_a_particle_that_stays_outside_every_gaussian_gets_its_own():
    tuner = covering(TUNER, history_with_a_far_particle(slice(None)))
    assert tuner.gaussians.means[2].tolist() == [0.0, 9.0]
    assert len(tuner.step_sizes) == 3


def test_a_particle_that_only_visits_gets_none():
    assert covering(TUNER, history_with_a_far_particle(slice(3, None))) is TUNER
