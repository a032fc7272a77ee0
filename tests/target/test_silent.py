"""Models on which a careless trace or gradient gives a wrong posterior, and no sign of it."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from torch.nn import functional

from tests.running import SIGMAS, model_target, sample, share_tolerance
from torch_bdl.program import rules_elementwise
from torch_bdl.program.lower import RULES
from torch_bdl.target.evaluate.backend import Backend, Limit

TWO = torch.tensor(2.0)


def observing(mean, prior=5.0, noise=0.1):
    def model():
        pyro.sample(
            "y", dist.Normal(mean(pyro.sample("x", dist.Normal(0.0, prior))), noise), obs=TWO
        )

    return model


def assert_share(flags, share):
    assert abs(flags.double().mean() - share) < share_tolerance(share, len(flags))


def exact_share(mean, where, prior, noise):
    x = torch.linspace(-8 * prior, 8 * prior, 8001)
    means = torch.stack([torch.as_tensor(mean(each)).reshape(()) for each in x])
    return float((-((x / prior) ** 2 + ((means - 2) / noise) ** 2) / 2).softmax(0)[where(x)].sum())


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: torch.where(x > 0, x.sqrt(), -x / 2),
        lambda x: torch.where(x > 0, (x.log() / 2).exp(), -x / 2),
        lambda x: torch.stack([x**0.5, -x / 2])[(x < 0).long()],
    ],
)
def test_a_nan_gradient_on_the_side_not_taken_deletes_no_mode(mean):
    kernel, samples = sample(observing(mean))
    assert_share(samples["x"] < 0, 1 / 3)
    assert not kernel.report().warnings


def test_a_missing_predictor_under_a_mask_is_left_out():
    def model(x):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample(
            "y",
            dist.Normal(slope * x, 1.0).mask(~x.isnan()).to_event(1),
            obs=TWO + 0 * x.nan_to_num(),
        )

    assert_share(sample(model, args=[torch.tensor([1.0, math.nan])])[1]["slope"] > 1, 0.5)


def test_a_nan_gradient_that_no_fallback_removes_is_named():
    class Careless(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.abs() / 2

        @staticmethod
        def backward(context, gradient):
            return gradient / 2 + context.saved_tensors[0].sqrt() - context.saved_tensors[0].sqrt()

    kernel, _ = sample(observing(Careless.apply))
    assert "gradient of Careless" in kernel.report().warnings[0]


TABLE = torch.tensor([[0.0, 2.0]])


def caught(x):
    try:
        return 0 * dist.Normal(0.0, 2.5 - x, validate_args=True).scale
    except ValueError:
        return TWO


STEPS = {
    "list index": lambda x: TABLE[:, [(x > 2.5).long()]].sum(),
    "caught validation": caught,
    "no axes": lambda x: 2.0 * torch.stack([x > 2.5, x > 99]).all(dim=())[0],
    "if": lambda x: TWO if x > 2.5 else 0 * x,
    "int": lambda x: [0 * TWO, TWO][int(x > 2.5)],
}


@pytest.mark.filterwarnings("error:The model cannot be batched")
@pytest.mark.parametrize("name", STEPS)
def test_a_step_that_the_start_seldom_meets_is_followed(name):
    _, samples = sample(observing(STEPS[name], 1.0, 0.6), max_tree_depth=3)
    assert_share(samples["x"] > 2.5, exact_share(STEPS["if"], lambda x: x > 2.5, 1.0, 0.6))


def test_a_program_that_is_wrong_only_far_out_is_dropped_in_warm_up(monkeypatch):
    def mean(x):
        return 2.0 * (x > 3.5)

    monkeypatch.setitem(RULES, "gt", lambda low, node, *_: rules_elementwise._zero(low, node, None))
    with pytest.warns(UserWarning, match="other values than the model"):
        _, samples = sample(observing(mean, 1.0, 0.3), 32, 16, num_particles=16, max_tree_depth=2)
    assert (samples["x"] > 3.5).double().mean() > 0.9  # where the truth is all but 1


def test_a_prior_that_draws_with_numpy_scatters_the_start_and_leaves_numpy_alone(generator):
    class Drawn(dist.Normal):
        def sample(self, sample_shape=()):
            return self.loc + self.scale * np.random.randn()

    before = np.random.get_state()[1].copy()
    target = model_target(lambda: pyro.sample("x", Drawn(0.0, 5.0)))
    assert abs(target.draw_start(200, generator).std() - 5) < SIGMAS * 5 / math.sqrt(400)
    assert (np.random.get_state()[1] == before).all()


@pytest.mark.parametrize("form", ["plate", "chain"])
def test_padding_does_not_change_the_evidence(form):
    def model(y, real):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        if form == "plate":
            with pyro.plate("rows", len(y)), poutine.mask(mask=real):
                z = pyro.sample("z", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
                pyro.sample("y", dist.Normal(mean + z, 1.0), obs=y)
            return
        z = 0
        for t in pyro.markov(range(len(y))):
            with poutine.mask(mask=bool(real[t])):
                z = pyro.sample(f"z{t}", dist.Categorical((torch.eye(3) + 1)[z]))
                pyro.sample(f"y{t}", dist.Normal(mean + z, 1.0), obs=y[t])

    y = torch.tensor([1.0, 2.0, 0.5, 0.0, 0.0])
    plain, padded = (sample(model, args=[y[:n], y[:n] != 0])[0].report() for n in (3, 5))
    error = math.hypot(plain.log_evidence_error, padded.log_evidence_error)
    assert abs(plain.log_evidence - padded.log_evidence) < SIGMAS * error + 1e-3


UNARY = [
    torch.exp, torch.tanh, torch.abs, torch.sigmoid, functional.softplus, functional.mish,
    lambda a: a.flip(0), lambda a: a.cumsum(0), lambda a: a.sort().values, lambda a: a.softmax(0),
    lambda a: a.clamp(-1, 1), lambda a: a.logsumexp(0).expand(3), lambda a: a[[a.argmax(), 0, 1],],
    lambda a: a if a[0] > a[1] else -a, lambda a: a * (a > 0).all(dim=()),
    lambda a: a.roll(int(a[0] > 0)),
    lambda a: a.abs().sqrt(), lambda a: a * torch.equal(a > 0, a > 1), lambda a: a.erf(),
]  # fmt: skip
BINARY = [
    torch.add,
    torch.mul,
    torch.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: a.where(b > 0, b),
    lambda a, b: a.outer(b) @ a,
]
EXPRESSIONS = st.recursive(
    st.sampled_from(
        [lambda a, b: a, lambda a, b: b, lambda a, b: torch.arange(3.0).double() - 0.5]
    ),
    lambda inner: (
        st.builds(lambda f, g: lambda *x: f(g(*x)), st.sampled_from(UNARY), inner)
        | st.builds(
            lambda f, g, h: lambda *x: f(g(*x), h(*x)), st.sampled_from(BINARY), inner, inner
        )
    ),
    max_leaves=5,
)


@settings(max_examples=60)
@given(
    EXPRESSIONS,
    st.sampled_from([dist.Normal, dist.Gamma, dist.Beta]),
    st.sampled_from([dist.Normal, dist.Laplace, dist.Cauchy]),
)
@pytest.mark.filterwarnings("ignore:The model cannot be batched")
def test_a_random_model_has_the_potential_and_gradient_of_plain_autograd(expression, prior, law):
    ones = torch.ones(3, dtype=torch.float64)

    def log_joint(a, b):
        return law(expression(a, b), 1.5).log_prob(ones).sum()

    def model():
        a = pyro.sample("a", dist.Normal(0 * ones, 1.0).to_event(1))
        pyro.factor("y", log_joint(a, pyro.sample("b", prior(2 * ones, ones).to_event(1))))

    target = model_target(model)
    sizes = torch.cat([torch.arange(1, 13) / 3, ones.new_tensor([0, 1e-300, 9, 30, 800, 1e160])])
    points = torch.arange(108.0).double().square().sin().view(18, 6) * sizes.view(-1, 1)
    potentials, gradients = target(points)
    assert not target.gradient.rows.limit.reason
    target.gradient.step_down(Limit(Backend.TORCH))
    torch.testing.assert_close(potentials, target(points)[0], rtol=1e-6, atol=1e-6)
    in_both = (
        points.repeat(2, 1),
        *map(torch.cat, zip((potentials, gradients), target(points), strict=True)),
    )
    for point, potential, gradient in zip(*in_both, strict=True):
        if point.abs().max() > 10:  # Beyond, the plain form rounds onto the support's edge.
            continue
        a, free = point.requires_grad_().chunk(2)
        to_value = torch.distributions.biject_to(prior.support)
        b = to_value(free)
        terms = (
            dist.Normal(0.0, ones).log_prob(a)
            + prior(2 * ones, ones).log_prob(b)
            + to_value.log_abs_det_jacobian(free, b)
        )
        expected = -terms.sum() - log_joint(a, b)
        (slope,) = torch.autograd.grad(expected, point)
        if expected.abs() < 1e12 and slope.isfinite().all():
            torch.testing.assert_close(
                (potential, gradient), (expected.detach(), slope), rtol=1e-6, atol=1e-6
            )
