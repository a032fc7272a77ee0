"""Make the report of a run from its journal."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torch import Tensor

from torch_bdl.core.evidence import best_estimate
from torch_bdl.core.values import by_site
from torch_bdl.report.checks import (
    MAX_UNSEEN,
    Facts,
    convergence,
    find_warnings,
    remarks,
    stuck_particles,
)
from torch_bdl.report.estimates import Estimates, estimate
from torch_bdl.report.journal import Journal
from torch_bdl.report.ledger import Ledger
from torch_bdl.report.report import Mode, Report, Solution
from torch_bdl.report.solutions import Listing
from torch_bdl.report.tables import entry_name
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.progress import Progress
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.base import Symmetry

EXACT_DYNAMICS = (None, "kinetic", "mala")


def write_report(
    journal: Journal,
    progress: Progress,
    draws: int,
    symmetry: Symmetry,
    normalised: bool,
    runaway: list[str],
    at_edges: float = 0.0,
) -> Report:
    """Build the report of a run that has returned `draws` draws. See `Facts` for the rest."""
    total, stage, shapes = progress.total, progress.stage, symmetry.base.shapes
    report = Report(
        births=total.births + total.redrawn,
        deaths=total.births + total.redrawn,
        gradients=total.gradients,
        non_finite=total.non_finite + total.non_finite_offspring,
        divergences=journal.tally.divergent,
        _births=journal.births,
        _warm_sweeps=journal.warm_sweeps,
    )
    if journal.ledger is None or not isinstance(stage, Sampling):
        return report

    values = sum(shape.numel() for shape in shapes.values())
    ranking, listed = journal.ranking().tolist(), journal.ledger.ranking().tolist()
    symmetric, near = journal.canonical is not None, symmetry.approximate

    def sites(features: Tensor) -> dict[str, Tensor]:
        return by_site(features[:values].to(symmetry.base.dtype), shapes)

    def mixing(estimates: Estimates) -> tuple[dict[str, Tensor], ...]:
        ess = draws / estimates.time
        mcse, tail_ess = estimates.sd / ess.sqrt(), draws / estimates.tail_time
        return sites(ess), sites(estimates.r_hat), sites(mcse), sites(tail_ess)

    def name(feature: int, relabelled: bool = symmetric) -> str:
        if feature < values:
            return entry_name(shapes, feature) + " after relabelling" * relabelled
        noun, order = ("solution", ranking) if relabelled else ("mode", listed)
        return f"the weight of {noun} {order.index(feature - values - 1)}"

    # Random relabelling makes any chain seem to mix well, so check the draws in one labelling.
    ledger = journal.canonical or journal.ledger
    groups = None if stage.groups is None else stage.groups.population.groups
    estimates = estimate(ledger, groups)
    drawn = estimate(journal.ledger, groups) if symmetric else estimates
    ess, r_hat, mcse, tail_ess = mixing(drawn)
    solutions = [
        Solution(weight, error, symmetry.copies, sites(mean), sites(sd))
        for weight, error, mean, sd in _mode_summaries(ledger, estimates, draws)
    ]
    evidence = _evidence(journal, stage, symmetry) if normalised else ()
    # Check the clock move over the whole run, because Algorithm 1 may do all its sweeps in warm-up.
    tally = total if stage.tuning.birth_death == "clock" else journal.tally
    facts = Facts(
        stage.tuning,
        stage.findings,
        progress.budget,
        draws,
        ledger.length,
        estimates,
        values,
        name,
        tally,
        journal.importance,
        0.0 if journal.imbalance is None else float(journal.imbalance),
        journal.imprecision,
        runaway,
        None if journal.outputs is None else estimate(journal.outputs, groups),
        at_edges,
        journal.bridge,
        stuck_particles(ledger),
        evidence,
    )
    found = _counted(len(solutions), "mode")
    if symmetry.copies > 1:
        found = (
            f"{_counted(len(solutions), 'solution')} × {_counted(symmetry.copies, 'relabelling')}"
        )
    of_labels = facts._replace(estimates=drawn, name=partial(name, relabelled=False))
    warnings, converged = find_warnings(facts), convergence(facts)
    if symmetric:
        converged &= convergence(of_labels)
    if near:  # Each copy's weight is estimated from the draws, so the labels must mix too.
        summaries = _mode_summaries(journal.ledger, drawn, draws)
        modes = [Mode(weight, error, sites(mean)) for weight, error, mean, _ in summaries]
        curve = _weight_curve(journal.ledger, 1)
        warnings = warnings or find_warnings(of_labels)
    else:
        listing = Listing(symmetry, len(solutions))
        modes, curve = listing.modes(solutions), _weight_curve(ledger, listing.copies)
    return replace(
        report,
        modes=modes,
        solutions=solutions,
        symmetries=symmetry.descriptions,
        ess=ess,
        r_hat=r_hat,
        mcse=mcse,
        tail_ess=tail_ess,
        _convergence=converged,
        log_evidence=evidence[0] if evidence else None,
        log_evidence_error=evidence[1] if evidence else None,
        warnings=warnings,
        notes=[
            *stage.findings.notes,
            *_frame_notes(progress.frame),
            *remarks(facts),
            *_notes(stage.tuning, normalised, bool(evidence), journal.outputs is not None),
        ],
        _heading=f"{draws:,} draws from {stage.ensemble.size:,} particles: "
        + (f"{found}." if stage.findings.partition else "modes were not told apart."),
        _weights=curve,
        _relabelled=mixing(estimates) if symmetric else (),
        _components=[table.tolist() for table in symmetry.components if table.numel()],
        _unequal_copies=near,
        _told_apart=stage.findings.partition is not None,
        _lower_bound=stage.findings.unseen > MAX_UNSEEN,
    )


def _mode_summaries(
    ledger: Ledger, estimates: Estimates, draws: int
) -> Iterator[tuple[float, float, Tensor, Tensor]]:
    """Yield each mode's weight, its error, and the mean and sd of its draws, heaviest first."""
    errors, first = estimates.sd * (estimates.time / draws).sqrt(), ledger.mode_sums.shape[1] + 1
    for mode in ledger.ranking().tolist():
        weight = float(estimates.mean[first + mode])
        yield weight, float(errors[first + mode]), *_moments(ledger, mode, weight)


