"""A narrow mode inside a wide one, with no barrier between the two."""

import pytest

from benchmarks import targets
from tests.running import assert_weights, sample
from torch_bdl.warmup import proposers

NESTED = {
    "spike and slab": targets.nested(10, (0.1, 1.0)),
    "half as wide in 50 dimensions": targets.nested(50, (0.5, 1.0)),
    "a core in a core": targets.nested(10, (0.01, 0.1, 1.0)),
    "two modes with a core each": targets.nested(10, (0.1, 1.0), centres=(-4.0, 4.0)),
}


@pytest.mark.parametrize("name", NESTED)
def test_a_core_is_found_and_weighed(name):
    assert_weights(NESTED[name], sample(NESTED[name].model)[1]["x"])


def test_control_without_the_search_it_is_missed(monkeypatch):
    monkeypatch.setattr(proposers, "PROBES", ())
    known = targets.nested(30, (0.1, 1.0))
    with pytest.raises(AssertionError):
        assert_weights(known, sample(known.model)[1]["x"])
