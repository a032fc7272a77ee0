"""Machine code gives what torch gives, and what goes wrong with it costs only time."""

import inspect
import math
import sys
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from tests.running import SIGMAS, assert_lopsided, lopsided, model_target, sample
from torch_bdl.program import compiled, trace
from torch_bdl.program.native import functions, fuse, machine, segments
from torch_bdl.program.native.tape import Tape
from torch_bdl.target.evaluate.backend import Backend
from torch_bdl.target.evaluate.rowwise import Rowwise

aten = torch.ops.aten
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
OURS = functions.NUMBERS | functions.FLAGS
TORCHS = {"log_sigmoid": functional.logsigmoid, "to": torch.Tensor.bool}


def extremes(dtype):
    info = torch.finfo(dtype)
    edges = [math.log(info.max), -math.log(info.tiny), -math.log(info.tiny) + 9]
    sizes = [0, info.tiny / 8, info.tiny, 1e-10, 0.3, 0.5, 1, 2, 3, 19.9, 21, 1e10, info.max]
    values = torch.tensor([*sizes, *(edge - 0.01 for edge in edges), math.inf], dtype=dtype)
    return torch.cat([values, -values, values.new_tensor([math.nan])])


def applied(function, *arguments):
    """Run one function of lanes over vectors."""
    tape, result = Tape(), torch.empty_like(arguments[0])
    operands = [tape.read(index, ()) for index in range(len(arguments))]
    tape.write(len(arguments), tape.map(function, *operands))
    machine.Routine(tape, result.dtype)([*arguments, result], len(result))
    return result


@DTYPES
@pytest.mark.parametrize("name", OURS)
def test_each_function_has_torchs_values_nans_and_infinities(name, dtype):
    parameters = inspect.signature(OURS[name]).parameters.values()
    count = 3 if name == "clamp" else sum(p.default is p.empty for p in parameters)
    numbers = {"softplus_backward": (2.0, 20.0), "threshold_backward": (0.5,)}.get(name, ())
    numbers = (0.5, -2.0) if name == "threshold" else numbers
    values = extremes(dtype)
    arguments = [
        grid.flatten() for grid in torch.meshgrid([values] * (count - len(numbers)), indexing="ij")
    ]
    arguments = [torch.cat([a, 3 * torch.randn(500, dtype=dtype)]) for a in arguments]
    given_to_torch = list(arguments)
    for index in range(count if name.startswith("bitwise") else name == "where"):
        given_to_torch[index] = arguments[index].bool()
    expected = (TORCHS.get(name) or getattr(aten, name))(*given_to_torch, *numbers).to(dtype)
    found = applied(OURS[name], *arguments, *(torch.full_like(arguments[0], n) for n in numbers))

    info = torch.finfo(dtype)
    # A power's exponent magnifies the rounding of its log, and the others take a difference.
    digits = {"pow": 2000, "tanh_backward": 500, "logaddexp": 500, "erfc": 64}.get(name, 4)
    kept = torch.ones_like(found, dtype=torch.bool)
    if name == "pow":  # Rounding decides whether these overflow.
        kept = ((expected.abs() / info.max - 1).abs() < 1e-3).logical_not()
    elif name == "softplus_backward":  # Torch's own overflows before it divides.
        kept = arguments[0].abs() != info.max
    elif name in ("sin", "cos"):  # Neighbouring numbers are then thousands of turns apart.
        kept = (arguments[0].abs() < 1e4 / info.eps) | ~arguments[0].isfinite()
        assert found[~kept].abs().max() <= 1
        digits = 32  # for x = 1e10
    elif name == "tan":
        kept = (arguments[0].abs() < 1e4 / info.eps) | ~arguments[0].isfinite()
        digits = 32
    elif name == "digamma":  # Torch rounds π x for a negative x.
        digits = 1000
    least = info.tiny * 1e10 if "backward" in name else info.tiny
    if "gamma" in name:  # These are differences of larger terms, also where they pass through 0.
        least = 64 * info.eps
    torch.testing.assert_close(
        found[kept],
        expected[kept],
        rtol=digits * info.eps,
        atol=least,
        equal_nan=True,
    )


