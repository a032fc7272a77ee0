"""Runs that are spoilt on purpose must say so."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from benchmarks import targets
from tests.running import SIGMAS, finish, lopsided, model_target, sample
from torch_bdl import BirthDeathLangevin, SamplingWarning
from torch_bdl.core.evidence import Bridge, ImportanceWeights
from torch_bdl.report.checks import Facts, collapsed, find_warnings
from torch_bdl.report.estimates import Estimates
from torch_bdl.sampler.progress import Tally
from torch_bdl.sampler.stage import Findings
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup.proposers.hops import LEFT_OUT


def warnings_of(*args, **options):
    return " ".join(sample(*args, **options)[0].report().warnings)


def mostly_light():
    return {"x": torch.where(torch.arange(256) < 243, -4.0, 4.0), "scale": torch.ones(256)}


def estimates(**changes):
    """Of x, V and two modes' weights, from independent draws unless changed."""
    fields = {"mean": 0.5, "sd": 1.0, "time": 1.0, "least_time": 1.0, "r_hat": 1.0, "drift": 0.0}
    fields |= {"tail_time": 1.0, "least_tail_time": 1.0}
    return Estimates(**{k: torch.tensor(v).expand(4) for k, v in (fields | changes).items()})


def one_heavy_offspring(share, count):
    weights = torch.tensor([share] + [(1 - share) / (count - 1)] * (count - 1))
    return ImportanceWeights.of(weights.log(), None)


def heavy_offspring_that_no_particle_matches(share):
    """100 of 30,000 offspring hold `share` of the weight, each too little to be an outlier."""
    logs = torch.zeros(30_000)
    logs[:100] = math.log(share / (1 - share) * 299)
    bridge = Bridge.of(logs.view(-1, 250), torch.zeros(120, 250), None)
    return {"importance": ImportanceWeights.of(logs, None), "bridge": bridge}


HEALTHY = Facts(
    tuning=Tuning("kinetic", "metropolis", torch.ones(2)),
    findings=Findings(),
    budget=500,
    draws=800,
    length=100,
    estimates=estimates(),
    values=1,
    name=str,
    tally=Tally(moves=1000, offers=1000, births=800),
    importance=None,
    imbalance=0.0,
    imprecision=0.0,
    runaway=[],
    outputs=None,
)
# The words of a warning, the facts as a function of one number, a harmless number and a bad one.
FAULTS = [
    ("moved by +0.25", lambda v: {"estimates": estimates(drift=[0, v, 0, 0])}, 0.15, 0.25),
    ("moved by -0.25", lambda v: {"estimates": estimates(drift=[0, v, 0, 0])}, -0.15, -0.25),
    ("still drifting", lambda v: {"estimates": estimates(drift=[0, 0, v, -v])}, 0.008, 0.012),
    ("probably missed", lambda v: {"findings": Findings(unseen=v)}, 0.008, 0.012),
    ("landed on mass", lambda v: {"importance": one_heavy_offspring(v, 2000)}, 0.08, 0.12),
    ("landed on mass", lambda v: {"importance": one_heavy_offspring(v, 30_000)}, 0.015, 0.025),
    ("landed on mass", heavy_offspring_that_no_particle_matches, 0.05, 0.12),
    ("far higher density", lambda v: {"stuck": v}, 0, 1),
    ("R-hat is 1.06", lambda v: {"estimates": estimates(r_hat=v, least_time=1.1)}, 1.04, 1.06),
    ("ESS is low: 364", lambda v: {"estimates": estimates(time=v)}, 1.8, 2.2),
    ("364 for the tails", lambda v: {"estimates": estimates(tail_time=v)}, 1.8, 2.2),
    ("chains disagree", lambda v: {"outputs": estimates(r_hat=v)}, 1.15, 1.25),
    ("predictions is low: 400", lambda v: {"outputs": estimates(time=v, least_time=v)}, 1.5, 2.0),
    ("1.2% of the local moves were", lambda v: {"tally": Tally(moves=1000, divergent=v)}, 8, 12),
    ("6.0% of the local moves met", lambda v: {"tally": Tally(moves=1000, non_finite=v)}, 40, 60),
    (
        "8.0% of the local moves met",
        lambda v: {"tally": Tally(moves=1000, non_finite=200), "at_edges": v},
        0.8,
        0.6,
    ),
    ("only good to about 0.6", lambda v: {"imprecision": v}, 0.4, 0.6),
    ("too far apart", lambda v: {"tally": Tally(offers=1000, isolated=v)}, 400, 600),
    ("far from the posterior", lambda v: {"imbalance": v}, 0.6, 0.8),
]


