"""A traced program gives what its function gives row by row, in value and in gradient."""

import math
from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from torch_bdl.program import UntraceableError, compiled, program, trace

WIDTH = 12
DATA = torch.arange(1.0, 21.0, dtype=torch.float64).sin().reshape(5, 4)
ZEROS = (torch.arange(240.0).reshape(60, 4) % 13 != 6).double()
PICKS = torch.tensor([[2, 0], [-1, 2]])


def written_in_parts(m):
    out = torch.ones(4, 4, dtype=m.dtype)
    row = out[1]
    out[1:] = m
    out[0, 1:3] += m[0, :2] * 2
    out.T[2].mul_(3)
    return out * row


def written_through_a_view(m):
    copy = m.clone()
    copy[1] -= 2 * m[0]
    copy[copy > 1] = 0.5
    return copy.unsqueeze_(0)


def constant_reused_after_a_write(m):
    scale = torch.ones(4, dtype=m.dtype)
    first = m + scale
    scale += 1
    return first * (m + scale)


def covariance(m):
    return m @ m.T + torch.eye(3)


FUNCTIONS = {
    "broadcast": lambda m: (DATA[:, None] - m) ** 2 / m[0].exp() - m[:, :1].abs().log(),
    "expand_and_reshape": lambda m: m[0].expand(5, 4).reshape(2, 10) * m[1, 1],
    "sum_of_repeats": lambda m: m[0].expand(5, 4).sum(0) + m[:, :1].expand(3, 4).mean(),
    "sums": lambda m: m.sum(1)[:, None] * m.sum(-2, keepdim=True) + (m * m[0, 0] - m[1]).sum(),
    "tiny_and_huge_factors": lambda m: (m * 1e-9 * 1e-9) * 1e18 + 0 * m - (2 - m) / 3,
    "permute": lambda m: m.reshape(2, 3, 2).permute(2, 0, -2) + m.T[:2].unsqueeze(0),
    "cat_and_stack": lambda m: torch.stack([torch.cat([m, DATA]), torch.cat([DATA, m], -2)], -1),
    "slices": lambda m: m[1:, ::2] * m[-1, 1:3] + m.unbind(-1)[2][:2] + m.split(3, -1)[1][1:],
    "index": lambda m: m[PICKS].sum(-1) + m[:, PICKS].sum(0) + m[PICKS, PICKS.T] + m[..., 1][0],
    "index_by_constant_mask": lambda m: m[DATA[:3] > 0],
    "index_by_latent": lambda m: DATA[m.argmax(1)] * m + m[m[:, 0].argsort()],
    "index_by_scalar": lambda m: DATA[m[0].argmax() - 4] * m[None, ..., 1:, m[1].argmin()].sum(),
    "gather": lambda m: m.gather(-1, PICKS.abs()) + m.index_select(-1, PICKS[0])[:2],
    "index_add": lambda m: m.index_add(-1, PICKS[0], m[:, :2]).index_add(0, PICKS[0], DATA[:2]),
    "embedding": lambda m: sum(functional.embedding(PICKS.abs(), m, pad) for pad in (None, 2)),
    "logsumexp": lambda m: (DATA[:, None] * m).logsumexp(-1) + m.logsumexp((0, 1)),
    "logsumexp_of_repeats": lambda m: m[0].expand(5, 4).logsumexp(0) + m.logsumexp(0, True),
    "logsumexp_with_minus_infinity": lambda m: (
        m + DATA[:3].relu().add(PICKS[0, 1]).clamp(min=0).log()[0]
    ).logsumexp(1),
    "softmax": lambda m: m.softmax(0) + m[0].expand(3, 4).log_softmax(-1) + m.log_softmax(-1),
    "scans": lambda m: m.cumsum(-1) + m.cumprod(0) + m.flip(-1) + m.logcumsumexp(1),
    "long_scans": lambda m: (m.repeat(1, 20) / 9 + 1).cumprod(-1) + m.repeat(1, 20).cumsum(1),
    "long_product_with_zeros": lambda m: (m.repeat(20, 1) * ZEROS).cumprod(dim=0),
    "extremes": lambda m: m.amax(0) + m.max(-2).values + m.min() + m.sort().values + m.prod(0),
    "where": lambda m: torch.where(m > 0, m, DATA[:3]).clamp(-0.5, 1).maximum(m[0]),
    "products": lambda m: (DATA @ m.T) @ (m @ DATA[0]) + (m[0] @ DATA.T) + m[0] @ m[1],
    "matrix_products": lambda m: (
        (m @ DATA.T).T @ covariance(m) + functional.linear(DATA, m, m[:, 0])
    ),
    "batched_products": lambda m: m.reshape(2, 3, 2) @ DATA[:4].reshape(2, 2, 4) @ m.T[:, :2],
    "large_product": lambda m: (DATA.repeat(4, 1) * m[0]) @ (DATA.repeat(4, 1) * m[1]).T,
    "cholesky": lambda m: torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance(m)), m, upper=False
    ),
    "cholesky_solve": lambda m: sum(
        m.cholesky_solve(factor, upper) + factor.cholesky_inverse(upper) @ DATA[:3]
        for upper in (False, True)
        for factor in [torch.linalg.cholesky(covariance(m), upper=upper)]
    ),
    "matrix_exp": lambda m: (DATA[:2, :1, None] * m[:, :3]).matrix_exp() + m[:1, :1].matrix_exp(),
    "mvlgamma": lambda m: (m.abs() + 1.5).mvlgamma(3),
    "logit": lambda m: m.sigmoid().logit() + m.logit(0.1),
    "substitution": lambda m: sum(
        torch.linalg.solve_triangular(a, b, upper=upper, unitriangular=unit).sum((-3, -1))
        for a, b in ((covariance(m), m.expand(2, 3, 4)), (covariance(DATA[:3])[None], m[:, :1]))
        for upper, unit in ((True, False), (False, False), (False, True))
    ),
    "thin_product": lambda m: (DATA.repeat(9, 1) * m[0]).T @ (DATA.repeat(9, 1) + m[1]),
    "triangles": lambda m: m.tril(-1) + m.triu() * m.diagonal(0, -1, -2)[:, None] + m.diag(2)[0],
    "activations": lambda m: (
        functional.softplus(m)
        + functional.logsigmoid(m)
        + functional.elu(m)
        + m.relu()
        + functional.gelu(m)
    ),
    "bernoulli": lambda m: functional.binary_cross_entropy_with_logits(
        m, (DATA[:3] > 0).double(), reduction="none"
    ),
    "xlogy": lambda m: torch.xlogy(DATA[0], m.abs()) + torch.xlogy(DATA[0].relu(), m.abs()),
    "rearranged": lambda m: (
        m[0].diag()[1:] * m.roll(1, 0) + m.repeat(2, 1)[2:5] + m.unfold(1, 2, 1).sum()
    ),
    "pad": lambda m: functional.pad(m, (1, 2, 0, 1), value=3.0),
    "integers": lambda m: ((m > 0).long() * 3 + 1) // 2 * m + (m > 0).sum(),
    "no_rule": lambda m: functional.conv1d(m[None], DATA[:3, :2][None])[0].var() * m.roll(1, 1),
    "written_in_parts": written_in_parts,
    "written_through_a_view": written_through_a_view,
    "constant_reused_after_a_write": constant_reused_after_a_write,
    "branch_on_data": lambda m: m if DATA.sum().item() > 0 else -m,
}


