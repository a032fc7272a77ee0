"""`BayesianNetwork`, the public Pyro model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, TypeVar

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.inputs import as_inputs, as_targets, rows_of
from torch_bdl.network.likelihoods import choose_likelihood
from torch_bdl.network.limits import warn_of_scale
from torch_bdl.network.loaders import labelled_rows
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.predict import prediction_at
from torch_bdl.network.prior import (
    NOISE_SITE,
    OBSERVED_SITE,
    MixedNoisePrior,
    Prior,
    learnt_prior,
    noise_prior,
    weight_scales,
)
from torch_bdl.network.target import NetworkTarget
from torch_bdl.network.task import Task
from torch_bdl.run.options import is_number
from torch_bdl.target import TargetOptions
from torch_bdl.target.state import private_rng

AnyOptions = TypeVar("AnyOptions", bound=TargetOptions)


class BayesianNetwork:
    """A Pyro model `model(x, y=None)` whose latent sites are the parameters of `module`.

    Sites are named as in `module.named_parameters()`, and the observed site is `"y"`. Parameters
    with `requires_grad=False` stay fixed. The module runs in eval mode and is not modified. The
    priors suit standardised inputs and regression targets. The model also runs under `NUTS` and
    `Predictive`.

    The named likelihoods read the outputs as follows. Targets of shape `(rows,)` and `(rows, 1)`
    mean the same.

    - `"gaussian"`: means. The noise sd is inferred as the site `"noise_scale"`.
    - `"heteroscedastic"`: the means, and then the logs of the noise sds.
    - `"student_t"`: means. The site `"noise_scale"` holds the noise's scale, and then a number t
      that gives its 2 + 4t degrees of freedom.
    - `"poisson"`: the logs of the mean counts.
    - `"negative_binomial"`: likewise. The variance is mean + `"noise_scale"` × mean².
    - `"categorical"`: logits of shape `(rows, classes)`. y holds labels of shape `(rows,)`.
    - `"bernoulli"`: logits. y holds 0 or 1.

    The prior on a noise sd is 1 / sd² ~ Gamma(0.5, 0.005), which keeps the sd above about
    0.1 / √rows. For less noise, pass a likelihood such as `lambda outputs: Normal(outputs, 0.001)`.

    With full batches and 12 parameters or fewer, `BirthDeathLangevin` by default samples a network
    as it does any other model. To start from trained weights, pass them as
    `MCMC(initial_params=...)`, with the log of `"noise_scale"`.

    Args:
        module: Maps x of shape `(rows, ...)` to outputs of shape `(rows, ...)`, row by row. x may
            be a tuple or dict of tensors. The module may return an object with `.logits`.
        likelihood: One of the names above, or a function from the outputs to a distribution of y.
            A function's own parameters stay fixed, with a warning under `BirthDeathLangevin`.
        prior_scale: The sd of the zero-mean normal prior on weights and biases. For matrices
            between the module's first and last, it is multiplied by min(1, 2 / √fan-in). A dict
            gives each sampled parameter's sd directly. With `"learnt"`, each matrix's sd is
            inferred: the matrix has a multivariate t prior with 2 degrees of freedom and scale
            1 / √fan-in, and vectors have sd 1.
        batch_size: If given, `BirthDeathLangevin` estimates each gradient from this many rows, and
            its draws are approximate. Other kernels always use every row. Under `mcmc.run(loader)`
            the default is the loader's batch size.
        temperature: The likelihood is raised to the power 1 / T, and the weights' prior variance is
            multiplied by T. Below 1 the draws are closer to the best fit than the posterior's.

    Attributes:
        module: The module that was passed in.

    Examples:
        >>> import torch
        >>> from pyro.infer import MCMC
        >>> from torch_bdl import BayesianNetwork, BirthDeathLangevin
        >>> x = torch.linspace(-1, 1, 50).unsqueeze(1)
        >>> y = 2 * x + 0.1 * torch.randn(50, 1)
        >>> model = BayesianNetwork(torch.nn.Linear(1, 1))
        >>> mcmc = MCMC(BirthDeathLangevin(model), 500, 300, disable_progbar=True)
        >>> mcmc.run(x, y)
        >>> predictive = model.predict(mcmc.get_samples(), torch.tensor([[0.5], [1.0]]))
        >>> predictive.mean.round()
        tensor([1., 2.])
    """

    _temperature = 1.0  # the default for an older pickle, which lacks this attribute

    def __init__(
        self,
        module: nn.Module,
        likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
        prior_scale: float | str | Mapping[str, float] = 1.0,
        batch_size: int | None = None,
        temperature: float = 1.0,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"module is {module!r}. Pass an instance of torch.nn.Module.")
        if batch_size is not None and not (is_number(batch_size, Integral) and batch_size > 0):
            raise ValueError(f"batch_size is {batch_size!r}. Give a positive integer, or None.")
        if not (is_number(temperature, Real) and 0 < temperature < math.inf):
            raise ValueError(f"temperature is {temperature!r}. Give a positive, finite number.")
        self.module, self._temperature = module, float(temperature)
        self._likelihood = choose_likelihood(likelihood)
        self._prior_scale: Any = prior_scale  # or from `fit_network`, a `Prior`
        self._batch_size = batch_size
        # Read once: NUTS's jit_compile refuses any use of the module's own parameters.
        self._shapes = {name: weight.shape for name, weight in module.named_parameters()}
        self._prior()

    def __call__(self, x: Any, y: Any = None) -> Tensor:
        """Run the model: draw the weights, and then observe or draw y.

        Args:
            x: Inputs of shape `(rows, ...)`.
            y: The observed targets, or `None` to draw them.

        Returns:
            The value of the site `"y"`.
        """
        x = as_inputs(x, next(self.module.parameters()))
        prior, weights = self._prior().cooled(self._temperature), {}
        for name, own in free_weights(self.module).items():
            shape = self._shapes[name]
            distribution = prior.distribution(
                name, torch.zeros(shape, dtype=own.dtype, device=own.device)
            )
            # Predictive pads a site's value with axes of length one.
            weights[name] = pyro.sample(name, distribution).reshape(shape)
        outputs = forward(self.module, weights, x)
        noise, columns = None, self._likelihood.noise_shape(outputs)
        if columns is not None:
            noise = pyro.sample(NOISE_SITE, self._noise_prior(outputs, columns)).reshape(columns)
        if y is not None:
            y = self._likelihood.targets(as_targets(y, x), outputs)
        with pyro.plate("rows", len(outputs)), poutine.scale(scale=1 / self._temperature):
            return pyro.sample(
                OBSERVED_SITE, _for_pyro(self._likelihood.by_row(outputs, noise)), obs=y
            )

    def predict(self, samples: Mapping[str, Tensor], x: Any) -> Distribution:
        """Return the predictive distribution of y: an equally weighted mixture over the draws.

        Args:
            samples: `{site: tensor}` with shapes `(draws, *shape)`, as from `mcmc.get_samples()`.
            x: Inputs of shape `(rows, ...)`, or a dataset or loader of them.

        Returns:
            A `Categorical` or a `Bernoulli` for those likelihoods. Otherwise a distribution of
            batch shape `(rows,)` with `mean`, `stddev`, `log_prob`, `cdf`, `icdf` and `sample`. It
            caches up to 256 MB of outputs. Beyond that, each method runs the module again.
        """
        found = prediction_at(self.module, self._likelihood, samples, x, BatchLayout())
        return self._likelihood.predictive(found)

    def _noise_prior(self, like: Tensor, shape: torch.Size) -> dist.TorchDistribution:
        scales = self._likelihood.count_of_scales(shape.numel())
        if scales == shape.numel():
            return noise_prior(like, shape)
        return MixedNoisePrior(like.new_ones(shape), scales, self._likelihood.log_parameter_sd)

    def _is_plain(self) -> bool:
        """Whether `_target` describes this model: not if a subclass overrides `__call__`."""
        return type(self).__call__ is BayesianNetwork.__call__

    def _target(self, options: TargetOptions, /, x: Any = None, y: Any = None) -> NetworkTarget:
        """Build the potential for `BirthDeathLangevin` directly, without tracing through Pyro."""
        prior = self._prior()
        task, loader_batch_size = self._read_data(x, y, prior)
        options = with_initial_params(options, self, task)
        batch_size = self._batch_size or loader_batch_size
        return NetworkTarget(
            self.module,
            task,
            self._likelihood,
            prior,
            options,
            temperature=self._temperature,
            batch_size=batch_size,
        )

    def _read_data(self, x: Any, y: Any, prior: Prior) -> tuple[Task, int | None]:
        """Check the data. Return them as a task, with their batch size if they are a loader."""
        rows = labelled_rows(self.module, x, y, BatchLayout())
        if self._prior_scale == "learnt" or max(prior.scales.values()) == 1:
            inputs, y = rows.sample()
            warn_of_scale(x=inputs, y=y if self._likelihood.has_units else None)
        task = Task.checked(self.module, free_weights(self.module), rows, self._likelihood)
        probe = OutputProbe.of(task.network, task.weights, task.rows.sample()[0])
        self._likelihood.check_outputs(probe)
        return task, rows.batch_size or getattr(x, "batch_size", None)

    def _prior(self) -> Prior:
        names, given = list(free_weights(self.module)), self._prior_scale
        if not names:
            raise ValueError("The module has no parameter to sample: none has requires_grad=True.")
        if taken := {NOISE_SITE, OBSERVED_SITE, "rows"}.intersection(names):
            raise ValueError(f"The model reserves the name {min(taken)!r}. Rename that parameter.")
        if isinstance(given, Prior):
            return given
        if given == "learnt":
            return learnt_prior({name: self._shapes[name] for name in names})
        if isinstance(given, Mapping) and set(given) != set(names):
            raise ValueError(f"prior_scale names {list(given)}. Give exactly {names}.")
        for scale in given.values() if isinstance(given, Mapping) else [given]:
            if not (is_number(scale, Real) and 0 < scale < math.inf):
                raise ValueError(
                    f"prior_scale holds {scale!r}. Give a positive, finite number, or 'learnt'."
                )
        return Prior(
            dict(given) if isinstance(given, Mapping) else weight_scales(self._shapes, given)
        )


def with_initial_params(options: AnyOptions, model: BayesianNetwork, task: Task) -> AnyOptions:
    """Set `initial_params` to the unconstrained point that `init_strategy` chooses, if any."""
    init_strategy = options.init_strategy
    if init_strategy is None or options.initial_params is not None:
        return options

    def latent_only(site: dict[str, Any]) -> Tensor | None:
        return None if site["name"] == OBSERVED_SITE else init_strategy(site)

    x = rows_of(task.given.sample()[0], slice(2))
    with poutine.block(), private_rng(0):
        sites = poutine.trace(InitMessenger(latent_only)(model)).get_trace(x).nodes
    values = {name: sites[name]["value"] for name in task.weights}
    if NOISE_SITE in sites:
        values[NOISE_SITE] = sites[NOISE_SITE]["value"].log()
    return replace(options, initial_params=values)


class _PyroAdapter(dist.TorchDistribution):
    """A distribution from `torch.distributions`, with the methods that Pyro adds to its own."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        super().__init__(distribution.batch_shape, distribution.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.distribution.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_PyroAdapter":
        return _PyroAdapter(self.distribution.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.distribution.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.distribution.log_prob(value)


def _for_pyro(distribution: Distribution) -> Any:
    return distribution if callable(distribution) else _PyroAdapter(distribution)
