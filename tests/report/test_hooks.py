import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.running import finish, lopsided, sample
from torch_bdl import BirthDeathLangevin


def events(directory):
    return EventAccumulator(str(directory), {"scalars": 0}).Reload()


def test_the_event_files_births_and_deaths_add_up_to_the_report(tmp_path):
    sweeps = []
    report = sample(lopsided, log_dir=tmp_path, hooks=[sweeps.append])[0].report()
    log = events(tmp_path)
    assert sum(point.value for point in log.Scalars("birth_death/births")) == report.births > 0
    assert sum(point.value for point in log.Scalars("birth_death/deaths")) == report.deaths
    for tag in ("birth_death/acceptance", "local/acceptance", "local/step_size", "potential/mean"):
        assert [point.step for point in log.Scalars(tag)] == list(range(len(sweeps)))
    assert log.Scalars("modes/count")[-1].value == 2
    assert sorted(log.Tags()["histograms"]) == ["sites/scale", "sites/x"]


def test_the_file_is_flushed_when_an_exception_ends_the_run_outside_the_kernel(tmp_path):
    def fail(kernel, params, stage, i):
        if i == 6:
            raise KeyError

    with pytest.raises(KeyError):
        finish(BirthDeathLangevin(lopsided, log_dir=tmp_path), hook_fn=fail)
    assert len(events(tmp_path).Scalars("potential/mean")) == 7


def test_a_log_dir_that_is_a_file_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="log_dir"):
        sample(lopsided, log_dir=tmp_path / "file")
