"""Time 256 gradients in machine code and in torch, and the building of the machine code."""

import argparse
import statistics
import time

import torch

from benchmarks.applied import data_of
from benchmarks.run_pyro import model_of
from torch_bdl.program import compiled, trace
from torch_bdl.target import BoundModel, ModelTarget, TargetOptions
from torch_bdl.target.state import no_collection

MODELS = (
    "lotka_volterra",
    "garch11",
    "hmm_example",
    "irt_2pl",
    "example3",
    "radon_mn",
    "horseshoe",
)
TURNS, CALLS = 15, 4


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def speed(name, folder):
    target = ModelTarget(BoundModel(model_of(name, data_of(name, folder))), TargetOptions())
    x, rows = target.draw_start(256, torch.Generator().manual_seed(0)), target.gradient.rows
    times = {rows.program: [], rows.running: []}
    for _ in range(TURNS):  # in turns, so that both see the same load
        for program, own in times.items():
            own += [seconds(lambda: program(x)) for _ in range(CALLS)]  # noqa: B023
    slow, fast = (1000 * statistics.median(own) for own in times.values())
    print(
        f"| {name} | {len(rows.program.steps):,} | {slow:.2f} | {fast:.2f} | {slow / fast:.1f}× |"
    )


@no_collection()
def building(length):
    def recurrence(row):
        for step in range(length // 4):
            row = (row * row).tanh() + 1 / (2 + step) * row.exp()
        return (row,)

    program = trace(recurrence, torch.ones(3))[0]
    print(f"Building {len(program.steps):,} steps took {seconds(lambda: compiled(program)):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder with posteriordb/<name>.json")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(getattr(torch, args.dtype))
    for length in (10_000, 40_000):
        building(length)
    print("| model | steps | torch, ms | machine code, ms | ratio |\n|---|---|---|---|---|")
    for name in MODELS if args.data else ("example3", "horseshoe"):
        speed(name, args.data)


if __name__ == "__main__":
    main()
