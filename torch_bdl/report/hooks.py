"""What a hook is given after each sweep, and the hook that writes TensorBoard events."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from statistics import median

from torch import Tensor

from torch_bdl.sampler.loop import Tally

# Histograms cost far more than scalars. Of a site with more elements, all share one histogram.
HISTOGRAM_EVERY, SEPARATE_ELEMENTS = 10, 8
# TensorBoard squares the values.
LARGEST_BINNED = 1e150


class Sweep:
    """One sweep, as passed to each of the kernel's `hooks`.

    Attributes:
        index: 0 for the first sweep of the run.
        phase: "sample" after warm-up; before, a word for what warm-up is doing.
        births: the number of particles born.
        deaths: the number that died, which is the same.
        gradients: the number evaluated, one for each particle.
        modes: the number of modes known; 0 while there is no count.
        birth_death_acceptance: births for each particle; None if the move did not run.
        local_acceptance: the local move's mean acceptance; None if it did not run.
        step_size: the mean of its step sizes; likewise.
    """

    def __init__(
        self,
        index: int,
        phase: str,
        tally: Tally,
        modes: int,
        potentials: Tensor,
        particles: Callable[[], dict[str, Tensor]],
        held_out: float | None = None,
    ) -> None:
        self.index, self.phase, self.modes, self.gradients = index, phase, modes, tally.gradients
        self.births = self.deaths = tally.births + tally.redrawn
        self.birth_death_acceptance = tally.births / tally.offers if tally.offers else None
        self.local_acceptance = tally.accepted / tally.moves if tally.moves else None
        self.step_size = tally.step_sizes / tally.moves if tally.moves else None
        self._potentials, self._particles, self._held_out = potentials, particles, held_out

    @cached_property
    def particles(self) -> dict[str, Tensor]:
        """{site: (particles, *site_shape)} after the sweep, in the model's own space."""
        return self._particles()


class TensorBoardHook:
    """Write each sweep to `directory` at once, so that no way of ending the run loses any.

    Args:
        first_sweep: where a resumed run takes up. TensorBoard hides older points from there on.
    """

    def __init__(self, directory: Path, first_sweep: int) -> None:
        # Imported here: it takes longer than many a run.
        from torch.utils.tensorboard import SummaryWriter

        try:
            self.writer = SummaryWriter(str(directory), purge_step=first_sweep or None)
        except OSError as error:
            raise ValueError(
                f"Cannot write to log_dir {str(directory)!r}: {error}. Name a writable folder."
            ) from error

    def __call__(self, sweep: Sweep) -> None:
        scalars = {
            "birth_death/births": sweep.births,
            "birth_death/deaths": sweep.deaths,
            "birth_death/acceptance": sweep.birth_death_acceptance or 0.0,
            "local/acceptance": sweep.local_acceptance or 0.0,
            "local/step_size": sweep.step_size or 0.0,
            "potential/mean": float(sweep._potentials.mean()),
            "modes/count": sweep.modes,
        }
        if sweep._held_out is not None:
            scalars["held_out/nll"] = sweep._held_out
        for tag, value in scalars.items():
            self.writer.add_scalar(tag, value, sweep.index)
        # Explorers stray so far that their range would leave the posterior a single bar.
        if sweep.index % HISTOGRAM_EVERY == 0 and sweep.phase not in ("explore", "survey"):
            for site, values in sweep.particles.items():
                self._histograms(site, values.reshape(len(values), -1), sweep.index)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()

    def _histograms(self, site: str, values: Tensor, index: int) -> None:
        columns = {site: values}
        if 1 < values.shape[1] <= SEPARATE_ELEMENTS:
            columns = {f"{site}/{i}": column for i, column in enumerate(values.T)}
        for tag, column in columns.items():
            finite = column[column.double().abs() < LARGEST_BINNED].double()
            # No bins can be made for no values, or for large ones that differ by rounding alone.
            with suppress(ValueError):
                self.writer.add_histogram(f"sites/{tag}", finite, index, bins=40)


def log_generations(
    directory: Path, generations: Sequence[Sequence[Mapping[str, float]]], births: int
) -> None:
    """Write a network's chains before birth-death (step 0) and after it (step 1)."""
    before, after = generations
    with TensorBoardHook(directory, 0).writer as writer:
        writer.add_scalar("birth_death/births", births, 1)
        writer.add_scalar("birth_death/deaths", len(before) - len(after) + births, 1)
        for step, chains in enumerate(generations):
            names = list(dict.fromkeys(name for chain in chains for name in chain))
            rows = [[f"{c[name]:.3g}" if name in c else "" for name in names] for c in chains]
            table = "\n".join(" | ".join(row) for row in [names, ["---"] * len(names), *rows])
            writer.add_text("chains/settings", table, step)
            writer.add_scalar("chains/count", len(chains), step)
            for name in names:
                values = [chain[name] for chain in chains if name in chain]
                writer.add_scalar(f"chains/median_{name}", median(values), step)
