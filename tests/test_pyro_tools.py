import gc
import tracemalloc

import arviz
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.mcmc import api
from pyro.infer.mcmc.api import StreamingMCMC
from torch.distributions import biject_to, constraints

from tests.running import SIGMAS, assert_lopsided, finish, lopsided, share_tolerance
from torch_bdl import BirthDeathLangevin


@pytest.fixture(scope="module")
def mcmc():
    return finish(BirthDeathLangevin(lopsided, seed=0))


def test_summary_and_diagnostics(mcmc, capsys):
    mcmc.summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    diagnostics = mcmc.diagnostics()
    assert 0.5 < diagnostics["x"]["n_eff"] / mcmc.kernel.report().ess["x"] < 2
    assert diagnostics["warnings"] == {"chain 0": []}


def test_predictive(mcmc):
    assert Predictive(lopsided, mcmc.get_samples(20))()["y"].shape == (20,)


@pytest.mark.filterwarnings("ignore:Could not get vectorized trace")
@pytest.mark.skipif(not hasattr(arviz, "from_pyro"), reason="ArviZ 1 has no from_pyro")
def test_arviz_from_pyro(mcmc):
    data = arviz.from_pyro(mcmc)
    assert data.posterior["x"].shape == data.sample_stats["diverging"].shape == (1, 2560)


def test_hook_fn_sees_every_step_in_unconstrained_space():
    seen = []
    kernel = BirthDeathLangevin(lopsided)
    mcmc = finish(kernel, 300, 40, hook_fn=lambda k, params, stage, i: seen.append((stage, params)))
    assert [stage for stage, _ in seen] == ["Warmup"] * 40 + ["Sample"] * 300
    scales = torch.stack([params["scale"] for _, params in seen[40:]]).exp()
    assert torch.allclose(scales, mcmc.get_samples()["scale"])


def test_save_params_keeps_the_sites_named_in_any_order():
    assert list(finish(BirthDeathLangevin(lopsided), 5, save_params=["x"]).get_samples()) == ["x"]
    assert_lopsided(finish(BirthDeathLangevin(lopsided), save_params=["x", "scale"]).get_samples())


def test_initial_params_in_one_mode_do_not_hide_the_other():
    start = {"x": torch.tensor(4.0), "scale": torch.tensor(0.0)}
    assert_lopsided(finish(BirthDeathLangevin(lopsided), initial_params=start).get_samples())


@pytest.mark.parametrize("transformed", [False, True])
def test_potential_fn_with_and_without_transforms(transformed):
    def potential(params):
        z = params["z"]
        return -torch.logaddexp(-2 * (z + 3) ** 2, -2 * (z - 3) ** 2 + torch.tensor(3.0).log())

    transforms = {"z": biject_to(constraints.positive).inv} if transformed else None
    kernel = BirthDeathLangevin(potential_fn=potential)
    mcmc = finish(kernel, initial_params={"z": torch.tensor(3.0)}, transforms=transforms)
    z = mcmc.get_samples()["z"]
    low = (z.log() if transformed else z) < 0
    assert abs(low.double().mean() - 0.25) < share_tolerance(0.25, 2560)
    assert torch.equal(kernel.assign_modes({"z": z}), low.long())


@pytest.mark.parametrize("cores", [1, 8], ids=["in turn", "spawned"])
@pytest.mark.filterwarnings("ignore:num_chains=2")
def test_two_chains_differ_and_share_no_file(cores, tmp_path, monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: cores)
    files = {"log_dir": tmp_path / "log", "checkpoint": tmp_path / "run.pt"}
    kernel = BirthDeathLangevin(lopsided, seed=0, **files)
    mcmc = finish(kernel, 600, num_chains=2, mp_context="spawn")
    assert isinstance(mcmc.sampler, api._MultiSampler) == (cores > 1)
    chains = mcmc.get_samples(group_by_chain=True)
    assert (chains["x"][0] != chains["x"][1]).all()
    assert_lopsided(chains)
    assert sorted(path.name for path in tmp_path.glob("*.pt")) == ["run.chain0.pt", "run.chain1.pt"]
    assert sorted(path.parent.name for path in tmp_path.glob("log/*/*")) == ["chain0", "chain1"]

    monkeypatch.setattr(api.mp, "cpu_count", lambda: 1)
    resumed = MCMC(
        BirthDeathLangevin(lopsided, **files), 600, 500, num_chains=2, disable_progbar=True
    )
    resumed.run()
    assert torch.equal(resumed.get_samples(group_by_chain=True)["x"], chains["x"])


def test_streaming_gives_the_mean_and_holds_no_more_memory_as_it_goes():
    held = {}

    def measure(kernel, params, stage, i):
        if stage == "Sample" and i in (0, 2048, 8192):
            tracemalloc.start() if i == 0 else gc.collect()
            held[i] = tracemalloc.get_traced_memory()[0]

    kernel = BirthDeathLangevin(lopsided)
    mcmc = StreamingMCMC(kernel, 8200, 500, hook_fn=measure, disable_progbar=True)
    try:
        mcmc.run()
    finally:
        tracemalloc.stop()
    assert abs(mcmc.get_statistics()[0, "x"]["mean"] - 1.6) < SIGMAS * kernel.report().mcse["x"]
    assert held[8192] - held[2048] < 16 * (8192 - 2048)  # a tensor a draw would take 80 bytes