def with_gradient(function):
    def both(row):
        row = row.detach().requires_grad_()
        value = function(row.reshape(3, 4))
        weights = torch.arange(value.numel(), dtype=row.dtype).cos().reshape(value.shape)
        return value.detach(), torch.autograd.grad((value * weights).sum() + row[0], row)[0]

    return both


def assert_program_matches(function, rows):
    traced, _ = trace(function, rows[0].flip(0))
    expected = [torch.stack(column) for column in zip(*map(function, rows), strict=True)]
    torch.testing.assert_close(list(traced(rows)), expected)
    with patch("torch_bdl.program.native.segments.ENTRY_STEPS", -math.inf):
        torch.testing.assert_close(list((compiled(traced) or traced)(rows)), expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_program_matches_its_function(name):
    assert_program_matches(with_gradient(FUNCTIONS[name]), torch.randn(7, WIDTH).double())


LEAVES = [
    *(lambda m, i=i: m[i] for i in (0, slice(None), (1, 2), (slice(None), slice(1, 2)))),
    *(lambda m, c=c: m[0, 0] * 0 + c for c in (1.0, DATA[:3], DATA[0])),
    lambda m: m[2].expand(3, 4),
]
UNARY = [
    *(torch.neg, torch.square, torch.sum, torch.mean, torch.sin),
    *(
        lambda a, f=f, d=d: f(a.expand(3, 4), d, True)
        for f in (torch.sum, torch.logsumexp)
        for d in (0, 1)
    ),
    *(lambda a: 2.5 * a, lambda a: 1 - a, lambda a: a * DATA[1], lambda a: a + DATA[:3, :1]),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    lambda a, b: a / (b * b + 1),
    lambda a, b: a.add(b, alpha=-3),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.one_of(
        st.builds(lambda f, a: lambda m: f(a(m)), st.sampled_from(UNARY), inner),
        st.builds(lambda f, a, b: lambda m: f(a(m), b(m)), st.sampled_from(BINARY), inner, inner),
    ),
    max_leaves=10,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_simplifying_never_changes_an_expression(expression):
    rows = torch.arange(3.0 * WIDTH, dtype=torch.float64).square().sin().reshape(3, WIDTH)
    assert_program_matches(with_gradient(expression), rows)


def test_a_double_scalar_does_not_promote_single_precision_data():
    assert_program_matches(lambda row: (row[0] * DATA.float(),), torch.randn(3, 2).double())


def caught(row):
    try:
        return torch.linalg.cholesky(row.diag())
    except torch.linalg.LinAlgError:
        return row.abs().diag()


@pytest.mark.parametrize(
    "function",
    [
        lambda row: row if row[0] > 0 else -row,
        lambda row: row * row[0].item(),
        lambda row: row * math.exp(row[0]),
        lambda row: row * row.tolist()[0],
        lambda row: torch.from_numpy(row.numpy() * 2),
        lambda row: torch.tensor([row[0], row[1]]),
        lambda row: torch.Tensor([row[0], row[1]]),
        lambda row: torch.FloatTensor([row[0]]),
        lambda row: row.new_tensor([[row[0]]]),
        lambda row: torch.as_tensor(row, dtype=torch.float64),
        lambda row: row.data * 2,
        lambda row: row.view(torch.int32),
        lambda row: torch.fft.rfft(row).mul(1j).conj().imag,
        lambda row: row[row > 0].sum(),
        lambda row: row[: row.argmax()].sum(),
        lambda row: row[row.argmax()],
        lambda row: torch.full((2,), row[0]),
        lambda row: torch.linspace(0, row[0], 3),
        lambda row: row * torch.allclose(row, row.abs()),
        lambda row: row * max(row[0], row[1]),
        caught,
    ],
)
def test_a_value_that_leaves_torch_is_never_frozen(function):
    try:
        traced, _ = trace(lambda row: (function(row),), torch.tensor([1.0, 2.0]))
    except UntraceableError:
        return
    row = torch.tensor([-3.0, -5.0])
    torch.testing.assert_close(traced(row[None])[0][0], function(row))


def test_each_row_gets_its_own_random_numbers():
    def noisy(row):
        return row + torch.randn(2), torch.empty(()).exponential_()

    normal, exponential = trace(noisy, torch.zeros(2), random=True)[0](torch.zeros(4000, 2))
    assert normal.std(0) == pytest.approx([1, 1], abs=0.06)
    assert exponential.std() == pytest.approx(1, abs=0.12)


def test_rows_are_taken_in_chunks_that_fit_in_memory(monkeypatch):
    monkeypatch.setattr(program, "MEMORY_BYTES", 2000)
    function = with_gradient(FUNCTIONS["broadcast"])
    rows = torch.randn(11, WIDTH).double()
    assert trace(function, rows[0])[0].max_rows < 4
    assert_program_matches(function, rows)
