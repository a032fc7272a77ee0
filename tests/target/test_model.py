"""The potential of a model: its values, its maps between spaces, and its faults."""

import math
import pickle
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroSample
from torch._subclasses import FakeTensorMode

from tests.running import model_target
from tests.target.zoo import ZOO, Y, observe
from torch_bdl.program import Program
from torch_bdl.target import BoundModel, ModelTarget, TargetOptions
from torch_bdl.target.evaluate import gradient as gradient_module
from torch_bdl.target.evaluate.backend import Backend, Limit
from torch_bdl.target.state import validation


def zoo_target(name, **options):
    if ZOO[name].batched:
        target = model_target(ZOO[name].model, **options)
    else:
        with pytest.warns(UserWarning, match="cannot be batched"):
            target = model_target(ZOO[name].model, **options)
    assert target.batched == ZOO[name].batched
    return target


def assert_equals_pyro(target, model, x, args=(), tolerance=1e-4):
    potential_fn = initialize_model(model, args)[1]
    potentials, gradients = target(x)
    for row, potential, gradient in zip(x, potentials, gradients, strict=True):
        row = row.clone().requires_grad_()
        expected = potential_fn({k: v[0] for k, v in target.to_params(row[None]).items()})
        (slope,) = torch.autograd.grad(expected, row)
        torch.testing.assert_close(potential, expected.to(row), rtol=tolerance, atol=tolerance)
        torch.testing.assert_close(gradient, slope, rtol=10 * tolerance, atol=10 * tolerance)


@pytest.mark.parametrize("name", [name for name in ZOO if ZOO[name].pyro_is_right])
def test_potential_and_gradient_equal_pyros(name, generator):
    target = zoo_target(name)
    assert_equals_pyro(target, ZOO[name].model, target.draw_start(4, generator))


@pytest.mark.parametrize("name", ZOO)
def test_spaces_map_to_each_other(name, generator):
    target = zoo_target(name)
    x = target.draw_start(6, generator)
    values, params = target.constrain(x), target.to_params(x)
    transforms = pickle.loads(pickle.dumps(target.transforms))
    for site, shape in target.shapes.items():
        assert values[site].shape == (6, *shape)
        torch.testing.assert_close(transforms[site].inv(params[site]), values[site])
    torch.testing.assert_close(target.unconstrain(values), x, rtol=1e-3, atol=1e-2)


LIKELIHOODS = {
    "poisson": lambda a, b: (dist.Poisson(b), Y.floor()),
    "binomial": lambda a, b: (dist.Binomial(4, logits=a * Y), Y.floor()),
    "logistic": lambda a, b: (dist.Bernoulli(logits=a * Y + b), (Y > 1).float()),
    "negative_binomial": lambda a, b: (dist.NegativeBinomial(b, logits=a), Y.floor()),
    "zero_inflated": lambda a, b: (dist.ZeroInflatedPoisson(b, gate_logits=a), Y.floor()),
    "beta_binomial": lambda a, b: (dist.BetaBinomial(b, a.exp(), 4), Y.floor()),
    "mixture": lambda a, b: (
        dist.MixtureSameFamily(dist.Categorical(b + Y[:3]), dist.Normal(a * Y[:3], b * Y[2:])),
        Y.repeat(4),
    ),
    "student": lambda a, b: (dist.StudentT(1 + b, a, b), Y),
    "weibull": lambda a, b: (dist.Weibull(b, a.sigmoid() + 1), Y),
    "beta": lambda a, b: (dist.Beta(b, a.exp()), Y / 3),
    "von_mises": lambda a, b: (dist.VonMises(a, b), Y),
    "ordinal": lambda a, b: (dist.OrderedLogistic(a * Y, torch.stack([-b, b])), Y.long()),
    "softmax": lambda a, b: (dist.Categorical(logits=torch.stack([a * Y, b * Y, Y], -1)), Y.long()),
    "multinomial": lambda a, b: (
        dist.Multinomial(3, logits=torch.stack([a, b])),
        Y[1:4:2].floor()[None],
    ),
    "low_rank": lambda a, b: (
        dist.LowRankMultivariateNormal(0 * Y, a * Y[:, None], b + Y),
        Y[None],
    ),
    "precision": lambda a, b: (
        dist.MultivariateNormal(a * Y, precision_matrix=b * torch.eye(5) + 0.1),
        Y[None],
    ),
    "discrete_hmm": lambda a, b: (
        dist.DiscreteHMM(torch.zeros(2), b * torch.eye(2), dist.Normal(a * Y[:2], 1.0)),
        Y[None],
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_common_likelihoods_are_batched_and_equal_pyros(name, generator):
    def model():
        a, b = pyro.sample("a", dist.Normal(0.0, 1.0)), pyro.sample("b", dist.Gamma(4.0, 4.0))
        observe(*LIKELIHOODS[name](a, b))

    target = model_target(model)
    assert target.batched
    assert_equals_pyro(target, model, target.draw_start(3, generator))


@pytest.mark.parametrize("layer", [torch.nn.GRU, torch.nn.LSTM])
def test_a_recurrent_layer_equals_pyros(layer, generator):
    net = PyroModule[layer](1, 2)
    net.weight_hh_l0 = PyroSample(dist.Normal(0.0, 1.0).expand(net.weight_hh_l0.shape).to_event(2))

    def model():
        observe(dist.Normal(net(Y[:, None, None])[0].sum((1, 2)), 1.0))

    target = model_target(model)
    assert target.batched
    assert_equals_pyro(target, model, target.draw_start(3, generator))


def test_a_support_that_seldom_moves_is_followed():
    def model():
        far = pyro.sample("a", dist.Normal(0.0, 10.0)) > 20
        pyro.sample("x", dist.Uniform(0.0, torch.where(far, 4.0, 2.0)))

    values = model_target(model).constrain(torch.tensor([[0.0, 0.0], [30.0, 0.0]]))
    assert values["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "name", ["positive", "interval", "simplex", "ordered", "dependent_support"]
)
def test_a_draw_rounded_onto_the_edge_is_located(name):
    target = zoo_target(name)
    x = torch.tensor([[-200.0], [0.5], [18.0]]).expand(3, target.dim)
    located = target.locate(target.constrain(x))
    assert located.isfinite().all()
    torch.testing.assert_close(located[1], x[1])
    with pytest.raises(ValueError, match="samples lacks"):
        target.locate({})


def test_the_integral_is_the_evidence():
    x = torch.linspace(-8, 8, 4001)[:, None]
    evidence = (-zoo_target("conditioned")(x)[0]).logsumexp(0) + math.log(16 / 4000)
    assert evidence.item() == pytest.approx(
        dist.MultivariateNormal(0 * Y, torch.eye(5) + 1).log_prob(Y).item(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "normalised"), [("summed_mixture", True), ("improper", False), ("imputed", False)]
)
def test_improper_priors_have_no_evidence(name, normalised):
    assert zoo_target(name).normalised == normalised


def test_double_data_with_single_priors_follows_pyro(generator):
    def model(y):
        slope = pyro.sample("slope", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        observe(dist.Normal(torch.ones(5, 2) @ slope, pyro.sample("s", dist.HalfNormal(1.0))), y)

    target = model_target(model, Y.double())
    x = target.draw_start(3, generator)
    assert (target.batched, x.dtype) == (True, torch.float64)
    assert target.constrain(x)["s"].dtype == torch.float32
    assert_equals_pyro(target, model, x, (Y.double(),))


def test_an_improper_site_takes_the_dtype_of_the_data(generator):
    def model():
        slope = pyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), (1,)))
        observe(dist.Normal(Y.double()[:, None] @ slope, 1.0), Y.double())

    target = model_target(model)
    assert target.constrain(target.draw_start(2, generator))["slope"].dtype == torch.float64