@pytest.mark.parametrize(("words", "change", "harmless", "bad"), FAULTS, ids=[f[0] for f in FAULTS])
def test_each_check_warns_just_past_its_limit_and_not_before(words, change, harmless, bad):
    assert find_warnings(HEALTHY._replace(**change(harmless))) == []
    (message,) = find_warnings(HEALTHY._replace(**change(bad)))
    assert words in message


def test_a_spike_is_not_blamed_on_a_mixture_that_the_model_may_not_have():
    (spike,) = find_warnings(HEALTHY._replace(findings=Findings(spiked=True)))
    for message in (spike, *collapsed(["slope"]), LEFT_OUT):
        assert "lower bound" in message
        assert "mixture" not in message


def test_healthy_runs_seldom_warn():
    # Each warns by chance about once in 200.
    assert sum(bool(warnings_of(lopsided)) for _ in range(4)) <= 1


def test_each_of_the_reports_warnings_is_issued_once():
    kernel = BirthDeathLangevin(lopsided)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        MCMC(kernel, 100, 4, disable_progbar=True).run()
        kernel.report()
    messages = [str(w.message) for w in issued if w.category is SamplingWarning]
    assert messages == kernel.report().warnings
    assert "warm-up was too short" in messages[0]
    assert "warmup_steps" in messages[0]
    assert "ESS is low" in messages[-1]


def test_without_birth_death_the_weights_stay_as_they_began_and_the_run_says_so():
    kernel, samples = sample(lopsided, initial_particles=mostly_light(), birth_death=None)
    message = " ".join(kernel.report().warnings)
    assert (samples["x"] < 0).double().mean() > 0.9
    assert kernel.report().births == 0
    for part in ("Birth-death is off", "R-hat is", "n_eff of Pyro's summary() overstates"):
        assert part in message
    # No particle changes its mode, so all its draws together are worth one.
    shares = (samples["x"] < 0).double().view(-1, 256).mean(0)
    for mode in kernel.report().modes:
        assert mode.weight_error == pytest.approx(float(shares.std()) / math.sqrt(256), rel=0.05)


def test_weights_that_are_still_drifting():
    start = {
        "x": mostly_light()["x"] + 0.5 * torch.randn(256),
        "scale": (torch.randn(256) / 2).exp(),
    }
    kernel = BirthDeathLangevin.classic(
        lopsided, step_size=0.02, bandwidth=0.3, initial_particles=start
    )
    with pytest.warns(SamplingWarning) as issued:
        MCMC(kernel, 256 * 150, 0, disable_progbar=True).run()
    assert any("still drifting" in str(warning.message) for warning in issued)


def test_more_modes_than_the_explorers_can_reach():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 20.0).to_event(1))
        # Sheared, or each coordinate would be weighed by itself.
        pyro.factor("lattice", 8 * (x + 0.4 * x.roll(1)).cos().sum())

    assert "Modes were probably missed" in warnings_of(model, 256)


def test_a_spike_of_unbounded_density_is_left_out_and_reported():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        log_sd = pyro.sample("log_sd", dist.Normal(0.0, 1.0).mask(False))
        ties = 40 * dist.Normal(mean, log_sd.exp()).log_prob(torch.tensor(8.0))
        regular = dist.Normal(0.0, 1.0).log_prob(torch.stack([mean, log_sd])).sum()
        pyro.factor("either", torch.logaddexp(ties, regular))

    start = {"mean": torch.randn(256), "log_sd": torch.randn(256)}
    start["mean"][0], start["log_sd"][0] = 8.001, -5.0
    kernel, samples = sample(model, initial_particles=start)
    assert "seems to be unbounded" in " ".join(kernel.report().warnings)
    assert (samples["log_sd"] < -5).double().mean() < 0.01
    assert abs(samples["log_sd"].median()) < SIGMAS * math.sqrt(math.pi / 2560)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_spike_with_a_floor_that_is_all_there_is_gets_a_warning(dtype):
    def model():
        one = torch.ones((), dtype=dtype)
        mean, sd = (
            pyro.sample("mean", dist.Normal(0, one)),
            pyro.sample("sd", dist.LogNormal(0, one)),
        )
        pyro.sample("y", dist.Normal(mean, sd).expand([30]).to_event(1), obs=one.expand(30))

    assert "['mean'] differ by no more than rounding" in warnings_of(
        model, 256, 200, num_particles=32
    )


