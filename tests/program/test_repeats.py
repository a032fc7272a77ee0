"""Work on repeated slices is done once, and gives the same values and gradients."""

import math
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.ops.indexing import Vindex

from tests.program.test_tracing import WIDTH, assert_program_matches, with_gradient
from tests.running import model_target
from tests.target.test_model import assert_equals_pyro
from torch_bdl.program import compiled, trace

GENERATOR = torch.Generator().manual_seed(0)
N = 48


def integers(limit, *shape):
    return torch.randint(limit, shape, generator=GENERATOR)


A, B, C, GRID = integers(3, N), integers(2, N), integers(4, N), integers(3, 2, N)
NOISE = torch.randn(N, 4, generator=GENERATOR).double()
ONE_HOT = torch.eye(4).double()[C]

# Each value broadcasts to (2, N, 4).
LEAVES = [
    lambda m: m[A],
    lambda m: m[-B],
    lambda m: m[GRID],
    lambda m: m[:, 0][A, None],
    lambda m: m[:2, None],
    lambda m: (m[GRID[:, None]] * m[:, None]).sum(1),
    lambda m: m[0],
    lambda m: m[1, 1],
    lambda m: m.reshape(4, 3)[:, A].T,
    lambda m: m[A[:, None], torch.arange(4)],
    lambda m: m[:2].index_select(1, C)[..., None],
    lambda m: m[0] * NOISE,
    lambda m: m[2] * ONE_HOT,
    lambda m: ONE_HOT @ m.reshape(4, 3)[:, :1],
]


def whole(a):
    return a.expand(2, N, 4)


def rows(a):
    return a.expand(*a.shape[:-2], N, 4)


def read(a, index):
    return rows(a).gather(-1, index[:, None].expand(*rows(a).shape[:-1], 1))


def product(a, m):
    return rows(a).reshape(-1, 4).mm(m.T @ m).reshape(rows(a).shape)


UNARY = [
    torch.sin,
    torch.neg,
    lambda a: a.clamp(-0.5, 0.5),
    lambda a: a * B[:, None],
    lambda a: a + NOISE,
    lambda a: a.where(ONE_HOT > 0, 0.0),
    lambda a: rows(a).log_softmax(-1),
    lambda a: rows(a) / rows(a).exp().sum(-1, keepdim=True),
    lambda a: read(a, C),
    lambda a: read(a.exp().log(), B),
    lambda a: rows(a)[..., torch.arange(N), C, None],
    lambda a: rows(a)[..., A, :],
    lambda a: rows(a)[..., 1:2],
    lambda a: rows(a).amax(-2, True),
    lambda a: rows(a).sum(-2, True),
    lambda a: rows(a).mean((-2, -1), True),
    lambda a: whole(a).sum(0),
    lambda a: whole(a).sum((0, 1)),
    lambda a: whole(a).logsumexp(0),
    lambda a: whole(a).permute(1, 2, 0).reshape(2, N, 4),
    lambda a: torch.zeros(2, N, 4).double().index_put((B, A), whole(a)[0], accumulate=True),
]
BINARY = [torch.add, torch.mul, lambda a, b: a / (b * b + 1), lambda a, b: a.sub(b, alpha=3)]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.one_of(
        st.builds(lambda f, a: lambda m: f(a(m)), st.sampled_from(UNARY), inner),
        st.builds(lambda f, g, a: lambda m: f(g(a(m))), *[st.sampled_from(UNARY)] * 2, inner),
        st.builds(lambda a: lambda m: product(a(m), m), inner),
        st.builds(lambda f, a, b: lambda m: f(a(m), b(m)), st.sampled_from(BINARY), inner, inner),
    ),
    max_leaves=4,
)


@settings(max_examples=100)
@given(EXPRESSIONS, st.booleans())
def test_merging_repeats_never_changes_an_expression(expression, summed):
    points = torch.arange(2.0 * WIDTH, dtype=torch.float64).square().sin().reshape(2, WIDTH)
    function = with_gradient(lambda m: expression(m).sum() if summed else expression(m))
    with patch("torch_bdl.program.repeats.sums.LARGE", 4):
        found = trace(function, points[0].flip(0))[0](points)
    expected = [torch.stack(column) for column in zip(*map(function, points), strict=True)]
    torch.testing.assert_close(list(found), expected)


def test_merged_repeats_are_right_in_machine_code():
    def function(m):
        return read((m[GRID] * m[B]).log_softmax(-1), C).logsumexp(0).sum()

    assert_program_matches(with_gradient(function), torch.randn(3, WIDTH).double())


