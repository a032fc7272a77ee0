"""The scorecard tells a regression from the scatter between seeds."""

from benchmarks.scorecard.compare import Result, regressions


def test_only_a_clearly_worse_result_is_a_regression():
    before = Result("false alarm", 100_000, "machine code", 3000)
    for change in ({"verdict": "ok"}, {"gradients": 200_000}, {"gradients": 10}, {"ess": 1500}):
        assert not regressions(before._replace(**change), before)
    for change in ({"verdict": "silent"}, {"backend": "torch"}, {"gradients": 10**6}, {"ess": 300}):
        assert len(regressions(before._replace(**change), before)) == 1
    assert regressions(Result("slow"), before) == ["slow, was false alarm"]
    assert not regressions(before, Result("slow"))
    assert regressions(before, None) == ["false alarm, was ok"]
