"""The progress bar of a run whose length is not known in advance."""

import math
import time

from tqdm.auto import tqdm

from torch_bdl.report.hooks import Sweep


class Bar:
    """Shows the phase, the ESS so far and the time left. It is a hook of the run."""

    def __init__(self, wanted: float, end: float, disable: bool) -> None:
        """`end` is the time limit, as a value of `time.perf_counter()`."""
        self._end, self._finish = end, math.inf
        self._first_draws: tuple[float, int] | None = None  # when sampling began, and with how many
        layout = "{desc}: {bar} ESS {n:,.0f} of {total:,.0f} [{elapsed}{postfix}]"
        self._bar = tqdm(
            desc="Set-up", total=wanted, bar_format=layout, miniters=0, disable=disable
        )

    def __call__(self, sweep: Sweep) -> None:
        phase = "Sample" if sweep.phase == "sample" else f"Warm-up ({sweep.phase})"
        self._bar.set_description_str(phase, refresh=False)
        self._bar.set_postfix_str(self._time_left(), refresh=False)
        self._bar.update(0)

    def start_sampling(self, draws: int) -> None:
        self._first_draws = time.perf_counter(), draws

    def show(self, ess: float, draws: int, needed: float) -> None:
        """Show the ESS of `draws` draws, of which the run is expected to need `needed`."""
        if self._first_draws is not None and draws > self._first_draws[1]:
            now, (began, earlier) = time.perf_counter(), self._first_draws
            self._finish = now + (now - began) * (needed - draws) / (draws - earlier)
        self._bar.n = min(ess, self._bar.total)

    def close(self) -> None:
        self._bar.set_postfix_str("", refresh=False)
        self._bar.close()

    def _time_left(self) -> str:
        if min(self._finish, self._end) == math.inf:
            return "time left not yet known"
        left = tqdm.format_interval(max(0.0, min(self._finish, self._end) - time.perf_counter()))
        return f"{'about' if self._finish < self._end else 'at most'} {left} left"
