"""Start from exact draws, apply a move, and compare with fresh exact draws."""

import torch
from scipy import stats

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians

# For all the statistics together, by Bonferroni's bound.
LEVEL = 1e-4


class Overlapping:
    """Two Gaussians in the plane, near enough for particles to pass between them."""

    weights = torch.tensor([0.3, 0.7])
    means = torch.tensor([[-1.5, 0.0], [1.5, 0.5]])
    scales = torch.tensor([[0.4, 0.8], [1.2, 0.6]])
    boundaries = None

    def draw(self, count, generator):
        labels = torch.multinomial(self.weights, count, True, generator=generator)
        return self.means[labels] + self.scales[labels] * torch.randn(count, 2, generator=generator)

    def __call__(self, positions):
        z = (positions.unsqueeze(1) - self.means) / self.scales
        joint = self.weights.log() - self.scales.log().sum(1) - z.square().sum(2) / 2
        return -joint.logsumexp(1), (joint.softmax(1).unsqueeze(2) * z / self.scales).sum(1)


def poor_fit(dense=True, copies=1, period=None):
    """Wrong in weights, places and shapes, none of which may matter to an exact move."""
    means = torch.tensor([[-1.0, 0.3], [1.0, 0.0]]).repeat(copies, 1)
    means = means + 0.1 * torch.arange(2.0 * copies).unsqueeze(1)
    scales = torch.tensor([[0.3, 0.5], [1.0, 0.9]]).repeat(copies, 1)
    gaussians = Gaussians.from_scales(means, scales, period)
    if not dense:
        return gaussians
    factors = scales.diag_embed() @ torch.tensor([[1.0, 0.0], [0.5, 1.0]])
    return Gaussians.from_factors(gaussians.weights, means, factors, period)


def keeps_law(target, move, generator, particles=20_000, ensembles=1, repeats=3):
    """Apply move(ensemble) -> ensemble, and test each coordinate, their product and V."""
    moved = []
    for _ in range(ensembles):
        start = ensemble = Ensemble.at(target.draw(particles, generator), target)
        for _ in range(repeats):
            ensemble = move(ensemble)
        moved.append((ensemble.positions, (ensemble.positions != start.positions).any(1)))
        assert torch.allclose(ensemble.potentials, target(ensemble.positions)[0], atol=1e-5)
    positions, changed = map(torch.cat, zip(*moved, strict=True))
    assert changed.double().mean() > 0.2, "a move that does nothing keeps every law"

    def statistics(x):
        return [*x.T, x.prod(1), target(x)[0]]

    pairs = list(
        zip(statistics(positions), statistics(target.draw(40_000, generator)), strict=True)
    )
    return min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in pairs) > LEVEL / len(pairs)
