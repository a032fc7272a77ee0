"""Run a check in a process of its own, so that a crash or a hang ends only that check."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
# A process that is stuck in a driver may not die. It is left behind after this long.
KILL_SECONDS = 2.0
# The lines of a failed process's output that are shown.
SHOWN_LINES = 30


class Result(NamedTuple):
    """How a check ended on one device."""

    verdict: str  # "ok", "wrong", "crash", "timeout" or "missing"
    remark: str = ""
    error: float | None = None  # the largest, as a fraction of what is allowed
    seconds: float | None = None


def run_at_once(
    function: str | None, devices: Sequence[str], seed: int, seconds: float
) -> list[Result]:
    """Run "module:function" on each device. With None, only ask whether the device can be used."""
    deadline, processes = time.monotonic() + seconds, []
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folders = [Path(scratch, str(index)) for index in range(len(devices))]
        try:
            for device, folder in zip(devices, folders, strict=True):
                processes.append(_start(function, device, seed, folder))
            for process in processes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(0.0, deadline - time.monotonic()))
            statuses = [process.poll() for process in processes]
        finally:
            for process in processes:
                process.kill()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(KILL_SECONDS)
        return [_result(*pair, seconds) for pair in zip(statuses, folders, strict=True)]


def _start(function: str | None, device: str, seed: int, folder: Path) -> subprocess.Popen[bytes]:
    folder.mkdir()
    command = [sys.executable, "-X", "faulthandler", "-m", "benchmarks.gpu_check.worker"]
    command += [function or "", device, str(seed), str(folder / "result.json")]
    # The process's own temporary files go with the folder, even if it is killed.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "TMPDIR": str(folder)}
    with (folder / "log").open("wb") as log:
        return subprocess.Popen(
            command, cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )


def _result(status: int | None, folder: Path, seconds: float) -> Result:
    """`status` is the process's exit status, or None if it was still running."""
    if status == 0 and (folder / "result.json").exists():
        return Result(*json.loads((folder / "result.json").read_text()))
    lines = (folder / "log").read_text(errors="replace").splitlines()[-SHOWN_LINES:]
    if status is None:
        return Result("timeout", "\n".join([f"It was stopped after {seconds:.0f} s.", *lines]))
    return Result("crash", "\n".join([f"{sys.executable} ended with status {status}.", *lines]))
