"""A standard deviation of one row is NaN, with a warning from torch that users cannot act on."""

import pytest
import torch

from torch_bdl.fit import same_module
from torch_bdl.fit.judge import is_clear
from torch_bdl.symmetry.cell import Relabelling
from torch_bdl.symmetry.detect.permutations import moves_basin

pytestmark = pytest.mark.filterwarnings("error:.*degrees of freedom")


def test_a_basin_with_one_member_is_no_evidence_of_a_symmetry():
    swap = Relabelling(torch.tensor([[1, 0]]), torch.ones(1, 2))
    cloud = torch.tensor([[0.0, 5.0], [0.1, 5.1]])
    assert moves_basin(swap, cloud).tolist() == [True]
    assert moves_basin(swap, cloud[:1]).tolist() == [False]


def test_a_gain_on_one_row_is_not_clear():
    assert not is_clear(torch.tensor([5.0]), 0.0, 2.0)


def test_a_module_is_recognised_by_a_single_output(monkeypatch):
    monkeypatch.setattr(same_module, "_outputs", lambda module, _, inputs: module(inputs))
    one = torch.ones(1, 1)
    check = same_module.ModuleCheck(one, one, torch.tensor(True))
    assert same_module.passes(torch.nn.Identity(), {}, check)
    assert not same_module.passes(torch.nn.Tanh(), {}, check)
