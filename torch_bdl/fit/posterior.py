"""What `fit_network` returns."""

import os
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.fit.calibration import Uncertainty, Units, calibrated, uncertainty
from torch_bdl.fit.judge import FitReport
from torch_bdl.network.data import as_rows
from torch_bdl.network.forward import free_weights
from torch_bdl.network.likelihoods import NAMED, Likelihood
from torch_bdl.network.predict import Prediction
from torch_bdl.network.task import Task
from torch_bdl.run.stored.file import save_whole
from torch_bdl.run.stored.schema import write
from torch_bdl.target.fingerprint import digest

FORMAT, VERSION = "torch-bdl posterior", 1


class Posterior:
    """Draws of a network's weights, with their calibration.

    Attributes:
        samples: {parameter: (draws, *shape)}, and "noise_scale" for the Gaussian likelihood.
    """

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        samples: Mapping[str, Tensor],
        sharpness: float,
        units: Units | None,
        report: FitReport,
    ) -> None:
        self.samples = dict(samples)
        self._module, self._likelihood, self._report = module, likelihood, report
        self._sharpness, self._units = sharpness, units

    def predict(self, x: Any) -> Distribution:
        """Return the calibrated distribution of y, as `BayesianNetwork.predict` describes it.

        Args:
            x: Inputs of shape (rows, ...), or a dataset or loader. One that shuffles is read in
                the order of its dataset.
        """
        return calibrated(self._at(x), self._sharpness, self._units)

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
        names = {kind: name for name, kind in NAMED.items()}
        content = {
            "format": FORMAT,
            "version": VERSION,
            "likelihood": names.get(type(self._likelihood)),
            "samples": {name: write(value) for name, value in self.samples.items()},
            "buffers": {name: write(value) for name, value in self._module.named_buffers()},
            "frozen": frozen_digest(self._module),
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
        rows = as_rows(self._module, x, labelled=False)
        task = Task.of(self._module, free_weights(self._module), rows)
        return Prediction(task, self._likelihood, self.samples)


def frozen_digest(module: nn.Module) -> str:
    frozen = {name: p for name, p in module.named_parameters() if not p.requires_grad}
    return digest(frozen)
