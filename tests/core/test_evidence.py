"""The evidence counts mass that only the offspring reach, or only the particles."""

import math

import pytest
import torch

from tests.running import SIGMAS
from torch_bdl.core.evidence import Bridge, ImportanceWeights, best_estimate

SHAPE = (40, 250)


def log_weights(far_share, proposed_share):
    """Draw points, and weigh them for a posterior of mass 1 with a fifth in a far region."""
    far = torch.rand(SHAPE) < far_share
    return torch.where(far, math.log(0.2 / proposed_share), math.log(0.8 / (1 - proposed_share)))


@pytest.mark.parametrize(
    ("proposed", "held"), [(1e-9, 0.2), (0.05, 0.0)], ids=["offspring miss", "particles miss"]
)
def test_the_estimate_that_saw_all_the_mass_is_chosen(proposed, held):
    offspring, particles = log_weights(proposed, proposed), log_weights(held, proposed)
    sources = ImportanceWeights.of(offspring.flatten(), None), Bridge.of(offspring, particles, None)
    lower, its_error = min(source.log_evidence() for source in sources)
    assert lower < -SIGMAS * its_error
    log_evidence, error = best_estimate(*sources)
    assert abs(log_evidence) < SIGMAS * error


def test_there_may_be_no_estimate():
    assert best_estimate(None, None) is None
    assert best_estimate(ImportanceWeights.of(torch.zeros(5), None), None) is None
