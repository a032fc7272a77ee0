"""Share the time among the checks, and print a row for each."""

import time
from collections.abc import Mapping
from textwrap import indent

from benchmarks.gpu_check.process import Result, run_at_once

# With the time to kill a process that hangs, the command ends within eight minutes.
TOTAL_SECONDS = 460.0
# One check may take this long. It must also leave this much for each later check.
MOST_SECONDS, RESERVED_SECONDS = 150.0, 20.0
# The limit for the first import of torch, which can be slow on a network's file system.
PROBE_SECONDS = 90.0


def run_checks(checks: Mapping[str, str], device: str, seed: int) -> int:
    """Run each "module:function" on the device and on the CPU. Return the exit status."""
    deadline = time.monotonic() + TOTAL_SECONDS
    (probe,) = run_at_once(None, [device], seed, PROBE_SECONDS)
    if probe.verdict != "ok":
        print(f"Cannot run on {device}. Nothing was checked.\n{probe.remark}")
        return 1
    devices = list(dict.fromkeys([device, "cpu"]))
    print(f"{probe.remark}, seed {seed}.")
    print("The error is the largest one, as a fraction of what is allowed.\n")
    columns = (f"{'on ' + each:>12}{'error':>7}{'seconds':>9}" for each in devices)
    print(f"{'check':20}{''.join(columns)}", flush=True)

    failed = []
    for index, (name, function) in enumerate(checks.items()):
        seconds = time_limit(deadline - time.monotonic(), later=len(checks) - index - 1)
        results = run_at_once(function, devices, seed, seconds)
        print(f"{name:20}{''.join(map(_cells, results))}", flush=True)
        for where, result in zip(devices, results, strict=True):
            if result.verdict != "ok":
                failed.append(f"{name} on {where}")
                print(indent(f"On {where}: {result.remark}", "    "), flush=True)
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nAll checks passed.")
    return 1 if failed else 0


def time_limit(seconds_left: float, later: int) -> float:
    """Return the seconds for a check that has `later` checks after it."""
    equal_share = seconds_left / (later + 1)
    return min(MOST_SECONDS, max(seconds_left - later * RESERVED_SECONDS, equal_share, 0.0))


def _cells(result: Result) -> str:
    error = "-" if result.error is None else f"{result.error:.2f}"
    seconds = "-" if result.seconds is None else f"{result.seconds:.1f}"
    return f"{result.verdict:>12}{error:>7}{seconds:>9}"
