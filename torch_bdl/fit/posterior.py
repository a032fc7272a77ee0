"""What `fit_network` returns."""

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any, cast

from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.core.changes import exclusive
from torch_bdl.fit.calibration import Uncertainty, uncertainty
from torch_bdl.fit.joint import JointPrediction
from torch_bdl.fit.judge import FitReport
from torch_bdl.fit.same_module import ModuleCheck
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import MODULE_LOCK
from torch_bdl.network.inputs import mapped
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import NAMED, Likelihood, Units
from torch_bdl.network.predict import Prediction, prediction_at
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.run.options import is_number
from torch_bdl.run.stored.disk import save_whole
from torch_bdl.run.stored.schema import write
from torch_bdl.target.fingerprint import digest

FORMAT, VERSION = "torch-bdl posterior", 2


class Posterior:
    """Draws of a network's weights, which make calibrated predictions.

    Get one from `fit_network` or `load_posterior`, and do not construct it yourself. It has its own
    copy of the module. `predict` and `uncertainty` treat each row by itself. `outputs` and `sample`
    are joint over the rows.

    Attributes:
        samples: `{parameter name: tensor}` with shapes `(draws, *shape)`, and `"noise_scale"` for
            the Gaussian likelihood. The draws are not calibrated. If the fit rescaled the targets,
            they describe the rescaled targets.

    Examples:
        >>> import torch
        >>> from torch_bdl import fit_network
        >>> x = torch.randn(200, 1)
        >>> y = 2 * x + 0.1 * torch.randn(200, 1)
        >>> posterior = fit_network(torch.nn.Linear(1, 1), (x, y), effort=0.1, disable_progbar=True)
        >>> new = torch.tensor([[0.5], [1.0]])
        >>> posterior.predict(new).mean.round()
        tensor([1., 2.])
        >>> posterior.sample(new, 5).shape, posterior.uncertainty(new).epistemic.shape
        (torch.Size([5, 2]), torch.Size([2]))
    """

    # Defaults for an older pickle, which lacks these attributes.
    _layout, _check = BatchLayout(), cast("ModuleCheck | None", None)

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        samples: Mapping[str, Tensor],
        sharpness: float,
        units: Units | None,
        report: FitReport,
        layout: BatchLayout,
        check: ModuleCheck | None,
    ) -> None:
        self.samples = dict(samples)
        self._module, self._likelihood, self._report = module, likelihood, report
        self._sharpness, self._units = sharpness, units
        self._layout, self._check = layout, check

    def predict(self, x: Any) -> Distribution:
        """Return the calibrated predictive distribution of y, for each row by itself.

        Args:
            x: Inputs of shape `(rows, ...)`, or a dataset or loader. A loader that shuffles is read
                in the order of its dataset. If x requires a gradient, the result has one.

        Returns:
            A `Categorical` or a `Bernoulli` for those likelihoods. Otherwise a mixture over the
            draws, with batch shape `(rows,)` and with `mean`, `stddev`, `log_prob`, `cdf`, `icdf`
            and `sample`.
        """
        return self._likelihood.calibrated(self._prediction_at(x), self._sharpness, self._units)

    def outputs(self, x: Any) -> Tensor:
        """Return the module's outputs at each draw of the weights.

        The outputs are calibrated, and a regression's are in the units of y. Their equally weighted
        mixture is `predict(x)`. They are differentiable in x.

        Args:
            x: Inputs, as for `predict`.

        Returns:
            A tensor of shape `(draws, rows, ...)`.

        Raises:
            ValueError: If the result would not fit in memory.
        """
        return JointPrediction(self._prediction_at(x), self._sharpness, self._units).outputs()

    @exclusive()  # for the global random generator
    def sample(self, x: Any, count: int) -> Tensor:
        """Draw y jointly for all rows, with observation noise.

        Each sample uses one draw of the weights for all rows. A single row follows `predict(x)`.

        Args:
            x: Inputs, as for `predict`.
            count: The number of samples.

        Returns:
            A tensor of shape `(count, rows, ...)`.

        Raises:
            ValueError: If the result would not fit in memory.
        """
        if not is_number(count, Integral) or count < 1:
            raise ValueError(f"count is {count!r}. Give a positive integer, such as 100.")
        return JointPrediction(self._prediction_at(x), self._sharpness, self._units).sample(
            int(count)
        )

    def uncertainty(self, x: Any) -> Uncertainty:
        """Split each row's predictive uncertainty into an aleatoric and an epistemic part.

        Args:
            x: Inputs, as for `predict`.

        Returns:
            The fields `total`, `aleatoric` and `epistemic`, each of shape `(rows,)`. They are
            entropies in nats for a classifier, and otherwise variances.
        """
        return uncertainty(self._prediction_at(x), self._sharpness, self._units)

    def report(self) -> FitReport:
        """Describe the fit.

        Returns:
            The scores on held-out rows, any warnings, and notes on what was chosen and what is
            approximate.
        """
        return self._report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the posterior, for `load_posterior`.

        The file does not hold the module's code or its frozen weights.

        Args:
            path: The file to write.
        """
        name = {kind: name for name, kind in NAMED.items()}.get(type(self._likelihood))
        with MODULE_LOCK:
            buffers = {key: write(value) for key, value in self._module.named_buffers()}
            frozen = frozen_digest(self._module)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "likelihood": name,
            "likelihood_options": dict(vars(self._likelihood)) if name else {},
            "samples": {key: write(value) for key, value in self.samples.items()},
            "buffers": buffers,
            "frozen": frozen,
            "check": self._check and mapped(write, self._check._asdict()),
            "layer_rules": not getattr(self._module, WITHOUT_RULES, False),
            "layout": dict(vars(self._layout)),
            "sharpness": self._sharpness,
            "units": write(self._units),
            "report": dict(vars(self._report)),
        }
        save_whole(content, path, f"The posterior {str(path)!r}")

    def __repr__(self) -> str:
        first = next(iter(self.samples.values()))
        weights = sum(
            value[0].numel() for site, value in self.samples.items() if site != NOISE_SITE
        )
        return f"Posterior(draws={len(first)}, weights={weights})"

    def _prediction_at(self, x: Any) -> Prediction:
        return prediction_at(self._module, self._likelihood, self.samples, x, self._layout)


def frozen_digest(module: nn.Module) -> str:
    frozen = {name: p for name, p in module.named_parameters() if not p.requires_grad}
    return digest(frozen)
