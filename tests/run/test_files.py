"""A run survives what other programs do to its files, and finds them by any of their names."""

import os
import shutil
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

from tests.running import finish
from torch_bdl import BayesianNetwork, BirthDeathLangevin, fit_network, load_posterior
from torch_bdl.run.stored import disk
from torch_bdl.run.stored import file as checkpoint

BATCHES, PARTICLES = 6, 8


@pytest.fixture(autouse=True)
def save_at_every_sweep_and_never_wait(monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "IDLE_FACTOR", 0)
    monkeypatch.setattr(disk, "PAUSES", (0,) * len(disk.PAUSES))


def normal(y=None):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    if y is not None:
        pyro.sample("y", dist.Normal(x, 1.0).expand([3]).to_event(1), obs=torch.as_tensor(y))


def quick(midway=None, **options):
    """Return a kernel that calls `midway` after its fifth sweep."""
    hooks = [lambda sweep: sweep.index == 4 and midway()] if midway else []
    sizes = {"step_size": 0.1, "bandwidth": 0.3, "num_particles": PARTICLES}
    return BirthDeathLangevin.classic(normal, seed=0, hooks=hooks, **sizes, **options)


def draws(kernel, *args, **options):
    return finish(kernel, BATCHES * PARTICLES, 3, args, **options).get_samples()["x"]


def is_complete(path):
    return len(torch.load(path)["draws"]) == BATCHES


