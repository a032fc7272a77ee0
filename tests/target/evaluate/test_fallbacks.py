"""A fallback costs only the rows that need it, and the report names it."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import model_target, sample
from torch_bdl.target.evaluate import gradient as gradient_module
from torch_bdl.target.evaluate.rowwise import MAX_PATHS, RETRACE_AFTER, Rowwise


def with_factor(log_factor, prior=1.0):
    return lambda: pyro.factor("f", log_factor(pyro.sample("x", dist.Normal(0.0, prior))))


def rooted(x):
    """Its gradient is NaN above 6."""
    return torch.where(x < 6, (6 - x).sqrt(), 0)


@pytest.mark.parametrize("wide", [False, True])
def test_only_rows_with_a_nan_gradient_and_some_hope_are_repeated(wide):
    base = model_target(with_factor(rooted))
    target = base.in_frame(wide, None)
    assert target(torch.tensor([[2.0], [1e3]], dtype=target.dtype))[0][1] == math.inf
    assert not base.notes

    gradients = target(torch.tensor([[2.0], [7.0], [1e3]], dtype=target.dtype))[1]
    assert gradients.flatten().tolist() == pytest.approx([2.25, 7, 0])
    assert (target.gradient.repeated, target.backend, base.form) == (1, "machine code", 0)
    (note,) = base.notes
    assert "NaN-safe" in note
    assert ("In float64" in note) == wide


def test_the_nan_safe_pass_is_one_stretch_of_machine_code():
    def chain(x):
        for _ in range(10):
            x = torch.stack([x, x.exp().sqrt() / 3]).logsumexp(0)
        return -x.square()

    steps = model_target(with_factor(chain)).gradient.in_float64(nan_safe=True).running.steps
    assert len(steps) < 10


def test_a_gradient_that_overflows_in_float32_raises_no_alarm():
    target = model_target(lambda: pyro.sample("x", dist.LogNormal(0.0, 40.0)))
    x = torch.tensor([[0.0], [-99.0]])
    assert not target.gradient.rows(x)[1].isfinite().all()
    potentials, gradients = target(x)
    assert gradients[1].item() == pytest.approx(-99 / 40**2, rel=1e-3)
    assert not target.warnings_at(float(potentials[1]))


def test_a_gpu_repeats_rows_once_one_near_the_particles_needs_it(monkeypatch, generator):
    monkeypatch.setattr(gradient_module, "HOSTS", ())
    target, x = model_target(with_factor(rooted)), torch.tensor([[5.0], [5.9], [6.1]])
    assert target(x)[0][2] == math.inf
    target.audit(x, generator)
    assert target.form == 1
    assert target(x)[0].isfinite().all()


def test_a_stored_form_is_kept():
    target = model_target(with_factor(rooted))
    target.adopt(1)
    assert (target.form, target.backend) == (1, "machine code")


def test_far_rows_do_not_use_up_the_programs_for_branches():
    rows = Rowwise(lambda row: (row * int(row.long()),), torch.zeros(1))
    rows(torch.arange(100.0, 100 + 2 * MAX_PATHS).unsqueeze(1))
    for _ in range(4):
        assert (rows(torch.full((RETRACE_AFTER, 1), 3.0))[0] == 9).all()
    assert RETRACE_AFTER < rows.looped < 2 * RETRACE_AFTER


def asserting(limit):
    def log_factor(x):
        assert x < limit, "underflow in dt"
        return -2 * x.square()

    return log_factor


def in_numpy(limit):
    class Solver(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            if x.item() >= limit:
                raise RuntimeError("The solver did not converge.")
            return -2 * x.square()

        @staticmethod
        def backward(context, gradient):
            return -4 * gradient * context.saved_tensors[0]

    return lambda x: Solver.apply(x)


@pytest.mark.parametrize(
    ("solver", "limit"), [(asserting, 0.5), (asserting, 3.0), (in_numpy, 0.5), (in_numpy, 3.0)]
)
def test_a_solvers_failure_is_noted_and_warned_of_only_near_the_mass(solver, limit):
    model = with_factor(solver(limit), prior=4.0)
    kernel, samples = sample(model, 32, 12, num_particles=16, max_tree_depth=1)
    report = kernel.report()
    assert samples["x"].max() < limit
    assert any("raised an error" in note for note in report.notes)
    assert any("The model raised" in warning for warning in report.warnings) == (limit < 1)


def test_an_error_that_ends_the_run_keeps_its_type_and_names_the_remedy():
    def log_factor(x):
        if x > 50:
            raise TypeError("mine")
        return -x.square()

    with pytest.raises(TypeError, match=r"^mine\n.*register_exception_handler") as caught:
        model_target(with_factor(log_factor))(torch.tensor([[0.0], [60.0]]))
    assert str(caught.value).count("pyro.factor") == 1
