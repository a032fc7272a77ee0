"""Predictions at several inputs together: all rows share each draw of the weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.fit.calibration import calibrated_draws, calibrated_moments
from torch_bdl.fit.units import Units
from torch_bdl.network.data import joined
from torch_bdl.network.labels import IGNORED_LABEL
from torch_bdl.network.likelihoods import (
    Bernoulli,
    Categorical,
    Classifier,
    Gaussian,
    Heteroscedastic,
    Regression,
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
        return joined([self._calibrated(each) for each in self.prediction.outputs_by_rows()], 1, 0)

    @torch.no_grad()
    def sample(self, count: int) -> Tensor:
        """Return draws of y, of shape (count, rows, ...)."""
        prediction, task = self.prediction, self.prediction.task
        y = prediction.likelihood.with_unit_noise(task.outputs).sample()
        shape = count, len(task.rows), *y.shape[1:]
        check_result_fits(shape, y, "Pass a smaller count or fewer rows, or use predict().")
        chosen = torch.randint(prediction.draws, (count,), device=y.device)
        blocks = [self._targets(each, chosen) for each in prediction.outputs_by_rows(count)]
        return joined(blocks, 1, IGNORED_LABEL)

    def _calibrated(self, outputs: Tensor) -> Tensor:
        likelihood = self.prediction.likelihood
        if isinstance(likelihood, Gaussian):
            return self._moments(outputs)[0].reshape(outputs.shape)
        if isinstance(likelihood, Heteroscedastic):
            means, sds = self._moments(outputs)
            shape = outputs.chunk(2, likelihood.axis)[0].shape
            return torch.cat([means.reshape(shape), sds.log().reshape(shape)], likelihood.axis)
        if not isinstance(likelihood, Bernoulli | Categorical):
            return outputs
        logs = calibrated_draws(likelihood.log_probabilities(outputs), self.sharpness)
        if isinstance(likelihood, Bernoulli):
            logits = (logs[..., 1] - logs[..., 0]).reshape(outputs.shape)
            return logits.sigmoid() if likelihood.probabilities else logits
        logs = logs.movedim(-1, likelihood.axis)
        if likelihood.probabilities:
            return logs.exp()
        return logs + outputs.logsumexp(likelihood.axis, keepdim=True)

    def _targets(self, outputs: Tensor, chosen: Tensor) -> Tensor:
        likelihood = self.prediction.likelihood
        if isinstance(likelihood, Regression):
            means, sds = torch.broadcast_tensors(*self._moments(outputs))
            return torch.normal(means[chosen], sds[chosen])
        if isinstance(likelihood, Classifier):
            logs = calibrated_draws(likelihood.log_probabilities(outputs), self.sharpness)
            return likelihood.from_log_probabilities(logs[chosen]).sample()
        # Call the user's likelihood function on one draw's outputs at a time, as in sampling.
        draws, counts = (part.tolist() for part in chosen.unique(return_counts=True))
        distributions = (likelihood.distribution(outputs[draw], None) for draw in draws)
        in_order = torch.cat(
            [each.sample((n,)) for each, n in zip(distributions, counts, strict=True)]
        )
        return in_order[chosen.argsort(stable=True).argsort()]

    def _moments(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        likelihood, noise = self.prediction.likelihood, self.prediction.samples.get(NOISE_SITE)
        assert isinstance(likelihood, Regression)
        means, sds = likelihood.moments(outputs, noise)
        return calibrated_moments(means, sds, means.mean(0), self.sharpness, self.units)