def refuse_renames(monkeypatch, times):
    replace, refusals = Path.replace, iter(range(times))

    def refusing(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(13, "The file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)


def fit(**options):
    x = torch.linspace(-1, 1, 60).unsqueeze(1)
    module = torch.nn.Linear(1, 1)
    return fit_network(module, (x, x + x.sin()), effort=0.02, disable_progbar=True, **options)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_log_folder_that_vanishes_costs_only_the_log(tmp_path):
    path, logs = tmp_path / "run.pt", tmp_path / "logs"
    kernel = quick(lambda: shutil.rmtree(logs), checkpoint=path, log_dir=logs)
    with pytest.warns(UserWarning, match="log_dir") as caught:
        assert torch.equal(draws(kernel), draws(quick()))
    assert len(caught) == 1
    assert is_complete(path)


def test_a_log_that_fails_on_closing_does_not_cost_the_last_save_or_the_lock(tmp_path, monkeypatch):
    def fail(writer):
        raise OSError("No space left on device")

    monkeypatch.setattr(SummaryWriter, "close", fail)
    path = tmp_path / "run.pt"
    lock = checkpoint.CheckpointFile(path)._lock
    with pytest.warns(UserWarning, match="log_dir.*No space"):
        draws(quick(checkpoint=path, log_dir=tmp_path))
    assert is_complete(path)
    assert not lock.is_locked


def test_a_later_chain_whose_log_cannot_start_does_not_lose_the_first(tmp_path, monkeypatch):
    (tmp_path / "chain1").touch()
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 1)  # so the chains take turns
    with pytest.warns(UserWarning, match="log_dir"):
        assert len(draws(quick(log_dir=tmp_path), num_chains=2)) == 2 * BATCHES * PARTICLES


@pytest.mark.parametrize("change", ["touch", "restore", "delete"])
def test_a_change_that_no_other_run_made_does_not_stop_the_saves(change, tmp_path):
    path = tmp_path / "run.pt"

    def meddle(kernel, params, stage, i):
        if not (tmp_path / "copy").exists():
            shutil.copy(path, tmp_path / "copy")
        if change == "touch":
            os.utime(path, (i, i))
        elif change == "restore":
            shutil.copy(tmp_path / "copy", path)
        else:
            path.unlink(missing_ok=True)

    draws(quick(checkpoint=path), hook_fn=meddle)
    assert is_complete(path)


@pytest.mark.parametrize("exists", [False, True])
def test_a_symbolic_link_is_followed_and_shares_its_files_lock(exists, tmp_path):
    link, real = tmp_path / "link.pt", tmp_path / "elsewhere" / "real.pt"
    link.symlink_to(real)
    if exists:
        finish(quick(checkpoint=real), 1, 3)
    lock, locked = checkpoint.CheckpointFile(real)._lock, []
    draws(quick(lambda: locked.append(lock.is_locked), checkpoint=link))
    assert link.is_symlink()
    assert is_complete(real)
    assert locked == [True]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    draws(quick(checkpoint="~/run.pt", log_dir="~/logs"))
    assert is_complete(tmp_path / "home" / "run.pt")
    assert any((tmp_path / "home" / "logs").iterdir())
    assert os.listdir() == ["home"]


def test_a_checkpoint_in_a_folder_named_tilde_still_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    finish(quick(checkpoint=tmp_path / "~" / "run.pt"), 1, 3)
    draws(quick(checkpoint="~/run.pt"))
    assert is_complete(tmp_path / "~" / "run.pt")


def test_relative_paths_stay_where_they_were_named(tmp_path, monkeypatch):
    (other := tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    draws(quick(lambda: os.chdir(other), checkpoint="run.pt", log_dir="logs"))
    assert is_complete(tmp_path / "run.pt")
    assert not any(other.iterdir())


@pytest.mark.filterwarnings("error:The checkpoint")
def test_a_rename_that_is_briefly_refused_goes_unnoticed(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, 3)
    draws(quick(checkpoint=tmp_path / "run.pt"))
    assert is_complete(tmp_path / "run.pt")


@pytest.mark.parametrize(("times", "recovers"), [(20, True), (10**6, False)])
def test_saves_that_fail_later_warn_and_keep_the_draws(times, recovers, tmp_path, monkeypatch):
    path = tmp_path / "run.pt"
    with pytest.warns(UserWarning, match="checkpoint.*cannot be written"):
        x = draws(quick(lambda: refuse_renames(monkeypatch, times), checkpoint=path))
    assert torch.equal(x, draws(quick()))
    assert is_complete(path) == recovers


def test_a_file_that_cannot_be_opened_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(path, mode):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(OSError, match="cannot be opened"):
        disk.load_whole(tmp_path / "run.pt", "The checkpoint")


def test_a_link_to_something_that_is_no_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        disk.save_whole({}, tmp_path / "link", "The posterior")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("kind", [torch.tensor, np.float32, list])
def test_a_state_describes_the_data_as_they_were_at_set_up(kind):
    values = [1.0, 2.0, 3.0]
    buffer, kernel = kind(values), quick()
    draws(kernel, buffer)
    buffer[0] = 9.0
    later = quick()
    later.load_state_dict(kernel.state_dict())
    with pytest.raises(ValueError, match="other data"):
        draws(later, buffer)
    assert len(draws(later, kind(values))) == BATCHES * PARTICLES


def test_so_does_a_networks_state():
    x, y, module = torch.randn(20, 1), torch.randn(20, 1), torch.nn.Linear(1, 1)
    kernels = [BirthDeathLangevin(BayesianNetwork(module), dynamics="mclmc") for _ in range(2)]
    for kernel in kernels:
        kernel.setup(5, x, y)
    before = kernels[0].state_dict()
    x.zero_()
    after = kernels[1].state_dict()
    assert after["fingerprint"] == before["fingerprint"]
    assert torch.equal(after["probe"], before["probe"])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_fit_outlives_its_log_folder_and_a_change_of_directory(tmp_path, monkeypatch):
    (other := tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)

    def meddle(sweep):
        if (logs := tmp_path / "logs").is_dir():
            shutil.rmtree(logs)
            logs.touch()
            os.chdir(other)
            refuse_renames(monkeypatch, 2)

    with pytest.warns(UserWarning, match="log_dir"):
        fit(checkpoint="fit.pt", log_dir="logs", hooks=[meddle])
    assert (tmp_path / "fit.sampling.pt").exists()
    assert not any(other.iterdir())


def test_a_posterior_is_saved_through_a_tilde_a_link_and_a_refused_rename(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "link.pt").symlink_to("real.pt")
    posterior = fit(checkpoint="~/fit.pt")
    refuse_renames(monkeypatch, 2)
    posterior.save("~/link.pt")
    loaded = load_posterior("~/real.pt", torch.nn.Linear(1, 1))
    assert torch.equal(loaded.samples["weight"], posterior.samples["weight"])
    assert (tmp_path / "fit.sampling.pt").exists()
