import math

import pytest
import torch

from tests.running import SIGMAS
from torch_bdl.core.evidence import Bridge, ImportanceWeights


def log_weights(sd, sweeps):
    """Of offspring and of particles, where log Z = 5 and log w is Gaussian under both."""
    noise = sd * torch.randn(2, sweeps, 1, 256)
    return 5 - sd**2 / 2 + noise[0], 5 + sd**2 / 2 + noise[1]


def bridged(offspring, particles):
    bridge = None
    for pair in zip(offspring, particles, strict=True):
        bridge = Bridge.of(*pair, bridge)
    return bridge.log_evidence()


def test_the_bridge_gives_the_evidence_where_the_offsprings_mean_cannot():
    offspring, particles = log_weights(4.0, 100)
    assert ImportanceWeights.of(offspring.flatten(), None).log_evidence() is None
    estimate, error = bridged(offspring, particles)
    assert abs(estimate - 5) < SIGMAS * error < 0.3


def test_its_error_is_true():
    results = [bridged(*log_weights(2.0, 10)) for _ in range(100)]
    scores = torch.tensor([(estimate - 5) / error for estimate, error in results])
    assert abs(scores.square().mean().sqrt() - 1) < SIGMAS / math.sqrt(200)


def test_importance_sampling_gives_the_mean_weight_and_its_standard_error():
    logs = 0.5 * torch.randn(4000).double()
    found = ImportanceWeights.of(logs[1000:], ImportanceWeights.of(logs[:1000], None))
    weights = logs.exp()
    error = weights.std(correction=0) / math.sqrt(4000) / weights.mean()
    assert found.log_evidence() == pytest.approx((float(weights.mean().log()), float(error)))


def test_laws_that_do_not_overlap_give_none():
    assert bridged(*log_weights(9.0, 100)) is None