def negative_parameter():
    observe(dist.Normal(0.0, pyro.sample("x", dist.Normal(0.0, 1.0))))


def probability_above_one():
    observe(dist.Bernoulli(2 - pyro.sample("x", dist.Normal(0.0, 1.0)).exp()), (Y > 1).float())


def self_validating():
    observe(dist.Poisson(pyro.sample("x", dist.Normal(0.0, 1.0)), validate_args=True), 0 * Y)


def eigenvalues_of_nan():
    root = pyro.sample("x", dist.Normal(0.0, 1.0)).sqrt()
    observe(dist.Normal(torch.linalg.eigvalsh(root * torch.ones(3, 3) + Y[:3].diag())[0], 1.0))


def bound_inside_a_factor():
    shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
    pyro.factor("y", dist.Exponential(1.0).log_prob(Y - shift).sum())


@pytest.mark.parametrize(
    ("model", "sound", "faulty"),
    [
        (negative_parameter, 0.5, -0.5),
        (probability_above_one, 0.5, -0.5),
        (self_validating, 0.5, -0.5),
        (eigenvalues_of_nan, 0.5, -0.5),
        (ZOO["failing_cholesky"].model, 0.5, 1.5),
        (ZOO["data_bound_the_latent"].model, 1.0, 0.5),
        (ZOO["shifted_exponential"].model, 0.0, 0.5),
        (bound_inside_a_factor, 0.0, 0.5),
    ],
)
@pytest.mark.parametrize("looped", [False, True])
def test_a_fault_refuses_that_particle_alone(model, sound, faulty, looped):
    target = model_target(model)
    assert target.batched
    if looped:
        target.gradient.step_down(Limit(Backend.LOOP))
    potentials, gradients = target(torch.tensor([[sound], [faulty], [math.nan], [math.inf]]))
    assert potentials[0] == pytest.approx(target(torch.tensor([[sound]]))[0].item())
    assert potentials.isfinite()[0]
    assert potentials[1:].tolist() == [math.inf] * 3
    assert gradients[1:].tolist() == [[0.0]] * 3


def test_a_parameter_under_a_mask_may_be_out_of_range():
    def model():
        rates = pyro.sample("x", dist.Normal(0.0, 1.0)) + Y
        observe(dist.Bernoulli(rates / 3).mask(Y > 1), torch.ones(5))

    with validation(False):  # as under MCMC
        target = model_target(model)
    assert target(torch.tensor([[-1.0], [-1.2]]))[0].isfinite().tolist() == [True, False]


