"""Annealed birth-death in a `Space`, with its symmetry and its machine code."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Potential
from torch_bdl.moves.annealed_offspring import Annealing, Weighted, for_evidence, is_born
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian
from torch_bdl.moves.outcome import Turnover
from torch_bdl.moves.path import Path, Reference
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.trajectory import can_compile, compiled_trajectory
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.base import Images


def path_in(
    space: Space, steps: int, isokinetic: bool, potential: Potential, reference: Reference
) -> Path:
    """Return the path from `reference` to `potential`, with trajectories of `steps` steps."""
    is_plain = potential == space.potential and can_compile(space)
    return Path(
        potential,
        reference,
        space.boundaries,
        steps,
        law=Isokinetic if isokinetic else Newtonian,
        compiled=partial(compiled_trajectory, space) if is_plain else None,
    )


def annealing_of(tuning: Tuning, space: Space) -> Annealing:
    assert tuning.gaussians is not None
    path_of = partial(path_in, space, tuning.leapfrog_steps, tuning.isokinetic)
    region = space.symmetry.contains if space.symmetry.confines else None
    gaussians = tuning.gaussians.flattened
    return Annealing(gaussians, tuning.step_sizes, tuning.path_length, path_of, region)


def particle_weights(
    images: Images, tuning: Tuning, space: Space, generator: torch.Generator
) -> Weighted:
    """Anneal the particles back to the Gaussians."""
    potential = images.own or space.potential
    old = annealing_of(tuning, space).weighted(images.ensemble, potential, generator)
    return old._replace(log_weights=old.log_weights - images.log_density(tuning.label_tables))


def offspring_of(
    images: Images, labels: Tensor, tuning: Tuning, space: Space, generator: torch.Generator
) -> tuple[Images, Weighted]:
    """Anneal an offspring for each particle, from the Gaussians `labels` (particles,)."""
    images = images.with_new_labels(tuning.label_tables, generator)
    new = annealing_of(tuning, space).offspring(labels, images.own or space.potential, generator)
    log_weights = new.log_weights - images.log_density(tuning.label_tables)
    return replace(images, ensemble=new.ensemble), new._replace(log_weights=log_weights)


def annealed_birth_death(
    images: Images, tuning: Tuning, space: Space, generator: torch.Generator
) -> tuple[Images, Turnover]:
    """Offer each particle `tuning.generations` offspring. One way back serves them all."""
    annealing, old = annealing_of(tuning, space), particle_weights(images, tuning, space, generator)
    births, log_weights = [], []
    for _ in range(tuning.generations):
        labels, log_ratio = annealing.other_labels(old.labels, generator)
        offspring, new = offspring_of(images, labels, tuning, space, generator)
        births.append(born := is_born(old.log_weights, new.log_weights + log_ratio, generator))
        log_weights.append(for_evidence(new, old, annealing.gaussians.weights))
        images = images.replaced(born, offspring)
        old = Weighted(
            images.ensemble,
            labels.where(born, old.labels),
            new.log_weights.where(born, old.log_weights),
        )
    total = torch.cat(births).sum()
    return images, Turnover(total, torch.zeros_like(total), torch.stack(log_weights))
