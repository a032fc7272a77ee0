"""A program agrees with torch at jumps and on branches, where the last bit decides the result."""

import math
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional
from torch.nn.utils.rnn import pack_padded_sequence

from tests.running import model_target
from torch_bdl.program import UntraceableError, compiled, trace
from torch_bdl.program.native.segments import Segment
from torch_bdl.target.evaluate.backend import Backend
from torch_bdl.target.evaluate.rowwise import Rowwise

TABLE = torch.tensor([0.5, 1.5, 4.0, 2.0])


def whole_numbers(dtype=torch.float32, rows=60, width=3):
    generator = torch.Generator().manual_seed(0)
    others = torch.randint(-9, 50, (rows, width - 1), generator=generator)
    return torch.cat([torch.arange(rows).unsqueeze(1) - 9, others], 1).to(dtype)


def both_back_ends(function, example, **options):
    program = trace(function, example, **options)[0]
    with patch("torch_bdl.program.native.segments.ENTRY_STEPS", -math.inf):
        return program, compiled(program) or program


def row_by_row(function, rows):
    return [torch.stack(column) for column in zip(*map(function, rows), strict=True)]


def assert_same_bits(function, rows):
    expected = row_by_row(function, rows)
    for program in both_back_ends(function, rows[-1]):
        torch.testing.assert_close(list(program(rows)), expected, rtol=0, atol=0, equal_nan=True)


UNARY = {
    "divide": lambda a: a / 7,
    "factors": lambda a: a * 0.1 * 10,
    "terms": lambda a: (a + 0.1) + 0.2 - 0.3,
    "from_a_number": lambda a: 0.7 - 49 / a,
    "negate": lambda a: -a,
    "power_of_ten": lambda a: 10 ** (a % 9 - 3),
    "power": lambda a: a.abs() ** 1.7 + a**4 + a**-2 + a**2,
    "root": lambda a: a.abs().sqrt(),
    "exp": lambda a: (a / 9).exp(),
    "log": lambda a: (a.abs() + 1).log() / math.log(2),
    "sigmoid": lambda a: (a / 9).sigmoid() + functional.softplus(a / 9) + (a / 9).tanh(),
    "sum": lambda a: (a / 10).sum() + a.mean(),
    "cumsum": lambda a: (a / 10).cumsum(-1),
    "softmax": lambda a: (a / 9).softmax(-1) + (a / 9).logsumexp(-1),
    "alpha": lambda a: a.add(a / 3, alpha=0.3),
    "float64": lambda a: (a.double() / 7 + 0.1).to(a.dtype) * 0.3,
    "product": lambda a: (a.floor().reshape(1, -1).expand(2, -1) / 10) @ a.ceil().reshape(-1),
    "in_place": lambda a: (a / 7).ge_(3) + (a / 7).mul_(a.double() / 3),
}
JUMPS = [
    *(torch.floor, torch.ceil, torch.round, torch.trunc, torch.sign, torch.frac),
    *(lambda a: a >= 3, lambda a: a == 1, lambda a: a % 1, lambda a: a // 0.1),
    lambda a: a.nan_to_num().clamp(-1e6, 1e6).long(),
    lambda a: TABLE[torch.bucketize(a.contiguous(), torch.tensor([1.0, 3.0, 6.0]))],
]
EXPRESSIONS = st.recursive(
    st.sampled_from([lambda x: x, lambda x: x[0], lambda x: x[2:]]),
    lambda inner: st.one_of(
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from([*UNARY.values()]), inner),
        st.builds(
            lambda f, a, b: lambda x: f(a(x), b(x).reshape(-1)[0]),
            st.sampled_from([torch.add, torch.sub, torch.mul, torch.div, torch.maximum]),
            inner,
            inner,
        ),
    ),
    max_leaves=4,
)


@pytest.mark.parametrize("name", UNARY)
def test_what_leads_to_a_jump_has_torchs_bits(name):
    def function(row):
        values = [UNARY[name](part) for part in (row[0], row[:3], row[::2], row)]
        return *values, *(value.floor() for value in values)

    assert_same_bits(function, whole_numbers(rows=33, width=41))


@settings(max_examples=60, derandomize=True)
@given(EXPRESSIONS, st.sampled_from(JUMPS), st.sampled_from([torch.float32, torch.float64]))
def test_any_expression_of_whole_numbers_jumps_where_torch_does(expression, jump, dtype):
    assert_same_bits(lambda row: (jump(expression(row)),), whole_numbers(dtype))


