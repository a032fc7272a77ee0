"""Rugged posteriors, on which independent starts end in traps."""

import math

import torch

from benchmarks import mixtures
from tests.running import SIGMAS, sample
from torch_bdl.warmup.numbers import WARMUP


def test_a_period_is_found_among_thousands_of_aliases():
    model, grid, log_densities = mixtures.period_search(*mixtures.PERIOD_SEARCHES[0])
    kernel, samples = sample(model)
    rows = torch.searchsorted(grid, samples["log_period"].double()).clamp(max=len(grid) - 1)
    levels = log_densities.softmax(0).cumsum(0)[rows]
    assert abs(levels.mean() - 0.5) < SIGMAS * math.sqrt(2 / 12 / 2560)
    evidence = log_densities.logsumexp(0) - math.log(len(grid))
    assert abs(kernel.report().log_evidence - evidence) < 0.05


def test_a_search_that_stops_in_doubt_warns_and_calls_its_evidence_a_bound():
    model = mixtures.period_search(*mixtures.PERIOD_SEARCHES[0])[0]
    report = sample(model, 1024, 150)[0].report()
    assert any("missed" in each and "lower bound" in each for each in report.warnings)
    assert "Log evidence: at least" in str(report)


def test_each_of_nine_clusters_gets_a_component(set_number):
    set_number("search_work", WARMUP.search_work / 2)
    points = mixtures.clusters(9, 12)
    kernel, samples = sample(mixtures.mixture(points.flatten(0, 1), 9), 512)
    means = kernel.relabel(samples)["mean"].mean(0)
    assert torch.cdist(points.mean(1), means).amin(1).max() < 0.5
    assert kernel.report().solutions[0].copies == math.factorial(9)
    assert len(kernel.report().modes) == len(kernel.report().solutions)
