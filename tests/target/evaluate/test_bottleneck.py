"""The report names the operation that takes most of a gradient's time outside machine code."""

import inspect
import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import function_target, lopsided, model_target
from torch_bdl.program import timing
from torch_bdl.report.report import Report
from torch_bdl.target.evaluate import bottleneck

TIMES = torch.linspace(0, 0.1, 10).reshape(-1, 1, 1)


def decay():
    rates = pyro.sample("rates", dist.Normal(torch.zeros(13, 13), 1.0).to_event(2))
    for index in range(2):
        left = torch.linalg.matrix_exp(TIMES * (rates + index))
        pyro.factor(f"f{index}", -left.asinh().mean())


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    (offset,) = [index for index, line in enumerate(lines) if text in line]
    return f"{__file__}, line {first + offset}: `{lines[offset].strip()}`"


@pytest.fixture
def shares(monkeypatch):
    """Give each operation that is put in this dict its share, and machine code the rest."""
    given = {}

    def step_times(program, _):
        times = {next(s for s in program.steps if s.is_machine_code): 1 - sum(given.values())}
        for name, share in given.items():
            steps = [s for s in program.steps if s.origin and s.origin.operation == name]
            times |= dict.fromkeys(steps, share / len(steps))
        return times

    monkeypatch.setattr(bottleneck, "step_times", step_times)
    return given


def printed(target):
    return str(Report(0, 0, 0, 0, notes=target.notes, backend=target.backend))


@pytest.mark.parametrize(("share", "words"), [(0.7, "Most"), (0.95, "Nearly all")])
def test_the_note_names_the_operation_its_line_and_its_share(shares, share, words):
    shares["torch.linalg.matrix_exp"] = share
    target = model_target(decay)
    assert target.notes == [
        f"{words} of the gradient's time is spent outside machine code, in "
        f"torch.linalg.matrix_exp at {line_of(decay, 'matrix_exp')}."
    ]
    assert target.backend == "machine code"
    assert "Back end: partly machine code." in printed(target)


def test_backward_passes_and_repeats_count_with_their_line():
    steps = model_target(decay).gradient.rows.running.steps
    origins = [step.origin for step in steps if step.effort and not step.is_machine_code]
    assert len(origins) >= 4
    assert {origin.operation for origin in origins} == {"torch.linalg.matrix_exp"}
    assert len(set(origins)) == 1


def test_the_back_end_is_qualified_when_several_operations_share_the_time(shares):
    shares.update({"torch.linalg.matrix_exp": 0.4, "torch.asinh": 0.4})
    text = printed(model_target(decay))
    assert "several operations" in text
    assert "partly machine code" in text


def test_a_gradient_that_is_mostly_machine_code_has_no_note(shares):
    shares["torch.linalg.matrix_exp"] = 0.3
    assert printed(model_target(decay)).endswith("Back end: machine code.")


def test_a_cheap_gradient_is_not_timed(monkeypatch):
    calls = []
    monkeypatch.setattr(bottleneck, "step_times", lambda *args: calls.append(args))
    assert not model_target(lopsided).notes
    cheap = function_target(lambda p: p["x"].asinh() ** 2, initial_params={"x": torch.ones(())})
    assert not cheap.notes
    assert not calls


def test_work_inside_a_distribution_is_named_by_its_site(shares):
    def model():
        factor = pyro.sample("scale", dist.LogNormal(0.0, 1.0)) * torch.ones(40, 40).tril()
        normal = dist.MultivariateNormal(torch.zeros(40), scale_tril=factor)
        pyro.sample("y", normal, obs=torch.ones(40))

    shares["torch.linalg.solve_triangular"] = 0.8
    (note,) = model_target(model).notes
    assert note.endswith("torch.linalg.solve_triangular in the log density of site 'y'.")


def test_a_function_that_calls_numpy_is_timed_once_and_leaves_the_generators_alone(monkeypatch):
    seconds, ticks = [0], itertools.count()

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            torch.rand(())
            return torch.from_numpy(np.sin(x.detach().numpy()))

        @staticmethod
        def backward(context, gradient):
            seconds[0] += 1000
            return gradient * context.saved_tensors[0].cos()

    def potential(params):
        return (Sine.apply(params["x"]) + params["x"] ** 2).sum()

    monkeypatch.setattr(timing, "thread_time", lambda: seconds[0] + next(ticks))
    target = function_target(potential, initial_params={"x": torch.ones(2)})
    state = torch.get_rng_state()
    (note,) = target.notes
    assert note.endswith(f"in Sine.apply at {line_of(potential, 'Sine')}.")
    assert torch.equal(state, torch.get_rng_state())
    before = seconds[0]
    assert (target.notes, seconds[0]) == ([note], before)


def test_writing_a_broadcast_counts_for_the_indexing_that_reads_it():
    def model():
        table = pyro.sample("table", dist.Normal(torch.zeros(50), 1.0).to_event(1)).softmax(0)
        words = (table.argmax() + torch.arange(400).unsqueeze(1)) % 50
        pyro.factor("words", table.expand(400, 50).gather(1, words).log().sum())

    program = model_target(model).gradient.rows.running
    times = {step: float(step.is_machine_code) for step in program.steps}
    moved = timing._with_handovers(program, times)
    assert sum(moved.values()) == pytest.approx(sum(times.values()))
    indexing = [s for s in moved if s.origin and s.origin.operation.startswith("indexing")]
    assert sum(moved[step] for step in indexing) > 0.25
