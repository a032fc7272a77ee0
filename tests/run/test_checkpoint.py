import os
import signal
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import finish, lopsided, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.run.stored import file as checkpoint


def stop_at(index, error=KeyboardInterrupt):
    def hook(sweep):
        if sweep.index == index:
            raise error

    return hook


def through_a_file(state, directory):
    torch.save(state, directory / "state.pt")
    return torch.load(directory / "state.pt", weights_only=True)


@pytest.fixture(scope="module")
def unbroken():
    kernel, samples = sample(lopsided, 1000, seed=3)
    return samples["x"], str(kernel.report())


@pytest.mark.parametrize("first", [256, 300])
def test_a_run_split_by_a_save_and_a_load_gives_the_same_draws(first, unbroken, tmp_path):
    kernel, early = sample(lopsided, first, seed=3)
    later = BirthDeathLangevin(lopsided)
    later.load_state_dict(through_a_file(kernel.state_dict(), tmp_path))
    late = finish(later, 1000 - first, 0).get_samples()
    assert torch.equal(torch.cat([early["x"], late["x"]]), unbroken[0])
    assert str(later.report()) == unbroken[1]


def test_a_state_from_each_stage_of_warm_up_continues_exactly(unbroken, tmp_path):
    states = {}

    def keep(sweep):
        if sweep.index % 5 == 2:
            states.setdefault(sweep.phase, kernel.state_dict())

    kernel = BirthDeathLangevin(lopsided, seed=3, hooks=[keep])
    finish(kernel, 1)
    for phase in ("explore", "survey", "balance"):
        later = BirthDeathLangevin(lopsided)
        later.load_state_dict(through_a_file(states[phase], tmp_path))
        assert torch.equal(finish(later, 1000, 0).get_samples()["x"], unbroken[0])


def test_ctrl_c_saves_and_the_same_script_returns_all_the_draws(unbroken, tmp_path):
    path, sweeps = tmp_path / "new folder" / "run.pt", []
    for index in (10, 45, 60, 69):
        with pytest.raises(KeyboardInterrupt):
            sample(lopsided, 1000, seed=3, checkpoint=path, hooks=[sweeps.append, stop_at(index)])
    kernel, samples = sample(lopsided, 1000, seed=3, checkpoint=path, hooks=[sweeps.append])
    assert [sweep.index for sweep in sweeps] == list(range(len(sweeps)))
    assert torch.equal(samples["x"], unbroken[0])
    assert str(kernel.report()) == unbroken[1]


def test_a_finished_checkpoint_can_be_extended(unbroken, tmp_path):
    sample(lopsided, 300, seed=3, checkpoint=tmp_path / "run.pt")
    assert torch.equal(sample(lopsided, 1000, checkpoint=tmp_path / "run.pt")[1]["x"], unbroken[0])


def test_classic_resumes_exactly(tmp_path):
    def classic(**options):
        kernel = BirthDeathLangevin.classic(
            lopsided, step_size=0.02, bandwidth=0.3, seed=0, **options
        )
        return finish(kernel, 600, 30).get_samples()["x"]

    with pytest.raises(KeyboardInterrupt):
        classic(checkpoint=tmp_path / "run.pt", hooks=[stop_at(12)])
    assert torch.equal(classic(checkpoint=tmp_path / "run.pt"), classic())


SCRIPT = """
import os, sys, torch
from tests.running import finish, lopsided
from torch_bdl import BirthDeathLangevin
from torch_bdl.run.stored import file as checkpoint
checkpoint.INTERVAL = {interval}
def die(kernel, params, stage, i):
    if stage == "Sample" and i == 600:
        os.kill(os.getpid(), {signal})
torch.set_num_threads(1)
finish(BirthDeathLangevin(lopsided, seed=3, checkpoint=sys.argv[1]), 1000, hook_fn=die)
"""


