"""How time and memory grow, and what checkpoints and diagnostics cost. Run it alone."""

import argparse
import itertools
import multiprocessing
import os
import random
import resource
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.api import StreamingMCMC

from benchmarks import targets
from benchmarks.applied import data_of
from benchmarks.run_pyro import model_of
from torch_bdl import BirthDeathLangevin
from torch_bdl.report.journal import Journal
from torch_bdl.run import loop
from torch_bdl.run.run import Run
from torch_bdl.run.stored import file as checkpoint
from torch_bdl.target.model.target import ModelTarget

PROCESSES = multiprocessing.get_context("spawn")
KILLED_DRAWS = 100_000  # so many that the last kill still finds the run going


def run(rows=67, draws=10_000, streaming=False, **options):
    """Fit Example 3 to 3 × rows points. Return the seconds, the peak MB and the MCMC."""
    kernel = BirthDeathLangevin(targets.mixture_posterior(3, rows), seed=0, **options)
    mcmc = (StreamingMCMC if streaming else MCMC)(kernel, draws, 500, disable_progbar=True)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mcmc.run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.perf_counter() - start, peak, mcmc


def figures(options):
    return run(**options)[:2]


def grow(rows):
    print("| ten times the | from | seconds | ratio | peak MB | ratio |\n|---|---|---|---|---|---|")
    for name, key, small, options in rows:
        with PROCESSES.Pool(1, maxtasksperchild=1) as pool:
            jobs = [options | {key: size} for size in (small, 10 * small)]
            pairs = zip(*pool.map(figures, jobs, chunksize=1), strict=True)
        cells = " | ".join(f"{a:.1f} → {b:.1f} | {b / a:.2f}" for a, b in pairs)
        print(f"| {name} | {small:,} | {cells} |", flush=True)


def growth():
    grow(
        [
            ("particles", "num_particles", 1000, {}),
            ("data rows, a component", "rows", 667, {}),
            ("draws", "draws", 10_000, {}),
        ]
    )


def threaded(count, name):
    torch.set_num_threads(count)
    if name != "radon":
        return run(name // 3)[0]
    model = model_of("radon_mn", data_of("radon_mn", os.environ["DATA"]))
    start = time.perf_counter()
    MCMC(BirthDeathLangevin(model, seed=0), 10_000, 500, disable_progbar=True).run()
    return time.perf_counter() - start


def spin():
    while True:
        pass


def threads():
    """One thread and two, with the cores idle and with another job on one of them.

    Radon is included if $DATA names a folder with posteriordb/radon_mn.json.
    """
    print("| Example 3's rows, or radon | machine | one thread, s | two, s |\n|---|---|---|---|")
    names = [9000, *["radon"] * bool(os.environ.get("DATA"))]
    for name, busy in itertools.product(names, (False, True)):
        other = PROCESSES.Process(target=spin if busy else time.time, daemon=True)
        other.start()
        with PROCESSES.Pool(1, maxtasksperchild=1) as pool:
            times = pool.starmap(threaded, [(1, name), (2, name)] * 2, chunksize=1)
        other.kill()
        one, two = sum(times[::2]) / 2, sum(times[1::2]) / 2
        print(f"| {name} | {'busy' if busy else 'idle'} | {one:.1f} | {two:.1f} |", flush=True)


def streaming():
    grow([("streamed draws", "draws", 100_000, {"streaming": True, "rows": 20})])


def shares():
    spent = Counter()

    def clock(owner, method, account):
        original = getattr(owner, method)

        def timed(*args, **kwargs):
            start = time.perf_counter()
            result = original(*args, **kwargs)
            spent[account(*args) if callable(account) else account] += time.perf_counter() - start
            return result

        setattr(owner, method, timed)

    warm = [False]

    def phase(progress, _):
        warm[0] = progress.warm
        return "sweeps" if progress.warm else "warm-up"

    clock(checkpoint.CheckpointFile, "write", "checkpoints")
    for owner, method in ((Journal, "after_sweep"), (Journal, "after_batch"), (Run, "report")):
        clock(owner, method, "diagnostics")
    clock(loop, "advance", phase)
    clock(ModelTarget, "__call__", lambda *_: "gradients" if warm[0] else "early gradients")
    for draws in (10_000, 100_000):
        spent.clear()
        warm[0] = False
        with tempfile.TemporaryDirectory() as folder:
            seconds = run(draws=draws, checkpoint=Path(folder, "run.pt"))[0]
        print(
            f"{draws:,} draws in {seconds:.1f} s: warm-up {spent['warm-up'] / seconds:.0%}, "
            f"checkpoints {spent['checkpoints'] / seconds:.1%}, "
            f"diagnostics {spent['diagnostics'] / seconds:.1%}; "
            f"{1 - spent['gradients'] / spent['sweeps']:.0%} of a sweep is outside the gradient"
        )


def _victim(path, started):
    checkpoint.INTERVAL = checkpoint.IDLE_FACTOR = 0  # so that many kills land inside a save
    run(draws=KILLED_DRAWS, checkpoint=path, hooks=[lambda sweep: started.send(sweep.phase)])


def kills():
    """Kill a checkpointed run at 20 random moments, and compare its end with an unbroken run."""
    phases = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.pt")
        for _ in range(20):
            ours, theirs = PROCESSES.Pipe(duplex=False)
            victim = PROCESSES.Process(target=_victim, args=(path, theirs))
            victim.start()
            theirs.close()
            ours.recv()
            time.sleep(random.uniform(0, 1.2))
            victim.kill()
            victim.join()
            warm = torch.load(path, weights_only=True)["sampling"] is not None
            phases.append("sampling" if warm else "warm-up")
        resumed = run(draws=KILLED_DRAWS, checkpoint=path)[2].get_samples()["mean"]
    same = torch.equal(resumed, run(draws=KILLED_DRAWS)[2].get_samples()["mean"])
    error = (targets.ordering_shares(resumed) - 1 / 6).abs().max()
    print(f"Killed in {dict(Counter(phases))}; same draws: {same}; worst share off by {error:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, threads, streaming, shares, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
