"""The process that runs one check on one device, and writes its result to a file."""

import json
import pkgutil
import sys
import time
from pathlib import Path

import pyro
import torch

import torch_bdl
from benchmarks.gpu_check.findings import Finding
from benchmarks.gpu_check.process import Result


def describe(device: torch.device) -> Result:
    """Name the device and the versions, or say why the device cannot be used."""
    if device.type not in ("cpu", "cuda"):
        return Result("missing", "The device must be cuda, a numbered one such as cuda:1, or cpu.")
    if device.type == "cuda" and not torch.cuda.is_available():
        return Result(
            "missing",
            f"No GPU was found by torch {torch.__version__} in {sys.executable}. To use another "
            "Python, run `make gpu-check PYTHON=...`. To check the CPU, add DEVICE=cpu.",
        )
    _wake(device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    versions = f"torch {torch.__version__}, Pyro {pyro.__version__}"
    return Result("ok", f"{name}, {versions}, torch-bdl {torch_bdl.__version__}")


def run(function: str, device: torch.device, seed: int) -> Result:
    check = pkgutil.resolve_name(function)
    pyro.set_rng_seed(seed)
    _wake(device)
    start = time.perf_counter()
    findings: list[Finding] = list(check(device))
    _synchronise(device)
    seconds = time.perf_counter() - start
    faults = [finding.text for finding in findings if not finding.error <= 1]
    error = max(finding.error for finding in findings)
    return Result("wrong" if faults else "ok", "\n".join(faults), error, seconds)


def _wake(device: torch.device) -> None:
    """Start the device and its matrix library, so that this is not timed."""
    ones = torch.ones(2, 2, device=device)
    ones.mm(ones)
    _synchronise(device)


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def main() -> None:
    function, name, seed, path = sys.argv[1:]
    device = torch.device(name)
    torch.set_num_threads(1)
    result = run(function, device, int(seed)) if function else describe(device)
    Path(path).write_text(json.dumps(result))


if __name__ == "__main__":
    main()
