"""What is listed here has been released. Add to it, but never change or remove."""

import dataclasses
import inspect
import warnings
from pathlib import Path

import pytest
import torch

import torch_bdl
from tests.running import lopsided, sample
from torch_bdl import BayesianNetwork, BirthDeathLangevin, Posterior, Report, pde, plots

SIGNATURES = {
    BirthDeathLangevin: "(model=None, *, potential_fn=None, num_particles=None, step_size=None, "
    "bandwidth=None, dynamics='kinetic', birth_death='metropolis', boundaries='transform', "
    "initial_particles=None, explore=None, log_dir=None, hooks=(), jit_compile=False, "
    "checkpoint=None, process_group=None, seed=None, symmetry=True, init_strategy=None, "
    "target_accept_prob=None, max_plate_nesting=None, transforms=None, max_tree_depth=None, "
    "adapt_step_size=None, adapt_mass_matrix=None, full_mass=None, use_multinomial_sampling=None, "
    "jit_options=None, ignore_jit_warnings=None)",
    BirthDeathLangevin.classic: "(model=None, *, step_size=None, bandwidth=None, dynamics='ula', "
    "birth_death='clock', **options)",
    torch_bdl.AutoMCMC: "(kernel, ess=1000, max_seconds=None, disable_progbar=False)",
    BirthDeathLangevin.report: "(self)",
    BirthDeathLangevin.assign_modes: "(self, samples)",
    BirthDeathLangevin.relabel: "(self, samples)",
    plots.components: "(kernel, samples, *, ax=None)",
    BirthDeathLangevin.state_dict: "(self)",
    BirthDeathLangevin.load_state_dict: "(self, state)",
    BayesianNetwork: "(module, likelihood='gaussian', prior_scale=1.0, batch_size=None, "
    "temperature=1.0)",
    torch_bdl.fit_network: "(module, data, likelihood='gaussian', *, validation=None, effort=1.0, "
    "max_seconds=None, "
    "trained=None, rescale_targets=None, target=None, channel_axis=None, probabilities=None, "
    "train_mode=None, class_weights=None, row_weights=None, "
    "validation_weights=None, missing_targets=False, **kernel_options)",
    torch_bdl.load_posterior: "(path, module, likelihood=None)",
    Posterior.predict: "(self, x)",
    Posterior.outputs: "(self, x)",
    Posterior.sample: "(self, x, count)",
    Posterior.uncertainty: "(self, x)",
    Posterior.save: "(self, path)",
    Posterior.from_weights: "(module, state_dicts, validation, likelihood='gaussian')",
    Posterior.thin: "(self, draws)",
    Posterior.evaluate: "(self, data)",
    Posterior.to: "(self, device)",
    Posterior.as_module: "(self)",
    plots.reliability: "(predictive, y, *, ax=None)",
    BayesianNetwork.predict: "(self, samples, x)",
    torch_bdl.sample_discrete: "(model, samples, /, *args, **kwargs)",
    torch_bdl.to_arviz: "(mcmc, *, log_likelihood=False, posterior_predictive=False)",
    plots.pairs: "(kernel, samples, sites=None, *, ax=None)",
    plots.mode_weights: "(kernel, *, ax=None)",
    plots.births_and_deaths: "(kernel, *, ax=None)",
    pde.solve: "(potential, initial_density, interval, *, duration, diffusion=True, "
    "birth_death=True, step_size=0.005, num_points=500)",
}
NAMES = {
    torch_bdl: "AutoMCMC BayesianNetwork BirthDeathLangevin Posterior Report SamplingWarning "
    "fit_network load_posterior sample_discrete to_arviz",
    plots: "births_and_deaths components mode_weights pairs reliability",
    pde: "Solution solve",
}


def public(names):
    return " ".join(sorted(name for name in names if not name.startswith("_")))


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_these_names_are_exported_each_with_an_example(module):
    assert public(module.__all__) == NAMES[module]
    assert [name for name in module.__all__ if ">>>" not in getattr(module, name).__doc__] == []


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_the_arguments_are_as_released(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[function]


def test_the_citation_has_the_packages_version():
    citation = Path(__file__).parents[1] / "CITATION.cff"
    assert f"\nversion: {torch_bdl.__version__}\n" in citation.read_text()


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_the_reference_lists_every_public_name(module):
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert [name for name in module.__all__ if f"::: {module.__name__}.{name}\n" not in page] == []


def test_results_have_the_fields_released():
    sweeps = []
    kernel, _ = sample(lopsided, 1, 1, hooks=[sweeps.append])
    assert public(field.name for field in dataclasses.fields(Report)) == (
        "backend births deaths divergences ess gradients log_evidence log_evidence_error mcse "
        "modes non_finite notes r_hat seconds solutions symmetries tail_ess warnings"
    )
    assert public(dir(kernel.report().modes[0])) == "mean weight weight_error"
    assert public(dir(kernel.report().solutions[0])) == "copies mean weight weight_error"
    assert public(dir(sweeps[0])) == (
        "birth_death_acceptance births deaths gradients index local_acceptance modes particles "
        "phase step_size"
    )
    x = torch.randn(40, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = torch_bdl.fit_network(torch.nn.Linear(1, 1), (x, x), effort=0.01)
    assert public(dir(fitted)) == (
        "as_module evaluate from_weights outputs predict report sample samples save thin to "
        "uncertainty"
    )
    assert public(dir(fitted.report())) == "held_out notes warnings"
    assert fitted.uncertainty(x)._fields == ("total", "aleatoric", "epistemic")
    solution = public(field.name for field in dataclasses.fields(pde.Solution))
    assert solution == "densities grid kl target times"
