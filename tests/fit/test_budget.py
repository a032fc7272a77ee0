"""A fit with a time limit, and the short plan. The clock is simulated: nothing here is timed."""

import time

import pytest
import torch
from torch import nn

from tests.fit.test_fit import fit, mlp, said
from torch_bdl import load_posterior
from torch_bdl.fit import budget
from torch_bdl.network.gradient import LossGradient

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


class Clock:
    """Time passes only while a gradient is taken."""

    def __init__(self, monkeypatch):
        self.now, self.row_seconds = 0.0, 1e-3
        gradient = LossGradient.__call__

        def timed(loss, positions, x, y):
            self.now += self.row_seconds * (len(positions) * len(y) + 500)
            return gradient(loss, positions, x, y)

        monkeypatch.setattr(LossGradient, "__call__", timed)
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def labelled(rows=200):
    x = torch.randn(rows, 4)
    return x, (x[:, 0] + x[:, 1] > 0).long()


class Adapted(nn.Module):
    """A frozen body with a low-rank adapter that starts at zero, and a new head."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.head = nn.Linear(32, 2)
        self.first, self.second = (
            nn.Linear(size, 32, dtype=dtype).requires_grad_(False) for size in (4, 32)
        )
        self.down, self.up = nn.Linear(4, 3, bias=False), nn.Linear(3, 32, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        hidden = self.first(x) + self.up(self.down(x.float())).to(x.dtype)
        return self.head(self.second(hidden.tanh()).float())


@pytest.mark.parametrize("short", [True, False])
@pytest.mark.parametrize("likelihood", ["categorical", "gaussian"])
def test_a_fit_fills_its_time_limit(clock, likelihood, short, monkeypatch):
    if not short:  # so that the ordinary plan is tested in few steps
        monkeypatch.setattr(budget, "FEWEST_FINAL_STEPS", 0)
    (x, y), seconds = labelled(400), 150 if short else 600
    classifies = likelihood == "categorical"
    data = x, y if classifies else x[:, 0] + 0.1 * torch.randn(400)
    posterior = fit(mlp(4, 1 + classifies), data, likelihood, 1.0, max_seconds=seconds)
    assert clock.now == pytest.approx(seconds, rel=0.2)
    assert ("only AdamW" in said(posterior)) == short
    assert posterior.report().held_out["nll"] < (0.3 if classifies else 1.0)


def test_a_fit_keeps_its_limit_when_the_machine_slows_down(clock):
    def slow_down(_):
        clock.row_seconds = 1.8e-3

    fit(mlp(4, 2), labelled(), "categorical", 1.0, max_seconds=150, hooks=[slow_down])
    assert clock.now == pytest.approx(150, rel=0.2)


def test_a_limit_that_cannot_be_kept_is_refused_before_any_sweep(clock):
    sweeps = []
    with pytest.raises(ValueError, match=r"cannot end within max_seconds=5\b.*about \d+ s"):
        fit(mlp(4, 2), labelled(), "categorical", max_seconds=5, hooks=[sweeps.append])
    assert not sweeps


def test_a_frozen_body_that_is_too_slow_is_refused_before_it_has_run_on_all_rows(clock):
    def tick(layer, inputs):
        clock.now += 0.01 * len(inputs[0])

    module = mlp(4, 2)
    module[0].requires_grad_(False).register_forward_pre_hook(tick)
    with pytest.raises(ValueError, match="frozen part"):
        fit(module, labelled(10_000), "categorical", max_seconds=30)
    assert clock.now < 6


@pytest.mark.parametrize("seconds", [0, -1, float("inf"), "10", True])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises(ValueError, match="max_seconds is"):
        fit(mlp(4, 2), labelled(), "categorical", max_seconds=seconds)


def test_a_timed_fit_resumes_its_recorded_plan_at_another_speed(clock, tmp_path):
    module, data, sweeps = mlp(4, 2), labelled(), []

    def attempt(stop=None, **options):
        def hook(sweep):
            sweeps.append(sweep)
            if len(sweeps) == stop:
                raise KeyboardInterrupt

        options |= {"checkpoint": tmp_path / "fit.pt", "hooks": [hook]}
        return fit(module, data, "categorical", 1.0, **options)

    with pytest.raises(KeyboardInterrupt):
        attempt(2, max_seconds=100)
    clock.row_seconds /= 3
    resumed, total = attempt(max_seconds=100), len(sweeps)
    assert total == 6
    for options in ({"max_seconds": 500}, {}):
        torch.testing.assert_close(attempt(**options).samples, resumed.samples, rtol=0, atol=0)
    assert len(sweeps) == total


def test_costly_adapters_get_a_short_fit_that_the_seed_fixes(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "AMPLE_WORK", 0)
    module, (x, y) = Adapted(), labelled(400)
    first, again, resumed = (
        fit(module, (x[:200], y[:200]), "categorical", 1.0, seed=1, checkpoint=path)
        for path in (None, tmp_path / "fit.pt", tmp_path / "fit.pt")
    )
    for other in (again, resumed):
        torch.testing.assert_close(other.samples, first.samples, rtol=0, atol=0)
    assert "only AdamW" in said(first)
    assert first.samples["up.weight"].std() < 0.15  # A random start would have 0.58.
    assert (first.predict(x[200:]).mode == y[200:]).float().mean() > 0.88


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_frozen_body_may_be_in_half_precision(dtype, tmp_path):
    module, (x, y) = Adapted(dtype), labelled(400)
    x = x.to(dtype)
    posterior = fit(module, (x[:200], y[:200]), "categorical", 0.02, num_particles=2)
    probabilities = posterior.predict(x[200:]).probs
    assert probabilities.dtype == torch.float32
    assert (probabilities.argmax(1) == y[200:]).float().mean() > 0.88
    posterior.save(tmp_path / "fit.pt")
    loaded = load_posterior(tmp_path / "fit.pt", module)
    torch.testing.assert_close(loaded.predict(x[200:]).probs, probabilities)
