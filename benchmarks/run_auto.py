"""One run of torch-bdl for converged.py: the job on stdin, the figures to stdout."""

import json
import math
import re
import sys
import time
from pathlib import Path

import llvmlite.binding  # noqa: F401  (torch_bdl would import it during the run)
import torch
from pyro.infer import MCMC

from benchmarks.run_pyro import model_of


def peak_megabytes():
    """Linux only. `ru_maxrss` would not do, as it starts at the size of the parent process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return math.nan
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024


def main():
    job = json.load(sys.stdin)
    if job["checkout"]:
        sys.path.insert(0, job["checkout"])
    import torch_bdl

    torch.set_num_threads(job["threads"])
    model = model_of(job["model"], job["data"])
    torch.broadcast_shapes((1,), (2,))  # The first call makes torch import more of itself.
    cpu, wall = time.process_time(), time.perf_counter()
    kernel = torch_bdl.BirthDeathLangevin(model, seed=job["seed"])
    if job["checkout"]:
        MCMC(kernel, 10_000, 500, disable_progbar=True).run()
    else:
        torch_bdl.AutoMCMC(kernel, disable_progbar=True).run()
    figures = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
    report = kernel.report()
    ess = torch.cat([values.flatten() for values in report.ess.values()])
    figures["ess"] = float(ess[~ess.isnan()].min())  # A constant entry has no ESS.
    print(json.dumps(figures | {"warnings": report.warnings, "megabytes": peak_megabytes()}))


if __name__ == "__main__":
    main()
