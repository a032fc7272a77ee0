"""What a hook is given after each sweep, and the hook that writes TensorBoard events."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.sampler.progress import Tally

# Histograms cost far more than scalars, so they are written once in HISTOGRAM_EVERY sweeps. A site
# with more than SEPARATE_ELEMENTS elements gets one histogram for all of them.
HISTOGRAM_EVERY, SEPARATE_ELEMENTS = 10, 8
# Larger values are left out of histograms: TensorBoard squares them, which would overflow.
LARGEST_BINNED = 1e150


class Sweep:
    """The argument of each of the kernel's `hooks`, which are called after every sweep.

    A sweep applies the moves to all particles. An exception in a hook ends the run, after any
    checkpoint is saved.

    Attributes:
        index: The number of this sweep, from 0 at the start of the run.
        phase: "sample" after warm-up. Before that, a word for the stage of warm-up; these words
            may change between releases.
        births: The number of particles born in this sweep. Warm-up may use more particles than
            `num_particles`.
        deaths: The number of particles that died in this sweep, which equals `births`.
        gradients: The number of gradient evaluations in this sweep, summed over the particles.
        modes: The number of modes known, or 0 if they have not been counted yet.
        birth_death_acceptance: The fraction of the particles that birth-death replaced, or None
            if that move did not run.
        local_acceptance: The local move's mean acceptance probability, or None if it did not run.
        step_size: The local move's mean step size, or None if it did not run.
        particles: {site: (particles, *site_shape)} after the sweep, in the model's own
            (constrained) space. It is computed only if it is read.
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


class EventLog:
    """A folder of TensorBoard events. It never raises, as a log is worth less than its run.

    Args:
        directory: The folder for the events.
        first_step: The step at which a resumed run continues. TensorBoard hides the points that
            were written earlier for this step and later ones.

    Attributes:
        failure: A message for the user once writing has failed. Nothing is written after that.
    """

    def __init__(self, directory: Path, first_step: int = 0) -> None:
        # Imported here, because the import takes longer than many short runs.
        from torch.utils.tensorboard import SummaryWriter

        self.directory = directory
        self.failure: str | None = None
        self.writer: Any = None
        try:
            self.writer = SummaryWriter(str(directory), purge_step=first_step or None)
        except Exception as error:
            self._fail(error)

    def write(self, add_events: Callable[[Any], None]) -> None:
        """Call `add_events` on the `SummaryWriter`, and flush so that a killed run loses none."""
        if self.writer is None:
            return
        try:
            add_events(self.writer)
            self.writer.flush()
        except Exception as error:  # TensorBoard's file layer has errors that are not OSErrors.
            self._fail(error)
            self.close()

    def close(self) -> None:
        writer, self.writer = self.writer, None
        if writer is None:
            return
        try:
            writer.close()
        except Exception as error:
            self._fail(error)
            # The writer flushes first, and if that fails it leaves its thread running.
            with suppress(Exception):
                writer.file_writer.close()

    def _fail(self, error: Exception) -> None:
        self.failure = self.failure or (
            f"Cannot write to log_dir {str(self.directory)!r}: {error}. The log stops here. "
            "Free some space, or name a writable folder."
        )


class TensorBoardHook(EventLog):
    """Log each sweep."""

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
        # Skip the search for modes: its particles range so far that the posterior would be one bar.
        binned = sweep.index % HISTOGRAM_EVERY == 0 and sweep.phase not in ("explore", "survey")
        particles = sweep.particles if binned and self.failure is None else {}

        def add_events(writer: Any) -> None:
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, sweep.index)
            for site, values in particles.items():
                self._histograms(site, values.reshape(len(values), -1), sweep.index)

        self.write(add_events)

    def _histograms(self, site: str, values: Tensor, index: int) -> None:
        columns = {site: values}
        if 1 < values.shape[1] <= SEPARATE_ELEMENTS:
            columns = {f"{site}/{i}": column for i, column in enumerate(values.T)}
        for tag, column in columns.items():
            finite = column[column.double().abs() < LARGEST_BINNED].double()
            # Binning fails if there are no values, or only large ones that differ by rounding.
            with suppress(ValueError):
                self.writer.add_histogram(f"sites/{tag}", finite, index, bins=40)


def log_generations(
    log: EventLog, generations: Sequence[Sequence[Mapping[str, float]]], births: int
) -> None:
    """Log a network's chain settings and scores before (step 0) and after (1) birth-death."""
    before, after = generations

    def add_events(writer: Any) -> None:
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

    log.write(add_events)
    log.close()
