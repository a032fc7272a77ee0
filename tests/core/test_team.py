"""Two real gloo processes, on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import torch

from tests.running import assert_lopsided
from tests.warmup.test_anneal import LIMIT

# Each rank runs one of the scripts below, between these two parts.
JOIN = """
import datetime, os, sys, torch, torch.distributed as distributed
folder, rank, attempt = sys.argv[1], int(sys.argv[2]), sys.argv[3]
torch.set_num_threads(1)
distributed.init_process_group(
    "gloo", f"file://{folder}/{attempt}.meeting", datetime.timedelta(seconds=120), 2, rank
)
"""
LEAVE = """
distributed.barrier()
distributed.destroy_process_group()
"""

SCRIPT = """
from tests.running import lopsided, sample
from torch_bdl.run.stored import file as checkpoint
checkpoint.INTERVAL = checkpoint.IDLE_FACTOR = 0
if rank:  # as on a GPU, where a sum's order is not fixed
    add = torch.Tensor.index_add_
    torch.Tensor.index_add_ = lambda x, d, rows, terms: add(x, d, rows.flip(0), terms.flip(d))
group, sweeps = distributed.group.WORLD, []
def die(sweep):
    sweeps.append(sweep.index)
    if attempt == "dies" and rank == 1 and sweep.index == 30:
        os._exit(9)
start = {"x": torch.full((65,), 4.0 if rank else -4.0), "scale": torch.ones(65)}
files = {"checkpoint": f"{folder}/run.pt", "log_dir": f"{folder}/{attempt}.log"}
options = {"process_group": group, "initial_particles": start, "hooks": [die]}
kernel, samples = sample(lopsided, **options, **files)
try:
    sample(lopsided, process_group=group, args=[torch.tensor(float(rank))])
except ValueError as error:
    result = {"samples": samples, "sweeps": sweeps, "particles": kernel.particles}
    torch.save(result | {"refusal": str(error)}, f"{folder}/result{rank}.pt")
"""


ANNEALING = """
from benchmarks import targets
from tests.running import sample
from torch_bdl.warmup import anneal
from torch_bdl.warmup.numbers import WARMUP
options = {"process_group": distributed.group.WORLD, "seed": int(sys.argv[3]), "symmetry": False}
# Small posteriors keep the messages few, so each method has to be forced.
vars(WARMUP).update(poor_acceptance=1.1, first_population=256)
runs = [sample(targets.two_modes().model, 512, **options)]
vars(WARMUP).update(unseen_limit=-1.0)
anneal.is_due = anneal.is_rough = lambda *_: True
anneal._misses_a_peak = lambda *_: False
runs.append(sample(targets.winding(2).model, 256, **options))
torch.save([(x["x"], kernel.report()) for kernel, x in runs], f"{folder}/result{rank}.pt")
"""


AUTOMATIC = """
from tests.test_auto import auto
start = {"x": torch.tensor([-4.0, 4.0]).repeat(128), "scale": torch.ones(256)}
options = {"process_group": distributed.group.WORLD, "initial_particles": start}
runs = auto(**options), auto(max_seconds=1e5 if rank else 1e-3, **options)
results = [(mcmc.get_samples(), mcmc.kernel.report().warnings) for mcmc in runs]
torch.save(results, f"{folder}/result{rank}.pt")
"""


def launch(folder, attempt, script=SCRIPT):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", JOIN + script + LEAVE, str(folder), str(rank), attempt],
            cwd=Path(__file__).parents[2],
            env=os.environ | loopback,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        return [(rank.communicate(timeout=300)[1], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_ranks_from_different_modes_survive_a_death_and_end_at_the_right_weights(tmp_path):
    (message, code), (_, dead) = launch(tmp_path, "dies")
    assert dead == 9
    assert code != 0
    assert "lost contact with another rank" in message

    for message, code in launch(tmp_path, "resumes"):
        assert code == 0, message
    first, second = (torch.load(tmp_path / f"result{rank}.pt") for rank in range(2))
    assert first["sweeps"][0] == second["sweeps"][0] == 31
    assert first["particles"]["x"].shape == (130,)
    assert torch.equal(first["samples"]["x"], second["samples"]["x"])
    assert_lopsided(first["samples"])
    assert len(list((tmp_path / "resumes.log").iterdir())) == 1
    assert "different models or data" in second["refusal"]


def test_both_annealed_moves_run_on_two_ranks(tmp_path, seed):
    for message, code in launch(tmp_path, str(seed), ANNEALING):
        assert code == 0, message
    first, second = (torch.load(tmp_path / f"result{r}.pt", weights_only=False) for r in range(2))
    methods = "anneals each", "populations"
    for words, (x, report), (other, _) in zip(methods, first, second, strict=True):
        assert any(words in note for note in report.notes)
        assert abs(report.log_evidence) < LIMIT * report.log_evidence_error
        assert torch.equal(x, other)


def test_the_ranks_of_an_automatic_run_stop_together_and_by_the_first_ranks_clock(tmp_path):
    for message, code in launch(tmp_path, "", AUTOMATIC):
        assert code == 0, message
    first, second = (torch.load(tmp_path / f"result{rank}.pt") for rank in range(2))
    for (ours, warnings), (theirs, their_warnings) in zip(first, second, strict=True):
        assert torch.equal(ours["x"], theirs["x"])
        assert warnings == their_warnings
    assert_lopsided(first[0][0])
    assert "not yet draws" in second[1][1][0]