@DTYPES
@pytest.mark.parametrize("name", ["sin", "cos", "lgamma", "digamma"])
@settings(max_examples=15)
@given(st.floats(-8, 7), st.sampled_from([0.0, 1.0, -3.0, math.pi / 2, 1000 * math.pi]))
def test_special_functions_are_accurate_at_every_scale(name, dtype, power, centre):
    noise = torch.randn(64, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = (centre + 10**power * noise).to(dtype)
    exact, eps = getattr(torch, name)(x.double()), torch.finfo(dtype).eps
    # Torch's digamma rounds π x for a negative x, and is then the less accurate of the two.
    digits = 1000 if name == "digamma" and dtype == torch.float64 else 8
    tolerances = {"rtol": digits * eps, "atol": 8 * digits * eps * ("gamma" in name)}
    if x.abs().max() > 0.05 / eps:  # The sine subtracts its periods in two steps, and rounds twice.
        tolerances["atol"] = max(tolerances["atol"], 2 * eps)
    found = applied(OURS[name], x).double()
    torch.testing.assert_close(found, exact, equal_nan=True, **tolerances)


@settings(max_examples=12)
@given(
    st.sampled_from([1, 2, 7, 11, 19]), st.sampled_from([(), (3,)]), st.booleans(), st.booleans()
)
def test_factors_and_triangular_systems_match_torch(order, batch, upper, unit):
    def function(row):
        a = row.view(*batch, order, order)
        factor = torch.linalg.cholesky(a @ a.mT / order + row[0] * torch.eye(order))
        options = {"upper": upper, "unitriangular": unit}
        system = a / order + 2 * torch.eye(order)
        left = torch.linalg.solve_triangular(system, factor[..., :3], **options)
        right = torch.linalg.solve_triangular(system, factor, left=False, **options)
        return factor.sum(), factor, left, right

    points = torch.randn(20, math.prod(batch) * order**2, dtype=torch.float64)
    points[:, 0] = 1
    points[-1, :] = -1.5  # which is not positive definite, unless the order is 1
    program, twin = in_machine_code(function, points[0])
    expected = tuple(map(torch.stack, zip(*map(function, points[:-1]), strict=True)))
    for each in (program, twin):
        torch.testing.assert_close(each(points[:-1]), expected)
        assert each(points)[0][-1].isnan() == (order > 1)


def test_a_factorisations_status_is_lapacks():
    def function(row):
        return (torch.linalg.cholesky_ex(row.diag() + 0.1).info + 0 * row[0],)

    points = torch.randn(40, 4) + 0.5
    program = trace(function, torch.ones(4))[0]
    expected = torch.stack([function(row)[0] for row in points])
    assert len(expected.unique()) > 2
    with patch.object(segments, "ENTRY_STEPS", 0):
        twin = compiled(program)
    for each in (program, twin):
        assert torch.equal(each(points)[0], expected)


def in_machine_code(function, example):
    """Return the program and its twin, of which torch runs no step."""
    program = trace(function, example)[0]
    twin = compiled(program)
    assert sum(isinstance(step.function, segments.Segment) for step in twin.steps) == 1
    assert len(twin.steps) == 2 + len(program.outputs)
    return program, twin


def over_data(rows, components, groups):
    """A potential and its gradient, with each kind of loop over the data."""
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, rows, 2, generator=generator, dtype=torch.float64)
    group = torch.randint(groups, (rows,), generator=generator)

    def both(row):
        row = row.detach().requires_grad_()
        means, effects, slopes = row.split([components, groups, 2])
        errors = y[:, 0] - effects[group] - x.to(row) @ slopes
        terms = means.softmax(0).log() - (errors[:, None] - means).square()
        value = terms.logsumexp(1).sum() + terms.mean(0).tanh().sum() + terms.T[0, :9].cumsum(0)[-1]
        value = value + (errors[1:] * errors[:-1]).sigmoid().sum() + terms.detach().amax()
        return value.detach(), torch.autograd.grad(value, row)[0], (errors[:, None] < means).all(1)

    return both


@settings(max_examples=12)
@given(
    st.sampled_from([5, 127, 128, 1100]),
    st.sampled_from([2, 5, 13]),
    st.sampled_from([2, 130]),
    st.sampled_from([1, 8, 9, 37]),
)
def test_loops_over_the_data_match_torch(rows, components, groups, particles):
    points = torch.randn(particles, components + groups + 2, dtype=torch.float64)
    program, twin = in_machine_code(over_data(rows, components, groups), points[0])
    torch.testing.assert_close(twin(points), program(points))
    assert twin(points[:0])[1].shape == points[:0].shape


@pytest.mark.parametrize("budget", ["LOOP_BUDGET", "BUDGET"])
def test_loops_that_are_cut_short_match_too(budget, monkeypatch):
    monkeypatch.setattr(fuse, budget, 7)
    points = torch.randn(9, 9, dtype=torch.float64)
    program, twin = in_machine_code(over_data(300, 3, 4), points[0])
    torch.testing.assert_close(twin(points), program(points))


