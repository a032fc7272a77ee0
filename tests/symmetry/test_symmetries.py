"""Symmetries are found however the model is written, and only where they hold."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import mixtures, targets
from tests.running import SIGMAS, finish, sample, share_tolerance
from torch_bdl import BirthDeathLangevin, plots, sample_discrete
from torch_bdl.core.evidence import Bridge, ImportanceWeights

Y = mixtures.clusters(3, 15, columns=1).flatten()


def parameters(centres=0.0):
    weight = pyro.sample("weight", dist.Dirichlet(torch.ones(3)))
    spread = pyro.sample("spread", dist.LogNormal(2.0, 0.3))
    with pyro.plate("components", 3):
        return weight, pyro.sample("mean", dist.Normal(10 + torch.as_tensor(centres), spread))


def same_family(centres=0.0):
    weight, mean = parameters(centres)
    with pyro.plate("rows", len(Y)):
        pyro.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(weight), dist.Normal(mean, 1.0)), obs=Y
        )


def enumerated():
    weight, mean = parameters()
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Normal(mean[pyro.sample("z", dist.Categorical(weight))], 1.0), obs=Y)


def by_hand_in_a_loop():
    mean = torch.stack([pyro.sample(f"mean_{k}", dist.Normal(10.0, 8.0)) for k in range(3)])
    pyro.factor("y", dist.Normal(mean, 1.0).log_prob(Y.unsqueeze(1)).logsumexp(1).sum())


def hidden_markov():
    with pyro.plate("states", 3):
        rows = pyro.sample("rows", dist.Dirichlet(torch.ones(3)))
        mean = pyro.sample("mean", dist.Normal(10.0, 8.0))
    pyro.sample("y", dist.DiscreteHMM(torch.zeros(3), rows.log(), dist.Normal(mean, 1.0)), obs=Y)


def correlated():
    points = mixtures.clusters(2, 25).flatten(0, 1)
    with pyro.plate("components", 2):
        mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 8.0).to_event(1))
        corr = pyro.sample("corr", dist.LKJCholesky(2, 2.0))
    parts = dist.MultivariateNormal(mean, scale_tril=corr)
    with pyro.plate("rows", len(points)):
        pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts), obs=points)


def factors():
    """Two factors with priors of their own, on separate columns: each one's sign is free."""
    generator, mask = targets.fixed(1), torch.eye(2).repeat(3, 1)
    y = mixtures.normal(generator, 60, 2) @ mask.T + 0.3 * mixtures.normal(generator, 60, 6)
    loadings = pyro.sample("loadings", dist.Normal(torch.zeros(6, 2), 1.0).to_event(2))
    law = dist.LowRankMultivariateNormal(torch.zeros(6), loadings * mask, torch.full((6,), 0.09))
    pyro.sample("y", law.expand([60]).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("model", "copies", "words"),
    [
        (enumerated, 6, "weight (axis 0), mean (axis 0)"),
        (by_hand_in_a_loop, 6, "mean_*"),
        (hidden_markov, 6, "rows (axes 0 and 1)"),
        (correlated, 2, "corr (axis 0)"),
        (factors, 4, "signs can be flipped in loadings (axis 1)"),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_the_group_is_found(model, copies, words):
    report = sample(model, 256)[0].report()
    assert report.solutions[0].copies == copies
    assert report.solutions[0].weight > 0.95
    assert words in " ".join(report.symmetries)


@pytest.fixture(scope="module")
def fitted():
    return sample(same_family, 3072, seed=torch.initial_seed())


def test_draws_are_relabelled_uniformly_and_each_copy_is_a_mode(fitted):
    kernel, samples = fitted
    shares, report = targets.ordering_shares(samples["mean"]), kernel.report()
    assert (shares - 1 / 6).abs().max() < share_tolerance(1 / 6, 3072)
    assert "1 solution × 6 relabellings" in str(report)
    assert [mode.weight for mode in report.modes] == pytest.approx([1 / 6] * 6)
    means = torch.stack([mode.mean["mean"] for mode in report.modes])
    assert (samples["mean"] - means[kernel.assign_modes(samples)]).abs().max() < 2


def test_bridge_sampling_counts_the_copies_as_importance_sampling_does(fitted, monkeypatch):
    def report_without(estimator):
        with monkeypatch.context() as patch:
            patch.setattr(estimator, "log_evidence", lambda _: None)
            return fitted[0]._run.report()

    first, second = report_without(Bridge), report_without(ImportanceWeights)
    error = first.log_evidence_error + second.log_evidence_error  # They share their offspring.
    assert 0 < abs(first.log_evidence - second.log_evidence) < SIGMAS * error < math.log(2)


def test_relabelled_draws_are_the_solutions(fitted):
    kernel, samples = fitted
    relabelled = kernel.relabel(samples)
    assert torch.equal(relabelled["mean"], samples["mean"].sort(1).values)
    assert torch.equal(relabelled["spread"], samples["spread"])
    assert torch.allclose(
        relabelled["weight"].mean(0), kernel.report().solutions[0].mean["weight"], atol=1e-4
    )
    labels = sample_discrete(enumerated, {site: draws[:50] for site, draws in relabelled.items()})
    assert (labels["z"] == torch.arange(3).repeat_interleave(15)).double().mean() > 0.99
    assert {panel.get_xlabel() for panel in plots.components(kernel, samples)} == {
        "weight[k]",
        "mean[k]",
    }


def test_a_run_on_one_copy_resumes_exactly(tmp_path):
    whole = sample(same_family, 600, seed=0)[1]
    sample(same_family, 300, seed=0, checkpoint=tmp_path / "run.pt")
    rest = finish(BirthDeathLangevin(same_family, checkpoint=tmp_path / "run.pt"), 600)
    assert torch.equal(rest.get_samples()["mean"], whole["mean"])


def test_unequal_priors_are_a_near_symmetry_and_get_their_weights():
    centres = torch.tensor([-3.0, 0.0, 3.0])
    kernel, samples = sample(lambda: same_family(centres), 5120)
    rising, falling = targets.ordering_shares(samples["mean"])[[0, -1]]
    assert "its own weight" in kernel.report().symmetries[0]
    assert rising > 2 * falling > 0


@pytest.mark.parametrize(
    "model",
    [
        lambda: pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1)),
        targets.banana().model,
    ],
    ids=["i.i.d.", "banana"],
)
def test_a_symmetry_that_makes_no_copies_is_not_used(model):
    kernel, samples = sample(model, 256)
    assert kernel.report().symmetries == []
    assert torch.equal(kernel.relabel(samples)["x"], samples["x"])
    with pytest.raises(ValueError, match="found none"):
        plots.components(kernel, samples)