def test_an_impossible_state_does_not_spoil_the_sum_over_states():
    moves = torch.tensor([[0.0, 0.0, -math.inf], [-math.inf, 0.0, 0.0], [-math.inf, -math.inf, 0]])

    def model():
        m, z = pyro.sample("m", dist.Normal(0.0, 1.0)), 0
        for t in pyro.markov(range(3)):
            z = pyro.sample(f"z{t}", dist.Categorical(logits=moves[z]))
            pyro.sample(f"y{t}", dist.Normal(m * z, 1.0), obs=Y[t])

    assert_equals_pyro(model_target(model), model, torch.tensor([[0.5], [-1.0]]))


def test_an_ill_conditioned_model_stays_batched():
    inputs = torch.linspace(0, 1, 20)

    def model():
        length = pyro.sample("length", dist.LogNormal(0.0, 0.3))
        kernel = (-((inputs[:, None] - inputs) ** 2) / length).exp() + 1e-5 * torch.eye(20)
        pyro.sample("y", dist.MultivariateNormal(0 * inputs, kernel), obs=(9 * inputs).sin())

    assert model_target(model).batched


def test_a_wrong_program_is_not_trusted(monkeypatch):
    run = Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *a: tuple(1.01 * part for part in run(*a)))
    with pytest.warns(UserWarning, match="gave other values"):
        assert not model_target(ZOO["positive"].model).batched


def test_any_number_of_particles_gives_the_same_values(generator):
    target = zoo_target("summed_mixture")
    x = target.draw_start(20_000, generator)
    with torch.no_grad():
        potentials, gradients = target(x)
    for count in (0, 1, 3):
        torch.testing.assert_close(target(x[:count]), (potentials[:count], gradients[:count]))
    assert not potentials.is_inference()


def test_the_potential_reads_no_value_on_the_host(monkeypatch):
    monkeypatch.setattr(gradient_module, "HOSTS", ())
    target = model_target(ZOO["summed_mixture"].model)
    with FakeTensorMode(allow_non_fake_inputs=True):
        with target.gradient.rows.in_torch():
            assert target(torch.empty(7, 1))[1].shape == (7, 1)
        with pytest.raises(TypeError, match="plain tensors"):
            target.gradient.rows.running(torch.empty(7, 1))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_data_on_a_gpu_is_sampled_there():
    target = model_target(with_data, Y.cuda())
    x = target.draw_start(8, torch.Generator("cuda").manual_seed(0))
    assert x.is_cuda
    torch.testing.assert_close(
        [part.cpu() for part in target(x)], list(model_target(with_data, Y)(x.cpu()))
    )


def with_data(y, spread=1.0):
    observe(dist.Normal(pyro.sample("m", dist.Normal(0.0, spread)), 1.0), y)


def test_each_build_sees_the_data_as_it_is_now():
    y = Y.clone()
    before = model_target(with_data, y)
    fingerprint = before.fingerprint
    assert model_target(with_data, y.clone()).fingerprint == fingerprint
    y += 1
    after = ModelTarget(BoundModel(with_data, (), {"y": y}), TargetOptions())
    assert after(torch.zeros(1, 1))[1].item() == pytest.approx(-y.sum())
    assert model_target(with_data, y).fingerprint != fingerprint


def test_the_arguments_inside_a_partial_are_not_in_the_fingerprint():
    assert (
        model_target(partial(with_data, Y)).fingerprint
        == model_target(lambda: with_data(Y)).fingerprint
    )


def test_the_probe_tells_priors_apart():
    first, again, other = (model_target(lambda s=s: with_data(Y, s)) for s in (1.0, 1.0, 2.0))
    assert first.fingerprint == other.fingerprint
    assert torch.equal(first.probe(), again.probe())
    assert not torch.allclose(first.probe(), other.probe())


@pytest.mark.parametrize("validate", [True, False])
def test_global_state_is_left_alone(validate, generator):
    def flags():
        modules = pyro.distributions, pyro.infer, pyro.poutine
        return [m.is_validation_enabled() for m in modules], dist.Normal._validate_args

    with pyro.validation_enabled(validate):
        before, rng = flags(), torch.get_rng_state()
        target = zoo_target("dependent_support")
        target.constrain(target.draw_start(10, generator))
        with pytest.raises(ValueError, match="NaN"):
            model_target(with_data, Y * math.nan)
        assert flags() == before
    assert torch.equal(torch.get_rng_state(), rng)


def test_jit_compile_without_a_compiler_warns_and_goes_on(monkeypatch):
    def compile_without_a_compiler(*args, **kwargs):
        def fail(*args):
            raise RuntimeError("No working C++ compiler found")

        return fail

    monkeypatch.setattr(torch, "compile", compile_without_a_compiler)
    monkeypatch.setattr(
        "torch_bdl.target.evaluate.rowwise.compiled", lambda program: None
    )  # as on a GPU
    with pytest.warns(UserWarning, match="jit_compile=True has no effect"):
        target = zoo_target("positive", jit_compile=True)
    assert torch.equal(target.probe(), zoo_target("positive").probe())
