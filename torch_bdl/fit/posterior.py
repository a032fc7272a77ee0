"""What `fit_network` returns."""

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any, cast

from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.fit.calibration import Uncertainty, calibrated, uncertainty
from torch_bdl.fit.joint import JointPrediction
from torch_bdl.fit.judge import FitReport
from torch_bdl.fit.same_module import ModuleCheck
from torch_bdl.fit.units import Units
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import MODULE_LOCK
from torch_bdl.network.inputs import mapped
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import NAMED, Likelihood
from torch_bdl.network.predict import Prediction, prediction_at
from torch_bdl.run.options import is_number
from torch_bdl.run.stored.file import save_whole
from torch_bdl.run.stored.schema import write
from torch_bdl.target.fingerprint import digest

FORMAT, VERSION = "torch-bdl posterior", 2


class Posterior:
    """Draws of a network's weights, with their calibration.

    Attributes:
        samples: {parameter: (draws, *shape)}, and "noise_scale" for the Gaussian likelihood.
    """

    # For a posterior that release 0.2 pickled.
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
        """Return the calibrated distribution of y, as `BayesianNetwork.predict` describes it.

        Args:
            x: Inputs of shape (rows, ...), or a dataset or loader. One that shuffles is read in
                the order of its dataset. If x requires a gradient, the result has one.
        """
        return calibrated(self._at(x), self._sharpness, self._units)

    def outputs(self, x: Any) -> Tensor:
        """Return the module's outputs at each draw of the weights, of shape (draws, rows, ...).

        The draws weigh the same, and their mixture is `predict(x)`: the outputs are calibrated,
        and a regression's are in the units of y. They are differentiable in x.
        """
        return JointPrediction(self._at(x), self._sharpness, self._units).outputs()

    def sample(self, x: Any, count: int) -> Tensor:
        """Return `count` joint draws of y, with noise, of shape (count, rows, ...).

        Each uses one draw of the weights for all rows. A single row follows `predict(x)`.
        """
        if not is_number(count, Integral) or count < 1:
            raise ValueError(f"count is {count!r}. Give a positive integer, such as 100.")
        return JointPrediction(self._at(x), self._sharpness, self._units).sample(int(count))

    def uncertainty(self, x: Any) -> Uncertainty:
        """Return `.total`, `.aleatoric` and `.epistemic`, each of shape (rows,). The two add up.

        They are entropies in nats for a classifier, and otherwise variances.
        """
        return uncertainty(self._at(x), self._sharpness, self._units)

    def report(self) -> FitReport:
        """Say how well held-out rows are predicted, what was chosen, and what is approximate."""
        return self._report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but the module's code and frozen weights, for `load_posterior`."""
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
        weights = sum(value[0].numel() for value in self.samples.values())
        return f"Posterior(draws={len(first)}, weights={weights})"

    def _at(self, x: Any) -> Prediction:
        return prediction_at(self._module, self._likelihood, self.samples, x, self._layout)


def frozen_digest(module: nn.Module) -> str:
    frozen = {name: p for name, p in module.named_parameters() if not p.requires_grad}
    return digest(frozen)
