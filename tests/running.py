"""What most tests of the kernel begin with."""

import math
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin, SamplingWarning
from torch_bdl.run.loop import begun
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.target import BoundModel, FunctionTarget, ModelTarget, TargetOptions

# Tolerances are this many standard errors: a correct sampler fails one check in 150,000.
SIGMAS = 4.5
# With CUDA built in, the tests on fake GPU tensors start threads that rule out a fork.
MP_CONTEXT = "spawn" if torch.backends.cuda.is_built() else "fork"


def finish(kernel, num_samples=2560, warmup_steps=500, args=(), **options):
    """Run a kernel and return its MCMC. The warnings are left to be read from its report."""
    mcmc = MCMC(kernel, num_samples, warmup_steps, disable_progbar=True, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        mcmc.run(*args)
    return mcmc


def sample(model, num_samples=2560, warmup_steps=500, args=(), **options):
    """Return the kernel and its draws."""
    kernel = BirthDeathLangevin(model, **options)
    return kernel, finish(kernel, num_samples, warmup_steps, args).get_samples()


def model_target(model, *args, **options):
    return ModelTarget(BoundModel(model, args), TargetOptions(**options))


def function_target(potential_fn, **options):
    return FunctionTarget(potential_fn, TargetOptions(**options))


def network_target(model, *args, **kwargs):
    return model._target(TargetOptions(), *args, **kwargs)


def context_of(model, seed, particles=256):
    return begun(Context.of(model_target(model), Settings(particles)), seed, 0, 500, 500)


def share_tolerance(share, draws):
    """For draws that are each worth half an independent one; below that the kernel warns."""
    return SIGMAS * math.sqrt(2 * share * (1 - share) / draws)


def assert_weights(known, x):
    shares = torch.bincount(known.label(x), minlength=len(known.weights)) / len(x)
    for share, weight in zip(shares.tolist(), known.weights.tolist(), strict=True):
        assert abs(share - weight) < share_tolerance(weight, len(x))


def lopsided(shift=0.0):
    """Weight 0.3 at x = −4, with sd 0.5, and 0.7 at 4, with sd 1; and a log-normal site."""
    parts = dist.Normal(torch.tensor([-4.0, 4.0]), torch.tensor([0.5, 1.0]))
    x = pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    pyro.sample("y", dist.Normal(0 * x + 0 * scale, 1.0), obs=torch.as_tensor(shift))


def assert_lopsided(samples):
    x, scale = samples["x"].flatten(), samples["scale"].flatten()
    assert abs((x < -1).double().mean() - 0.3) < share_tolerance(0.3, len(x))
    assert abs((scale > math.exp(0.5)).double().mean() - 0.1587) < share_tolerance(0.16, len(x))
