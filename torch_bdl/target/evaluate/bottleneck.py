"""Say where a gradient's time goes, if most of it is outside machine code."""

from collections import defaultdict

from torch import Tensor

from torch_bdl.program import Program
from torch_bdl.program.origins import Origin
from torch_bdl.program.timing import step_times
from torch_bdl.target.state import private_rng

# A program with fewer operations than this for one row, outside machine code, is not timed.
MIN_COST = 5000
# The timed batch has about this many operations, and a number of rows in this range.
TIMED_COST, MIN_ROWS, MAX_ROWS = 4_000_000, 16, 256
# The shares of the time that are called "most" and "nearly all". Times vary from run to run, so a
# note gives no finer figure, and "most" leaves a margin above one half.
MOST, NEARLY_ALL = 0.6, 0.9


def bottleneck_notes(program: Program, example: Tensor) -> list[str]:
    """Time a gradient's program at `example` (dim,), and return one note about it, or none."""
    is_cheap = program.torch_cost + program.overhead // MAX_ROWS < MIN_COST
    if is_cheap or not example.is_cpu or not any(step.origin for step in program.steps):
        return []
    rows = min(max(TIMED_COST // program.cost, MIN_ROWS), MAX_ROWS, program.cached_rows)
    try:
        with private_rng():
            times = step_times(program, example.to(program.steps[0].dtype).expand(rows, -1))
    except Exception:  # The user's code may raise, and a note is not worth losing the report for.
        return []
    total, outside = sum(times.values()), 0.0
    by_origin: dict[Origin, float] = defaultdict(float)
    for step, seconds in times.items():
        if not step.is_machine_code:
            outside += seconds
            if step.origin is not None:
                by_origin[step.origin] += seconds
    for origin, seconds in by_origin.items():
        if seconds > MOST * total:
            share = "Nearly all" if seconds > NEARLY_ALL * total else "Most"
            return [
                f"{share} of the gradient's time is spent outside machine code, in "
                f"{origin.operation}{origin.place}."
            ]
    if outside > MOST * total and any(step.is_machine_code for step in times):
        return ["Most of the gradient's time is spent outside machine code, in several operations."]
    return []