@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_process_resumes(kill, unbroken, tmp_path):
    script = SCRIPT.format(interval=0 if kill == signal.SIGKILL else 1000, signal=int(kill))
    command = [sys.executable, "-c", script, str(tmp_path / "run.pt")]
    died = subprocess.run(
        command,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert died.returncode == -kill, died.stderr
    if kill == signal.SIGINT:  # it landed in Pyro's code, and still all was saved
        assert len(torch.load(tmp_path / "run.pt")["draws"]) == 3
    assert torch.equal(sample(lopsided, 1000, checkpoint=tmp_path / "run.pt")[1]["x"], unbroken[0])


def test_a_failed_save_leaves_the_last_one_whole(tmp_path, monkeypatch):
    path = tmp_path / "run.pt"
    sample(lopsided, 10, checkpoint=path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"checkpoint.*No space"):
        sample(lopsided, 1000, checkpoint=path)
    assert path.read_bytes() == before


def test_an_abandoned_run_does_not_overwrite_a_later_one(tmp_path):
    def fail(kernel, params, stage, i):
        raise KeyError

    path = tmp_path / "run.pt"
    abandoned = BirthDeathLangevin(lopsided, checkpoint=path)
    with pytest.raises(KeyError):
        finish(abandoned, hook_fn=fail)
    sample(lopsided, 300, checkpoint=path)
    before = path.read_bytes()
    abandoned._run.close()  # as at the interpreter's exit
    assert path.read_bytes() == before


def other_prior(shift=0.0):
    lopsided(shift)
    pyro.factor("tilt", dist.Normal(0.0, 1.0).log_prob(torch.tensor(1.0)))


def rewritten(path, **changes):
    torch.save(torch.load(path) | changes, path)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.find(b"fingerprint") + 30] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "options", "reason"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), {}, "cut short"),
        (lambda path: path.write_bytes(b""), {}, "cut short"),
        (flip_a_byte, {}, "damaged"),
        (lambda path: torch.save({"weight": torch.ones(3)}, path), {}, "not a whole state"),
        (lambda path: rewritten(path, version=checkpoint.VERSION + 1), {}, "newer"),
        (lambda path: rewritten(path, sampling={"unheard": 1}), {}, "damaged"),
        (None, {"model": other_prior}, "another model"),
        (None, {"args": [torch.tensor(0.001)]}, "other data"),
        (None, {"num_particles": 10}, "particles=256"),
        (None, {"dynamics": "mala"}, "dynamics='kinetic'"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_untouched(spoil, options, reason, tmp_path):
    path = tmp_path / "run.pt"
    sample(lopsided, 1, 2, checkpoint=path)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint.*{reason}"):
        sample(**{"model": lopsided, "checkpoint": path} | options)
    assert path.read_bytes() == before


def test_load_state_dict_refuses_what_is_no_state():
    with pytest.raises(ValueError, match=r"checkpoint.*not a whole state"):
        BirthDeathLangevin(lopsided).load_state_dict({"version": 1})


def test_a_change_of_prior_that_only_shows_at_the_posterior_is_noticed(tmp_path):
    def run(centre):
        def model(y):
            pyro.sample("x", dist.Normal(centre, 1.0))
            level = pyro.sample("level", dist.Normal(0.0, 1000.0))
            pyro.sample("y", dist.Normal(level, 1.0).expand([100]).to_event(1), obs=y)

        return sample(
            model, 256, args=[1000 + torch.linspace(-1, 1, 100)], checkpoint=tmp_path / "run.pt"
        )

    first = run(0.0)[1]["x"]
    with pytest.raises(ValueError, match="another model"):
        run(3.0)
    assert torch.equal(run(0.0)[1]["x"], first)


def test_a_second_run_on_one_checkpoint_is_refused_and_the_first_goes_on(unbroken, tmp_path):
    path, refusals = tmp_path / "run.pt", []

    def intrude(sweep):
        if sweep.index == 5:
            command = [sys.executable, "-c", SCRIPT.format(interval=0, signal=0), str(path)]
            refusals.append(
                subprocess.run(
                    command, cwd=Path(__file__).parents[2], capture_output=True, text=True
                ).stderr
            )

    samples = sample(lopsided, 1000, seed=3, checkpoint=path, hooks=[intrude])[1]
    assert "in use by another run" in refusals[0]
    assert torch.equal(samples["x"], unbroken[0])


def test_a_run_whose_file_another_has_taken_over_stops(tmp_path, monkeypatch):
    path = tmp_path / "run.pt"
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "IDLE_FACTOR", 0)
    written = []

    def take_over(sweep):
        (kernel := BirthDeathLangevin(lopsided, checkpoint=path)).setup(500)
        kernel._close()
        written.append(path.read_bytes())

    with pytest.raises(ValueError, match="written by another run"):
        sample(lopsided, checkpoint=path, hooks=[take_over])
    assert path.read_bytes() == written[0]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named_and_loses_nothing(tmp_path):
    path = tmp_path / "run.pt"
    sample(lopsided, 5000, checkpoint=path)
    before = path.read_bytes()
    (tmp_path / "run.pt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"checkpoint.*No space"):
        sample(lopsided, 9000, checkpoint=path)
    assert path.read_bytes() == before
