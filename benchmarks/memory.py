"""Compare the estimate of a run's memory with its measured peak. Linux only.

python -m benchmarks.memory                       # every case, each in a process of its own
python -m benchmarks.memory two_modes 20000 1000  # a model, its parameters and the draws
"""

import subprocess
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin
from torch_bdl.run import launch

CASES = [
    ("normal", 2, 500_000),
    ("normal", 2_000, 1_000),
    ("normal", 20_000, 1_000),
    ("two_modes", 20_000, 100),
]


def normal(dim):
    pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))


def two_modes(dim):
    normal(dim - 1)
    z = pyro.sample("z", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(z**2, 0.5), obs=torch.tensor(9.0))


def gigabytes(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e9


def measure(name, dim, draws):
    at_check = {}

    def note(need, *_):
        at_check.update(estimate=sum(need) / 1e9, held=gigabytes("VmRSS"))

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    kernel = BirthDeathLangevin({"normal": normal, "two_modes": two_modes}[name], seed=0)
    with patch.object(launch, "check_memory", note):
        MCMC(kernel, draws, 300, disable_progbar=True).run(dim)
    peak = gigabytes("VmHWM") - at_check["held"]
    print(f"{name} {dim} {draws}: estimate {at_check['estimate']:.2f} GB, peak {peak:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    else:
        for case in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.memory", *map(str, case)], check=True)