def _weight_curve(ledger: Ledger, copies: int) -> list[list[float]]:
    """Return [sweep, weight, …] over the run, with each mode's weight split among `copies`."""
    ranking = ledger.ranking().tolist()
    return [
        [row[0], *(row[1 + mode] / copies for mode in ranking for _ in range(copies))]
        for row in ledger.weights.points()
    ]


def _moments(ledger: Ledger, mode: int, weight: float) -> tuple[Tensor, Tensor]:
    count = weight * ledger.length * len(ledger.last)
    mean = ledger.mode_sums[mode] / count
    if ledger.mode_squares is None:
        return mean, mean * math.nan
    return mean, (ledger.mode_squares[mode] / count - mean.square()).clamp(min=0).sqrt()


def _evidence(journal: Journal, stage: Sampling, symmetry: Symmetry) -> tuple[float, ...]:
    """Return log Z and its error, or nothing."""
    if stage.groups is not None:
        return stage.groups.log_evidence
    # An annealed weight is too uneven for importance sampling.
    importance = journal.importance if stage.tuning.path_length == 1 else None
    if found := best_estimate(importance, journal.bridge):
        return found[0] + symmetry.log_copies, found[1]
    return stage.findings.log_evidence


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"


def _frame_notes(frame: Frame) -> list[str]:
    notes = []
    if frame.wide:
        notes.append(
            "The model was run in float64: rounding in its own dtype would bias the draws."
        )
    if frame.centring is not None:
        notes.append(
            f"{len(frame.centring.precisions):,} coordinates with a latent scale were sampled in a "
            "partly non-centred form. The draws are those of the model as it is written."
        )
    return notes


def _why_no_evidence(tuning: Tuning, normalised: bool, network: bool) -> str:
    if not normalised:
        return "a prior is improper, or the model is tempered or uses minibatches"
    if network:
        return "it needs an annealed population, and this network or its settings allow none"
    if tuning.dynamics not in EXACT_DYNAMICS or tuning.birth_death == "clock":
        return "it needs exact moves"
    return (
        "birth-death is off, or its proposals fit too badly for the work that they may take. More "
        "warmup_steps or num_samples may help"
    )


def _notes(tuning: Tuning, normalised: bool, has_evidence: bool, network: bool) -> list[str]:
    notes = []
    if tuning.dynamics not in EXACT_DYNAMICS or tuning.birth_death == "clock":
        notes.append(
            f"The draws are approximate (dynamics={tuning.dynamics!r}, birth_death="
            f"{tuning.birth_death!r}), and the errors above leave out that bias."
        )
    if tuning.birth_death == "clock":
        notes.append(
            'birth_death="clock" copies particles, so the chains are dependent and the ESS is '
            "overestimated."
        )
    if not has_evidence:
        notes.append(f"There is no log evidence: {_why_no_evidence(tuning, normalised, network)}.")
    if network:
        notes.append(
            "Many sets of weights give the same network, so the chains need not agree on them, "
            "and the n_eff of Pyro's summary() means nothing. The checks are made on the "
            "predictions."
        )
    return notes
