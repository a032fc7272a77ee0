from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import Normal

from tests.fit.test_fit import fit, mlp, said
from tests.running import SIGMAS
from torch_bdl.fit.defaults import Defaults
from torch_bdl.fit.population import better_trial, birth_death, stacking_shares, whole_numbers

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def trial(means, y, batch_size=None, training_nll=0.0):
    """Each chain predicts a unit normal."""
    scores = Normal(torch.tensor(means).float().unsqueeze(1), 1.0).log_prob(y)
    schedule = SimpleNamespace(batch_size=batch_size)
    verdict = SimpleNamespace(scores=scores.logsumexp(0))
    return SimpleNamespace(
        scores=scores, verdict=verdict, schedule=schedule, training_nll=training_nll
    )


def test_the_shares_are_those_of_the_mixture_that_made_the_rows():
    y = torch.randn(4000) + 8 * (torch.rand(4000) < 0.3)
    shares = stacking_shares(trial([0, 8, 4], y).scores, torch.full((3,), 0.1))
    assert shares == pytest.approx([0.7, 0.3, 0], abs=SIGMAS * (0.21 / 4000) ** 0.5)


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=20), st.integers(0, 50))
def test_rounding_keeps_the_total_and_moves_no_share_by_a_whole_chain(shares, total):
    shares = torch.tensor(shares)
    counts = whole_numbers(shares, total)
    assert counts.sum() == total
    assert (counts - total * shares / shares.sum()).abs().max() < 1


def test_a_poor_chain_lives_if_it_predicts_rows_that_the_others_miss():
    y = torch.cat([torch.randn(300), 8 + torch.randn(100)])
    assert birth_death(trial([8, 30, 30, 0], y).scores).parents == [0, 3, 3, 3]


def test_an_offspring_takes_a_dead_chains_weights_unless_that_chain_lags():
    y = torch.linspace(0, 1, 4001)[1:-1].mul(2).sub(1).erfinv() * 2**0.5
    assert birth_death(trial([0, 0.3, 0.35, 9], y).scores) == ([0, 0, 0, 0], [0, 1, 2, 0])


@pytest.mark.parametrize(("rows", "error", "winner"), [(20, 0.7, 1), (20, 1.1, 0), (100, 0.1, 0)])
def test_on_few_rows_the_cold_trial_needs_a_large_lead(rows, error, winner):
    y = torch.zeros(rows)
    trials = [trial([0] * 8, y), trial([error] * 8, y)]
    assert better_trial(trials, Defaults()) is trials[winner]


def test_a_warm_trial_that_only_trained_longer_does_not_win():
    y = torch.randn(400)
    cold, warm = trial([1] * 4, y, 32, training_nll=0.5), trial([0] * 4, y, 32, training_nll=0.4)
    assert better_trial([cold, warm], Defaults()) is cold


def test_tensorboard_shows_the_births_and_the_surviving_settings(tmp_path):
    x = torch.randn(600, 2)
    posterior = fit(mlp(2, 2), (x, (x.prod(1) > 0).long()), "categorical", log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path / "population")).Reload()
    assert [event.value for event in events.Scalars("chains/count")] == [16, 8]
    (births,), (deaths,) = (events.Scalars(f"birth_death/{tag}") for tag in ("births", "deaths"))
    assert deaths.value == births.value + 8
    assert f"held-out score: {births.value:.0f}." in said(posterior)
    tables = events.Tensors("chains/settings/text_summary")
    before, after = (table.tensor_proto.string_val[0].decode().splitlines() for table in tables)
    assert "weight_decay" in before[0]
    assert (len(before), len(after)) == (2 + 16, 2 + 8)


def dropout_fit(**options):
    """With half the inputs dropped, least squares halves the weight of a single input."""
    x = torch.randn(600, 1, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    module = nn.Sequential(nn.Dropout(0.5), nn.Linear(1, 1))
    seen = []
    options |= {"hooks": [lambda sweep: seen.append(sweep.particles["1.weight"])], "seed": 3}
    posterior = fit(module, (x, x), dynamics="sghmc", trained=False, **options)
    return posterior, torch.stack(seen)


@pytest.mark.parametrize(("train_mode", "slope"), [(None, 0.5), (False, 1.0)])
def test_cold_chains_learn_with_dropout(train_mode, slope):
    _, weights = dropout_fit(train_mode=train_mode)
    assert weights[5:8].median() == pytest.approx(slope, abs=0.15)  # within the cold trial


def test_a_seed_fixes_the_dropout_and_the_global_generator_does_not(monkeypatch):
    first = dropout_fit()[1]
    monkeypatch.setattr(torch, "manual_seed", lambda _: torch.default_generator.manual_seed(1))
    torch.testing.assert_close(dropout_fit()[1], first, rtol=0, atol=0)
