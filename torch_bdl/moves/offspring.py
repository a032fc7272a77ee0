"""The proposal distributions q of birth-death.

An offspring is a proposed particle. The parents are the particles from which q is built.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_bdl.core.boundaries import within_half_period
from torch_bdl.core.ensemble import Region, normal_like, uniform_like
from torch_bdl.core.gaussians import Gaussians, choose, log_sum
from torch_bdl.core.kde import log_kernel_density
from torch_bdl.core.marginals import Marginal

# The mixture weights in q. The kernels follow the ensemble. The fitted Gaussians refill a mode that
# has lost its particles. Student-t versions of them keep π / q bounded if π has heavy tails.
KERNEL_SHARE, GAUSSIAN_SHARE, TAIL_SHARE = 0.4, 0.5, 0.1
# Degrees of freedom of the Student-t terms. It is even, so that a χ² draw is a sum of exponentials.
TAIL_DEGREES = 4
# The kernel density has at most this many centres, so a sweep's cost is linear in the particles.
MAX_CENTRES = 128
# The bandwidths to try, in sds of a fitted Gaussian. At 1 the kernels are the Gaussians themselves.
BANDWIDTHS = (1.0, 0.7, 0.45, 0.3)
# A bandwidth below 1 costs more time, so it must raise the held-out log density by this much.
BANDWIDTH_GAIN = 0.03


class OffspringLaw(Protocol):
    @property
    def uses_parents(self) -> bool:
        """Whether q depends on them."""

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return offspring (count, dim), and which of them are valid (count,).

        In a periodic coordinate `log_density` uses only the shortest distance, so a draw that is
        more than half a period from its centre is not valid.
        """

    def log_density(self, points: Tensor) -> Tensor:
        """Return log q at points (points, dim), shape (points,)."""


class PlainKernels:
    """The paper's kernel density, q(y) = mean over j of N(y; x_j, h² I)."""

    uses_parents = True

    def __init__(self, parents: Tensor, bandwidth: float, period: Tensor | None) -> None:
        self.parents, self.bandwidth, self.period = parents, bandwidth, period

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        centres = self.parents.index_select(0, _pick(self.parents, count, generator))
        offsets = self.bandwidth * normal_like(centres, generator)
        return centres + offsets, within_half_period(offsets, self.period)

    def log_density(self, points: Tensor) -> Tensor:
        return log_kernel_density(points, self.parents, self.bandwidth, self.period)