def flat(name, support=dist.constraints.real):
    return pyro.sample(name, dist.ImproperUniform(support, (), ()))


IMPROPER = {
    "unused": lambda: flat("a") + pyro.sample("known", dist.Normal(0.0, 1.0)),
    "only_the_sum_is_seen": lambda: pyro.factor("y", -((flat("a") + flat("b") - 1) ** 2)),
    "separated_classes": lambda: pyro.factor("y", torch.nn.functional.logsigmoid(flat("a"))),
    "a_scale": lambda: pyro.factor("y", -flat("a", dist.constraints.positive).log1p() / 2),
}


@pytest.mark.parametrize("kind", IMPROPER)
def test_an_improper_posterior_is_called_so(kind, tmp_path):
    report = sample(IMPROPER[kind], 512, log_dir=tmp_path)[0].report()
    assert "seems to be improper: the draws of ['a'" in report.warnings[0]
    assert "known" not in report.warnings[0]
    assert "improper" in str(report)


def test_a_vast_but_proper_posterior_is_not_called_improper():
    kernel, samples = sample(lambda: pyro.sample("mass", dist.Normal(6e15, 1e15)), 512)
    assert "improper" not in " ".join(kernel.report().warnings)
    z = samples["mass"] / 1e15 - 6
    assert abs(z.mean()) < SIGMAS * math.sqrt(2 / 512)
    assert abs(z.std() - 1) < SIGMAS * math.sqrt(1 / 512)


def test_slow_mixing_with_an_ess_in_the_thousands_is_a_note(set_number):
    set_number("most_thinning", 1)
    model = lambda: pyro.sample("x", dist.Normal(0.0, 1.0))  # noqa: E731
    kernel, samples = sample(model, 12_800, dynamics="mala", step_size=0.4, birth_death=None)
    report, x = kernel.report(), samples["x"].view(50, 256)
    assert 1000 < report.ess["x"] < 6400
    # The particles are independent, so the spread of their means gives the error.
    error = float(x.mean(0).std()) / math.sqrt(256)
    assert report.mcse["x"] == pytest.approx(error, rel=SIGMAS / math.sqrt(2 * 255))
    assert report.ess["x"] == pytest.approx(float(x.var() / report.mcse["x"] ** 2), rel=1e-3)
    assert not any("ESS" in warning or "R-hat" in warning for warning in report.warnings)
    assert any("overstates" in note for note in report.notes)


def test_a_batched_potential_that_is_wrong_only_at_the_draws():
    def spoil(sweep):
        program = kernel._run.target.gradient.rows.running
        if sweep.phase == "sample" and not spoilt:
            spoilt.append(program.run)
            program.run = lambda x: tuple(part / 100 for part in spoilt[0](x))

    spoilt = []
    kernel = BirthDeathLangevin(lopsided, hooks=[spoil])
    finish(kernel, 256)
    assert "potential is only good to" in " ".join(kernel.report().warnings)


def test_many_divergent_moves():
    assert "were divergent" in warnings_of(lopsided, step_size=10.0)


def test_many_non_finite_moves():
    def model():
        pyro.factor("nan", 0 * pyro.sample("x", dist.Normal(0.0, 1.0)).sqrt())

    assert "non-finite" in warnings_of(model)


def test_a_centred_funnel_is_right_or_warned():
    known = targets.funnel()
    kernel, samples = sample(known.model, 5120)
    right = all(error <= limit for error, limit in targets.errors(known, samples["x"]).values())
    assert right or kernel.report().warnings


def test_a_correlation_matrix_has_not_collapsed_for_its_diagonal_of_ones():
    target = model_target(lambda: pyro.sample("matrix", dist.LKJ(4, 2.0)))
    assert target.collapsed_sites(torch.randn(256, target.dim)) == []