@pytest.mark.parametrize("shape", [(3, 8), (200, 19), (19, 200), (200, 200)], ids=str)
def test_products_and_steps_that_torch_does_fit_in_between(shape):
    matrix = torch.randn(shape, dtype=torch.float64)

    def function(row):
        early = row.tanh().square() + row.exp()
        middle = (matrix @ early).sigmoid().erf()
        return ((middle.tanh() @ matrix).sigmoid() * early + row.abs() * (early > 1), early > 2)

    points = torch.randn(11, shape[1], dtype=torch.float64)
    program = trace(function, points[0])[0]
    with patch.object(segments, "ENTRY_STEPS", 0):
        twin = compiled(program)
    for rows in (points, points[:3]):
        torch.testing.assert_close(twin(rows), program(rows))


def test_a_mixtures_terms_are_never_stored():
    y = torch.randn(5000, 1)
    twin = in_machine_code(lambda row: ((y - row).square().logsumexp(1).sum(),), torch.ones(3))[1]
    assert twin.steps[1].function.routine.memory < len(y) * 64 / 10


def test_a_long_sum_is_as_exact_as_torchs():
    y, points = torch.randn(200_000), torch.randn(16, 1)
    twin = in_machine_code(lambda row: ((y - row).square().sum(),), points[0])[1]
    exact = (y.double() - points).square().sum(1)
    assert (twin(points)[0] / exact - 1).abs().max() < 5 * torch.finfo().eps


def test_an_index_that_depends_on_a_row_is_checked():
    table = torch.arange(3.0)

    def look_up(row):
        for _ in range(10):
            row = row.abs() + row.relu()
        return (table[(row / 1024).round().long()] * row,)

    rows = Rowwise(look_up, torch.ones(1), fastest=Backend.MACHINE_CODE)
    assert rows.running is not rows.program
    assert rows(torch.tensor([[2.0]]))[0].item() == pytest.approx(2 * 2048, rel=1e-4)
    with pytest.raises(IndexError):
        rows(torch.tensor([[1.0], [1e6]]))


def test_without_the_compiler_the_run_goes_on_in_torch_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(machine, "_compiler", machine._Compiler)
    kernel, samples = sample(lopsided)
    assert_lopsided(samples)
    assert "could not be built" in " ".join(kernel.report().notes)


def spoil_sqrt(monkeypatch, beyond):
    def sqrt(x):
        return (x > beyond).choose(x, x.call("sqrt"))

    monkeypatch.setitem(functions.NUMBERS, "sqrt", sqrt)


def rooted():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal((x * x + 1).sqrt(), 0.1), obs=torch.tensor(101.0).sqrt())


@pytest.mark.parametrize("beyond", [0, 50], ids=["everywhere", "far from the start"])
def test_machine_code_that_differs_from_the_model_is_dropped(beyond, monkeypatch):
    spoil_sqrt(monkeypatch, beyond)
    if beyond == 0:
        assert model_target(rooted).notes
    kernel, samples = sample(rooted)
    assert "gave other values" in " ".join(kernel.report().notes)
    grid = torch.linspace(9, 11, 2001)
    weights = (-(grid**2) / 2 - 50 * ((grid**2 + 1).sqrt() - 101**0.5) ** 2).softmax(0)
    assert abs(samples["x"].abs().mean() - weights @ grid) < SIGMAS * 0.1 * math.sqrt(2 / 2560)


def test_jit_compile_leaves_machine_code_as_it_is(monkeypatch):
    monkeypatch.delattr(torch, "compile")
    rows = model_target(lopsided, jit_compile=True).gradient.rows
    assert rows.running is not rows.program


def test_a_program_too_large_for_machine_code_says_so(monkeypatch):
    monkeypatch.setattr(segments, "MOST_NUMBERS", 3)
    assert "at most 3 fit" in " ".join(model_target(lopsided).notes)


@settings(max_examples=12)
@given(
    st.sampled_from([7, 12, 300]),
    st.sampled_from([7, 256, 600]),
    st.sampled_from([1, 2]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_a_constant_matrix_multiplies_as_in_torch(height, terms, columns, dtype):
    matrix = torch.randn(height, terms, dtype=dtype) / terms**0.5

    def function(row):
        x = row.view(terms, columns).tanh()
        return (matrix @ x).exp().log1p(), (x.T @ matrix.T).sin()

    points = torch.randn(19, terms * columns, dtype=dtype)
    with patch.object(segments, "ENTRY_STEPS", 0):
        twin = in_machine_code(function, points[0])[1]
    torch.testing.assert_close(twin(points), torch.vmap(function)(points))