def test_a_row_that_is_never_read_may_be_undefined():
    index = torch.tensor([0, 2]).repeat(200)
    function = with_gradient(lambda m: read(m[index[:N]].log(), C).sum() + m[index].log().sum())
    points = torch.rand(3, 3, 4).double() + 0.5
    points[:, 1] = torch.tensor([0.0, -1.0, math.inf, math.nan])
    assert_program_matches(function, points.flatten(1))


CLASSES, WORDS, TEXTS, SIZE = 3, 40, 4, 1600
CLASS, WORD, TEXT = (integers(limit, SIZE) for limit in (CLASSES, WORDS, TEXTS))


def simplexes(name, *shape):
    return pyro.sample(name, dist.Dirichlet(torch.ones(shape)).to_event(len(shape) - 1))


def topics(observed=None):
    words, shares = simplexes("words", CLASSES, WORDS), simplexes("shares", TEXTS, CLASSES)
    with pyro.plate("data", SIZE):
        z = pyro.sample("z", dist.Categorical(shares[TEXT]), obs=observed)
        pyro.sample("w", dist.Categorical(words[z]), obs=WORD)


def topics_summed_by_a_product():
    words, shares = simplexes("words", CLASSES, WORDS), simplexes("shares", TEXTS, CLASSES)
    with pyro.plate("data", SIZE):
        pyro.sample("w", dist.Categorical(shares[TEXT] @ words), obs=WORD)


def two_parents():
    words = simplexes("words", 2, CLASSES, WORDS)
    with pyro.plate("data", SIZE):
        z = pyro.sample("z", dist.Categorical(torch.ones(CLASSES)))
        pyro.sample("w", dist.Categorical(Vindex(words)[TEXT % 2, z, :]), obs=WORD)


def selected_rows():
    words = simplexes("words", CLASSES, WORDS)
    with pyro.plate("data", SIZE):
        pyro.sample("v", dist.Categorical(words.index_select(0, CLASS)), obs=WORD)
        pyro.sample("w", dist.Categorical(torch.embedding(words, CLASS)), obs=WORD.flip(0))


def added_logits():
    logits = pyro.sample("logits", dist.Normal(0.0, 1.0).expand([TEXTS, WORDS]).to_event(2))
    with pyro.plate("data", SIZE):
        pyro.sample("w", dist.Categorical(logits=logits[CLASS] + logits[TEXT]), obs=WORD)


def classes_in_a_grid():
    words = simplexes("words", CLASSES, WORDS)
    law = dist.Categorical(words[CLASS.view(40, -1)]).to_event(2)
    pyro.sample("w", law, obs=WORD.view(40, -1))


@pytest.mark.parametrize(
    "model",
    [
        topics,
        lambda: topics(CLASS),
        topics_summed_by_a_product,
        two_parents,
        selected_rows,
        added_logits,
        classes_in_a_grid,
    ],
)
def test_a_categorical_costs_less_than_a_row_of_its_table_for_each_data_point(model, generator):
    target = model_target(model)
    assert target.gradient.routine is not None
    assert target.gradient.rows.program.cost < SIZE * WORDS
    assert_equals_pyro(target, model, target.draw_start(2, generator).clamp(-2, 2), tolerance=1e-3)


def test_a_regression_costs_the_same_however_often_its_rows_repeat():
    def cost(copies):
        x, y = ONE_HOT.repeat(copies, 1), B.double().repeat(copies)

        def log_likelihood(m):
            logits = x @ m[0] + m[1][A.repeat(copies)]
            return dist.Bernoulli(logits=logits, validate_args=False).log_prob(y).sum()

        return trace(with_gradient(log_likelihood), torch.ones(WIDTH).double())[0].cost

    assert cost(100) == cost(10)


def test_a_wide_product_with_few_repeats_stays_a_matrix_product():
    index = integers(80, 200)

    def function(row):
        table, weights = row.view(2, 80, 80)
        return (table[index] @ weights,)

    assert trace(function, torch.ones(2 * 80 * 80))[0].cost < 80**3


@pytest.mark.parametrize("name", ["cumsum", "cumprod"])
def test_a_long_scan_is_as_accurate_as_torchs(name):
    points = 1 + torch.randn(16, 3000) / 100
    points[0, 100], points[1, 100] = 0, math.inf
    program = compiled(trace(lambda row: (getattr(row, name)(0),), points[2])[0])
    expected = getattr(points.double(), name)(1).float()
    torch.testing.assert_close(program(points)[0], expected, rtol=2e-7, atol=0)
