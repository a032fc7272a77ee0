"""Predictions at several inputs together: all rows share each draw of the weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.network.data import joined
from torch_bdl.network.labels import IGNORED_LABEL
from torch_bdl.network.likelihoods import (
    Units,
)
from torch_bdl.network.limits import check_result_fits
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import NOISE_SITE


@dataclass(frozen=True)
class JointPrediction:
    """Joint predictions, made in blocks of rows: calibration needs all draws at once."""

    prediction: Prediction
    sharpness: float
    units: Units | None

    def outputs(self) -> Tensor:
        """Return the calibrated outputs (draws, rows, ...), in the module's own form."""
        task = self.prediction.task
        shape = self.prediction.draws, len(task.rows), *task.outputs.shape[1:]
        check_result_fits(shape, task.outputs, "Pass fewer rows at a time, or use predict().")
        blocks = [
            self.prediction.likelihood.calibrated_outputs(
                outputs, self._noise, self.sharpness, self.units
            )
            for outputs in self.prediction.outputs_by_rows()
        ]
        return joined(blocks, 1, 0)

    @torch.no_grad()
    def sample(self, count: int) -> Tensor:
        """Return draws of y, of shape (count, rows, ...)."""
        prediction, task = self.prediction, self.prediction.task
        y = prediction.likelihood.with_unit_noise(task.outputs).sample()
        shape = count, len(task.rows), *y.shape[1:]
        check_result_fits(shape, y, "Pass a smaller count or fewer rows, or use predict().")
        chosen = torch.randint(prediction.draws, (count,), device=y.device)
        blocks = [
            prediction.likelihood.sample(outputs, self._noise, chosen, self.sharpness, self.units)
            for outputs in prediction.outputs_by_rows(count)
        ]
        return joined(blocks, 1, IGNORED_LABEL)

    @property
    def _noise(self) -> Tensor | None:
        return self.prediction.samples.get(NOISE_SITE)
