"""The public wrapper."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.likelihoods import choose_likelihood
from torch_bdl.network.predict import predict
from torch_bdl.network.prior import NOISE_SITE, OBSERVED_SITE, noise_prior, weight_scales
from torch_bdl.network.target import NetworkTarget
from torch_bdl.run.options import is_number
from torch_bdl.target import Target


class BayesianNetwork:
    """A Pyro model `model(x, y=None)` whose latent sites are the parameters of `module`.

    Sites are named as in `module.named_parameters()`. Parameters with `requires_grad=False` stay
    fixed. The module runs in eval mode and is left as it was. The priors suit inputs, and
    regression targets, that are standardised.

    Args:
        module: Maps x of shape (rows, ...) to outputs of shape (rows, ...), row by row.
        likelihood: `"gaussian"`: the outputs are means, and the noise sd is inferred as the site
            `"noise_scale"`. `"categorical"`: they are logits (rows, classes), and y holds labels
            (rows,). `"bernoulli"`: they are logits, and y holds 0 or 1. Or a function from the
            outputs to a distribution of y. Targets of shape (rows,) and (rows, 1) mean the same.
        prior_scale: The sd of the zero-mean normal prior on weights and biases. Matrices between
            the module's first and last have it times min(1, 2 / √fan-in). Or a dict that gives
            each sampled parameter's sd outright.
        batch_size: With it, `BirthDeathLangevin` estimates each gradient from this many rows,
            and its draws are approximate. Other kernels always use every row.

    Example:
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

    def __init__(
        self,
        module: nn.Module,
        likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
        prior_scale: float | Mapping[str, float] = 1.0,
        batch_size: int | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"module is {module!r}. Pass an instance of torch.nn.Module.")
        if batch_size is not None and not (is_number(batch_size, Integral) and batch_size > 0):
            raise ValueError(f"batch_size is {batch_size!r}. Give a positive integer, or None.")
        self.module = module
        self._likelihood = choose_likelihood(likelihood)
        self._prior_scale = prior_scale
        self._batch_size = batch_size
        # Read once: NUTS's jit_compile refuses any use of the module's own parameters.
        self._shapes = {name: weight.shape for name, weight in module.named_parameters()}
        self._prior_scales()

    def __call__(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """Run the model: draw the weights, and observe y or, if it is None, draw it."""
        x = self._inputs(x)
        scales, weights = self._prior_scales(), {}
        for name, own in free_weights(self.module).items():
            shape = self._shapes[name]
            prior = dist.Normal(
                torch.zeros(shape, dtype=own.dtype, device=own.device), scales[name]
            )
            # Predictive pads a site's value with axes of length one.
            weights[name] = pyro.sample(name, prior.to_event()).reshape(shape)
        outputs = forward(self.module, weights, x)
        noise, columns = None, self._likelihood.noise_shape(outputs)
        if columns is not None:
            noise = pyro.sample(NOISE_SITE, noise_prior(outputs, columns)).reshape(columns)
        if y is not None:
            y = self._likelihood.targets(self._rows(y, x), outputs)
        with pyro.plate("rows", len(x)):
            return pyro.sample(
                OBSERVED_SITE, _for_pyro(self._likelihood.by_row(outputs, noise)), obs=y
            )

    def predict(self, samples: Mapping[str, Tensor], x: Tensor) -> Distribution:
        """Return the distribution of y at x, as the equal mixture over the draws.

        Args:
            samples: {site: (draws, *shape)}, as from `mcmc.get_samples()`.
            x: Inputs of shape (rows, ...).

        Returns:
            A `Categorical` or a `Bernoulli` for those likelihoods. Otherwise a distribution of
            batch shape (rows,) with `mean`, `stddev`, `log_prob`, `cdf`, `icdf` and `sample`.
            Memory does not grow with the number of draws beyond 256 MB.
        """
        return predict(self.module, self._likelihood, samples, self._inputs(x))

    def _is_plain(self) -> bool:
        """Whether `_target` describes this model."""
        return type(self).__call__ is BayesianNetwork.__call__

    def _target(self, args: tuple[Any, ...], kwargs: Mapping[str, Any], **options: Any) -> Target:
        """The posterior as `BirthDeathLangevin` wants it, without a pass through Pyro."""

        def data(x: Tensor | None = None, y: Tensor | None = None) -> tuple[Tensor, Tensor]:
            if x is None or y is None:
                raise TypeError("A BayesianNetwork needs inputs and targets: `mcmc.run(x, y)`.")
            x = self._inputs(x)
            return x, self._rows(y, x)

        x, y = data(*args, **kwargs)
        scales = self._prior_scales()
        return NetworkTarget(
            self.module, self._likelihood, scales, x, y, self._batch_size, **options
        )

    def _prior_scales(self) -> dict[str, float]:
        names, given = list(free_weights(self.module)), self._prior_scale
        if not names:
            raise ValueError("The module has no parameter to sample: none has requires_grad=True.")
        if taken := {NOISE_SITE, OBSERVED_SITE, "rows"}.intersection(names):
            raise ValueError(f"The model needs the name {min(taken)!r}. Rename that parameter.")
        if isinstance(given, Mapping) and set(given) != set(names):
            raise ValueError(f"prior_scale names {list(given)}. Give exactly {names}.")
        for scale in given.values() if isinstance(given, Mapping) else [given]:
            if not (is_number(scale, Real) and 0 < scale < math.inf):
                raise ValueError(f"prior_scale holds {scale!r}. Give a positive, finite number.")
        return dict(given) if isinstance(given, Mapping) else weight_scales(self._shapes, given)

    def _inputs(self, x: Any) -> Tensor:
        like = next(self.module.parameters())
        x = torch.as_tensor(x, device=like.device)
        if not x.dim() or not len(x):
            raise ValueError(f"x has shape {tuple(x.shape)}. It needs at least one row.")
        return x.to(like.dtype) if x.is_floating_point() else x

    @staticmethod
    def _rows(y: Any, x: Tensor) -> Tensor:
        y = torch.as_tensor(y, device=x.device)
        if y.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y has shape {tuple(y.shape)}. "
                "Give one target for each row of x."
            )
        return y


class _TorchLaw(dist.TorchDistribution):
    """A distribution from `torch.distributions`, with the methods that Pyro adds to its own."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_TorchLaw":
        return _TorchLaw(self.law.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.law.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.law.log_prob(value)


def _for_pyro(law: Distribution) -> Any:
    return law if callable(law) else _TorchLaw(law)