@settings(max_examples=25, derandomize=True)
@given(
    EXPRESSIONS,
    st.sampled_from(
        [
            lambda k: TABLE[k],
            lambda k: TABLE.gather(0, k.reshape(1))[0],
            lambda k: (12 // (4 - k)).float(),
            lambda k: TABLE.take(k) + (TABLE * k).topk(2).values.sum(),
        ]
    ),
)
def test_a_row_is_not_run_through_a_branch_that_it_does_not_take(expression, look_up):
    def function(row):
        k = expression(row).reshape(-1)[0].nan_to_num().abs().clamp(max=99).long()
        return (look_up(k) if k < len(TABLE) else k.float(),)

    rows = whole_numbers(rows=30)
    batched = Rowwise(function, rows[11], fastest=Backend.MACHINE_CODE)
    with patch.object(Rowwise, "loop", side_effect=AssertionError("a row was looped over")):
        for some in (rows, rows[-1:]):
            assert torch.equal(batched(some)[0], row_by_row(function, some)[0])


def test_a_custom_function_is_called_only_within_its_guard():
    seen = []

    class Root(torch.autograd.Function):
        @staticmethod
        def forward(_, x):
            seen.append(x.item())
            return x.new_tensor(abs(x.item()) ** 0.5)

    program = trace(lambda r: (Root.apply(r[0]) if r[0] > 0 else r[0],), TABLE, branching=True)[0]
    roots, served = program(torch.tensor([[4.0], [-1.0]]).expand(2, 4))
    assert (roots[0], served.tolist()) == (2, [True, False])
    assert min(seen) > 0


def test_a_wide_program_jumps_where_the_float32_function_does():
    def function(row):
        return ((row.floor() * 0.1 + 0.2 > 0.3) + (row.floor() * 0.7 / 0.1).floor() + row / 3,)

    rows = whole_numbers() + 0.5
    for program in both_back_ends(function, rows[0], wide=True):
        found = program(rows.double())[0]
        assert found.dtype == torch.float64
        torch.testing.assert_close(found.float(), row_by_row(function, rows)[0])


def test_a_comparison_is_made_in_the_dtype_that_torch_chooses():
    def function(row):
        fine = torch.tensor(0.1, dtype=torch.float64)
        return row[0] / 10 > fine, row[0].double() / 10 < row.new_tensor([0.1]), row / 10 > 0.1

    assert_same_bits(function, whole_numbers())


@pytest.mark.parametrize("branching", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda k: TABLE.tensor_split(k[:1].long())[0].sum(),
        lambda k: torch.tensor_split(TABLE, k[0].long())[0].sum(),
        lambda k: torch.tensor_split(TABLE * k[1], tensor_indices_or_sections=k.long())[0].sum(),
        lambda k: TABLE.narrow(0, k[0].long(), 1).sum(),
        lambda k: TABLE.roll(k[0].long().item())[0],
        lambda k: pack_padded_sequence(TABLE[:, None], k[:1].long()).data.sum(),
        lambda k: functional.ctc_loss(
            TABLE.repeat(4, 1, 1), torch.tensor([[1]]), k[:1].int(), torch.tensor([1])
        ),
        lambda k: k.clone().apply_(math.exp).sum(),
    ],
)
def test_a_value_that_an_operation_reads_directly_is_never_frozen(function, branching):
    rows = torch.tensor([[1.0, 3.0], [2.0, 3.0], [3.0, 3.0]])
    try:
        program = trace(lambda row: (function(row),), rows[0], branching=branching)[0]
    except UntraceableError:
        return
    found, *served = program(rows)
    kept = served[0] if served else slice(None)
    torch.testing.assert_close(found[kept], torch.stack([*map(function, rows)])[kept])


def regression(y, effects):
    slope = pyro.sample("slope", dist.Uniform(-2.0, 2.0))
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    extra = pyro.sample("extra", dist.Normal(0.0, 1.0).expand([effects]).to_event(1))
    pyro.sample("y", dist.Normal(slope * y.flip(0) / 7 + extra.sum(), scale).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("dtype", "effects"), [(torch.float32, 2), (torch.float32, 0), (torch.float64, 2)], ids=str
)
def test_a_smooth_model_is_one_piece_of_machine_code(dtype, effects):
    target = model_target(regression, torch.linspace(0, 1, 50, dtype=dtype), effects)
    steps = target.gradient.rows.running.steps
    assert [type(step.function) for step in steps].count(Segment) == 1
    assert len(steps) == 4
    assert not target.notes