def test_a_mirror_through_a_mode_does_not_cut_it_in_two():
    parts = dist.Normal(torch.tensor([[-6.0, 0], [6, 0], [0, 6]]), 1.0).to_event(1)
    known = targets.mixture(torch.tensor([2.0, 2, 1]), parts, 5.0)
    assert len(sample(known.model, 512)[0].report().modes) == 3


def test_overlapping_components_give_one_answer_with_and_without_the_symmetry():
    y = torch.tensor([-2.0, 0.0, 2.5]).repeat(15) + mixtures.normal(targets.fixed(2), 45)
    model, found = mixtures.mixture(y.unsqueeze(1), 3), []
    for symmetry in (True, False):
        kernel, samples = sample(model, 3072, symmetry=symmetry)
        summaries = [samples["mean"][..., 0], samples["sd"], samples["weight"]]
        found.append((kernel.report(), torch.cat([s.sort(1).values for s in summaries], 1)))
    (one, first), (every, second) = found
    assert (len(one.symmetries), len(every.symmetries)) == (1, 0)
    assert (
        (first.mean(0) - second.mean(0)).abs() < SIGMAS * first.std(0) * math.sqrt(6 / 3072)
    ).all()
    error = math.hypot(one.log_evidence_error, every.log_evidence_error)
    assert abs(one.log_evidence - every.log_evidence) < SIGMAS * error
