"""Chains that run AdamW, with a learning rate and a weight decay for any network and data."""

from dataclasses import replace

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.network.blocks import mean_squares, spread
from torch_bdl.network.chains.engine import NetworkChains
from torch_bdl.network.chains.moves.adamw import adamw_cycle
from torch_bdl.network.chains.sweep import Moved, unless_diverged
from torch_bdl.network.chains.training import Training, gradient_noise, held_out_scores, pooled_nll
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning

# The base learning rate, for up to MIN_ROWS rows. With more, it falls as rows ** -POWER. That
# interpolates between the best rates on the digits and on Fashion-MNIST.
LEARNING_RATE, MIN_ROWS, POWER = 0.032, 1000, 0.7
# Below this prior sd the learning rate shrinks in proportion. That happens for a fan-in over 64,
# and for weights that are already trained.
FULL_RATE_SD = 1 / 8
# The base weight decay shrinks the weights by a factor of e in this many epochs. The best value
# changes little with the size of the data (Wang and Aitchison, 2024).
DECAY_PASSES = 30
# The largest base weight decay in one step, however large the batches.
MAX_DECAY = 0.004


class AdamWChains(NetworkChains):
    """A sweep is one cycle of the learning rate, in warm-up and after it.

    The tuning's scales are 1 / √ of the gradient's mean squares, of shape (particles, dim). Its
    step sizes are the settings' learning rates, which a chain halves each time it diverges. No
    chain that lags is replaced, because their scores must compare the settings.

    Release 0.3 stored the name "sghmc" in the tuning of these chains, so the name is never read.
    """

    def first_stage(self, given: Ensemble | None, context: Context) -> Stage:
        start = given or context.space.drawn(context.settings.particles, context.generator)
        squares = gradient_noise(start, self.network, context)
        scales = spread(squares.clamp(min=1e-20).rsqrt(), self.network.block_sizes)
        rates = start.potentials.new_tensor([chain.learning_rate for chain in self.plan.adamw])
        return Training(start, Tuning("adamw", None, rates, self.plan.sweep_steps, scales=scales))

    def advance(self, stage: Stage, context: Context) -> tuple[Stage, Counts]:
        assert isinstance(stage, Training | Sampling)
        ensemble, tuning, outcome = self._cycle(stage.ensemble, stage.tuning, context)
        if isinstance(stage, Sampling):
            return replace(stage, ensemble=ensemble, tuning=tuning), Counts(outcome)
        counts = Counts(outcome)
        if self.plan.held_out is not None:
            scores = held_out_scores(ensemble, self.network, self.plan.held_out)
            counts = counts._replace(held_out=pooled_nll(scores))
        return Training(ensemble, tuning, sweeps=stage.sweeps + 1), counts

    def _cycle(self, ensemble: Ensemble, tuning: Tuning, context: Context) -> Moved:
        network, prior, scales = self.network, self.network.prior, tuning.scales
        assert scales is not None
        _, decays, noises = scales.new_tensor(self.plan.adamw).T.unsqueeze(2)
        rows, sizes = max(len(network.rows), MIN_ROWS), network.block_sizes
        base_rate = LEARNING_RATE * (MIN_ROWS / rows) ** POWER
        rates = base_rate * tuning.step_sizes.unsqueeze(1) * (prior.sd / FULL_RATE_SD).clamp(max=1)
        distances = mean_squares(ensemble.positions - prior.centre, sizes).sqrt()
        moved, squares = adamw_cycle(
            ensemble,
            context.space.estimates(self.plan.sweep_steps, context.generator),
            squares=scales.pow(-2),
            learning_rates=rates,
            decays=decays * min(network.batch_size / (DECAY_PASSES * rows), MAX_DECAY),
            centre=prior.centre,
            weight_noise=spread(noises * distances, sizes),
            steps=self.plan.sweep_steps,
            generator=context.generator,
        )
        return unless_diverged(ensemble, moved, squares, tuning)
