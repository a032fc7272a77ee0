"""A network's prior as a function of the sampler's coordinates."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.network.blocks import spread
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.prior import NOISE_SITE, Prior, noise_potential, parameter_potential
from torch_bdl.target.sites import Site


class FlatPrior:
    """The prior `by_site` on positions (particles, dim), in which each site is one block."""

    def __init__(self, by_site: Prior, sites: Sequence[Site], likelihood: Likelihood) -> None:
        self.by_site, self.sites, self.likelihood = by_site, sites, likelihood
        self.sizes = [site.size for site in sites]
        # The noise's prior is not normal. Its entry here only spreads the starting points and
        # bounds the metric.
        self.sd = self.by_coordinate([by_site.scales.get(site.name, 1.0) for site in sites])

    def potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the negative log prior (particles,) and its gradient (particles, dim)."""
        return self._evaluate(positions)[:2]

    def precisions(self, positions: Tensor, by_block: bool) -> Tensor:
        """Return the precisions, of shape (particles, sites) or (particles, dim).

        They serve as a lower bound on the mean squared gradient.
        """
        precisions = torch.stack(self._evaluate(positions)[2], 1)
        return precisions if by_block else spread(precisions, self.sizes)

    @cached_property
    def learnt_blocks(self) -> list[tuple[slice, Tensor | float]]:
        """The coordinates of each parameter whose variance is inferred, and their mean."""
        ends, centres = accumulate(self.sizes), self.by_site.centres
        return [
            (slice(end - site.size, end), centres[site.name].flatten() if centres else 0.0)
            for site, end in zip(self.sites, ends, strict=True)
            if site.name in self.by_site.learnt
        ]

    @cached_property
    def centre(self) -> Tensor | float:
        """The mean."""
        if not (centres := self.by_site.centres):
            return 0.0
        return torch.cat([centres.get(site.name, site.example).flatten() for site in self.sites])

    def by_coordinate(self, numbers: Sequence[float]) -> Tensor:
        """Spread a number for each site over its coordinates, to shape (dim,)."""
        table = torch.tensor([numbers], dtype=self.sites[0].dtype, device=self.sites[0].device)
        return spread(table, self.sizes)[0]

    def _evaluate(self, positions: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the potential, its gradient, and each site's precision (particles,)."""
        gradients = torch.empty_like(positions)
        potentials, precisions = torch.zeros_like(positions[:, 0]), []
        blocks, slopes = positions.split(self.sizes, 1), gradients.split(self.sizes, 1)
        for site, block, slope in zip(self.sites, blocks, slopes, strict=True):
            if site.name == NOISE_SITE:
                potential = self._of_noise(block, slope)
                precision = torch.ones_like(potential)
            else:
                centre = self.by_site.centres.get(site.name)
                block = block if centre is None else block - centre.flatten()
                squares = torch.linalg.vector_norm(block, dim=1).square()
                potential, precision = self.by_site.potential(site.name, squares, site.size)
                torch.mul(block, precision.unsqueeze(1), out=slope)
            potentials += potential
            precisions.append(precision)
        return potentials, gradients, precisions

    def _of_noise(self, logs: Tensor, slope: Tensor) -> Tensor:
        """Return the potential of the log noise (particles, size), and write its gradient."""
        size, unit = logs.shape[1], self.by_site.noise_unit
        scales = self.likelihood.count_of_scales(size)
        log_scales = logs[:, :scales] if unit is None else logs[:, :scales] - unit.log().flatten()
        potential, slope[:, :scales] = noise_potential(log_scales)
        if scales == size:
            return potential
        sd = self.likelihood.log_parameter_sd
        others, slope[:, scales:] = parameter_potential(logs[:, scales:], sd)
        return potential + others
