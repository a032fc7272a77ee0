import shutil
from pathlib import Path

import pytest
import torch

from tests.fit.old_fits import fit

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release_0_3" / "changed_fits"


@pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
@pytest.mark.parametrize("kind", ["own_scale", "shared"])
def test_a_checkpoint_of_release_0_3_gives_its_draws_though_the_model_has_changed(kind, tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    for _ in range(2):  # The first resume may write the files again.
        posterior = fit(kind, tmp_path)
        torch.testing.assert_close(posterior.samples, torch.load(FIXTURES / "samples.pt")[kind])
        warned = any("own parameters" in warning for warning in posterior.report().warnings)
        assert warned == (kind == "own_scale")