class ModeKernels:
    """A kernel density in each parent's own Gaussian k, mixed with the Gaussians themselves.

    Parent j's kernel is N(m_k + a (x_j − m_k), h² C_k) with a² = 1 − h². This shrinkage keeps
    the variance of a Gaussian mode the same for any bandwidth h. For h ≥ 1, a is 0.
    """

    def __init__(self, parents: Tensor, gaussians: Gaussians, bandwidth: float) -> None:
        self.gaussians, self.bandwidth = gaussians.flattened, bandwidth
        self.uses_parents = len(gaussians) > 1 or bandwidth < 1
        if not self.uses_parents:  # All parents have the same kernel.
            self.labels = parents.new_zeros(1, dtype=torch.long)
            self.centres = parents.new_zeros(1, gaussians.dim)
            return
        whitened = gaussians.whiten(parents)
        self.labels = gaussians.log_terms(whitened.square().sum(1)).max(0).indices
        own = whitened.gather(0, self.labels.expand(1, *whitened.shape[1:])).squeeze(0).T
        self.centres = math.sqrt(max(0.0, 1 - bandwidth**2)) * own

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gaussians = self.gaussians
        parents = _pick(self.centres, count, generator)
        centres = self.centres.index_select(0, parents)
        uniform = uniform_like(centres.new_empty(2 + TAIL_DEGREES // 2, count), generator)
        term, label = uniform.select(0, 0), uniform.select(0, 1)
        chi_squared = -2 * uniform.narrow(0, 2, TAIL_DEGREES // 2).neg().log1p().sum(0)

        from_kernel = term < KERNEL_SHARE
        width = torch.where(term < 1 - TAIL_SHARE, 1.0, (TAIL_DEGREES / chi_squared).sqrt())
        width = torch.where(from_kernel, self.bandwidth, width)
        labels = torch.where(
            from_kernel, self.labels.index_select(0, parents), choose(gaussians.weights, label)
        )
        noise = normal_like(centres, generator)
        whitened = from_kernel.unsqueeze(1) * centres + width.unsqueeze(1) * noise
        offsets = gaussians.metric(labels).velocity(whitened)
        offspring = gaussians.means.index_select(0, labels) + offsets
        return offspring, within_half_period(offsets, gaussians.period)

    def log_density(self, points: Tensor) -> Tensor:
        whitened = self.gaussians.whiten(points)
        squared = whitened.square().sum(1)
        kernels, tails = self._kernel_terms(whitened, squared), self._tail_terms(squared)
        fitted = self.gaussians.log_terms(squared).add_(math.log(GAUSSIAN_SHARE))
        return log_sum(torch.cat([kernels, fitted, tails]))

    def _kernel_terms(self, whitened: Tensor, squared: Tensor) -> Tensor:
        """Return the log of each kernel's part of q, shape (kernels, points)."""
        (centres, dim), volumes = self.centres.shape, self.gaussians.log_volumes
        constant = (
            math.log(KERNEL_SHARE / centres) - dim * math.log(2 * math.pi * self.bandwidth**2) / 2
        )
        if self.bandwidth >= 1:  # all parents in one Gaussian have the same kernel
            ones = volumes.new_ones(centres)
            volumes = volumes - torch.zeros_like(volumes).index_add_(0, self.labels, ones).log_()
            distances = squared
        else:
            volumes = volumes.index_select(0, self.labels)
            if len(whitened) == 1:
                distances = torch.cdist(self.centres, whitened.squeeze(0).T).square_()
            else:
                seen_by_parent = whitened.index_select(0, self.labels).mT
                distances = (
                    torch.cdist(self.centres.unsqueeze(1), seen_by_parent).squeeze(1).square_()
                )
        return torch.add(
            (constant - volumes).unsqueeze(1), distances, alpha=-0.5 / self.bandwidth**2
        )

    def _tail_terms(self, squared: Tensor) -> Tensor:
        """Return the log of each Student-t term of q, shape (gaussians, points)."""
        dim, degrees = self.centres.shape[1], TAIL_DEGREES
        ratio = (
            math.lgamma((degrees + dim) / 2)
            - math.lgamma(degrees / 2)
            - dim * math.log(degrees / 2) / 2
        )
        heights = self.gaussians.log_heights + (ratio + math.log(TAIL_SHARE))
        return torch.add(heights, (squared / degrees).log1p_(), alpha=-(degrees + dim) / 2)


class PartByPart:
    """Draws each block of coordinates from its own fitted marginal."""

    uses_parents = False

    def __init__(self, parts: Sequence[Marginal], region: Region | None) -> None:
        self.parts, self.region, self.tail = parts, region, TAIL_SHARE / len(parts)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        values = torch.cat([part.draw(count, generator, self.tail) for part in self.parts], 1)
        offspring = values.index_copy(1, torch.cat([part.columns for part in self.parts]), values)
        everywhere = offspring.new_ones(count, dtype=torch.bool)
        return offspring, everywhere if self.region is None else self.region(offspring)

    def log_density(self, points: Tensor) -> Tensor:
        terms = [p.log_density(points.index_select(1, p.columns), self.tail) for p in self.parts]
        return torch.stack(terms).sum(0)


def best_bandwidth(gaussians: Gaussians, parents: Tensor, held_out: Tensor) -> float:
    """Return the bandwidth under which the parents' kernels best predict other particles."""
    best, best_score = 1.0, -math.inf
    for bandwidth in BANDWIDTHS:
        law = ModeKernels(parents[:MAX_CENTRES], gaussians, bandwidth)
        score = float(law.log_density(held_out).mean()) - BANDWIDTH_GAIN * (bandwidth < 1)
        if score > best_score:
            best, best_score = bandwidth, score
        elif score < best_score - BANDWIDTH_GAIN * 2:  # narrower ones will only be worse
            break
    return best


def _pick(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.randint(len(rows), (count,), device=rows.device, generator=generator)
