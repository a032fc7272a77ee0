"""Make the report of a run from its journal."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.frame import Frame
from torch_bdl.core.symmetry import Cell
from torch_bdl.report.checks import MAX_UNSEEN, Facts, doubts, remarks
from torch_bdl.report.estimates import Estimates, estimate
from torch_bdl.report.journal import Journal
from torch_bdl.report.ledger import Ledger
from torch_bdl.report.report import Mode, Report, Solution
from torch_bdl.report.solutions import Listing
from torch_bdl.report.tables import entry_name
from torch_bdl.sampler.loop import Progress
from torch_bdl.sampler.sweep import Sampling, Tuning
from torch_bdl.sampler.values import by_site

EXACT_DYNAMICS = (None, "kinetic", "mala")


def write_report(
    journal: Journal,
    progress: Progress,
    draws: int,
    shapes: Mapping[str, torch.Size],
    normalised: bool,
    runaway: list[str],
    dtype: torch.dtype,
) -> Report:
    """Describe a run that has handed out `draws` draws of sites with these shapes."""
    total, stage, cell = progress.total, progress.stage, progress.frame.cell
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

    values, ranking = sum(shape.numel() for shape in shapes.values()), journal.ranking().tolist()

    rotation, symmetric = progress.frame.rotation, journal.canonical is not None
    listed = journal.ledger.ranking().tolist()

    def sites(features: Tensor) -> dict[str, Tensor]:
        return by_site(features[:values].to(dtype), shapes)

    def mixing(estimates: Estimates) -> tuple[dict[str, Tensor], ...]:
        ess = draws / estimates.time
        return sites(ess), sites(estimates.r_hat), sites(estimates.sd / ess.sqrt())

    def name(feature: int, relabelled: bool = symmetric) -> str:
        if feature < values:
            return entry_name(shapes, feature) + " after relabelling" * relabelled
        noun, order = ("solution", ranking) if relabelled else ("mode", listed)
        return f"the weight of {noun} {order.index(feature - values - 1)}"

    # Random relabelling flatters any chain, so the run is judged on the copy that was sampled.
    ledger = journal.canonical or journal.ledger
    estimates = estimate(ledger)
    drawn = estimate(journal.ledger) if symmetric else estimates
    ess, r_hat, mcse = mixing(drawn)
    errors = estimates.sd * (estimates.time / draws).sqrt()
    weights, weight_errors = estimates.mean[values + 1 :].tolist(), errors[values + 1 :].tolist()
    moments = [_moments(ledger, k, weights[k]) for k in ranking]
    solutions = [
        Solution(weights[k], weight_errors[k], cell.copies if cell else 1, sites(mean), sites(sd))
        for k, (mean, sd) in zip(ranking, moments, strict=True)
    ]
    listing = Listing(cell, len(solutions))
    evidence = _evidence(journal, cell) if normalised else None
    # The clocks' isolation is judged over the whole run, as Algorithm 1 may end with its warm-up.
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
        None if journal.outputs is None else estimate(journal.outputs),
    )
    found = _counted(len(solutions), "mode")
    if cell is not None:
        found = f"{_counted(len(solutions), 'solution')} × {_counted(cell.copies, 'relabelling')}"
    components = cell.components if cell else [rotation.components] if rotation else []
    copies, factors = listing.copies, cell.factors if cell else ()
    modes, warnings = (
        listing.modes(solutions, shapes) if not cell or cell.exact else [],
        doubts(facts),
    )
    curve = [
        [row[0], *(row[1 + k] / copies for k in ranking for _ in range(copies))]
        for row in ledger.weights.points()
    ]
    if cell is not None and not cell.exact:  # whose labels must mix too, and weigh the copies
        shares, errors = (
            drawn.mean[values + 1 :],
            (drawn.sd * (drawn.time / draws).sqrt())[values + 1 :],
        )
        modes = [
            Mode(
                float(shares[k]),
                float(errors[k]),
                sites(_moments(journal.ledger, k, float(shares[k]))[0]),
            )
            for k in listed
        ]
        curve = [[row[0], *(row[1 + k] for k in listed)] for row in journal.ledger.weights.points()]
        warnings = warnings or doubts(
            facts._replace(estimates=drawn, name=partial(name, relabelled=False))
        )
    return replace(
        report,
        modes=modes,
        solutions=solutions,
        symmetries=[each.description for each in (*factors, rotation) if each is not None],
        ess=ess,
        r_hat=r_hat,
        mcse=mcse,
        log_evidence=evidence[0] if evidence else None,
        log_evidence_error=evidence[1] if evidence else None,
        warnings=warnings,
        notes=[
            *stage.findings.notes,
            *_frame_notes(progress.frame),
            *remarks(facts),
            *_notes(stage.tuning, normalised, evidence is not None, journal.outputs is not None),
        ],
        _heading=f"{draws:,} draws from {stage.ensemble.size:,} particles: "
        + (f"{found}." if stage.findings.partition else "modes were not told apart."),
        _weights=curve,
        _relabelled=mixing(estimates) if symmetric else (),
        _components=[table.tolist() for table in components if table.numel()],
        _unequal_copies=cell is not None and not cell.exact,
        _lower_bound=stage.findings.unseen > MAX_UNSEEN,
    )


def _moments(ledger: Ledger, mode: int, weight: float) -> tuple[Tensor, Tensor]:
    count = weight * ledger.length * len(ledger.last)
    mean = ledger.mode_sums[mode] / count
    if ledger.mode_squares is None:
        return mean, mean * math.nan
    return mean, (ledger.mode_squares[mode] / count - mean.square()).clamp(min=0).sqrt()


def _evidence(journal: Journal, cell: Cell | None) -> tuple[float, float] | None:
    """The offspring's own mean also sees mass that the particles lack, so it goes first."""
    for source in (journal.importance, journal.bridge):
        if source is not None and (found := source.log_evidence()):
            return found[0] + math.log(cell.copies if cell and cell.exact else 1), found[1]
    return None


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"


def _frame_notes(frame: Frame) -> list[str]:
    notes = []
    if frame.wide:
        notes.append("The model was run in float64: its own rounding would have shaped the draws.")
    if frame.centring is not None:
        notes.append(
            f"{len(frame.centring.precisions):,} coordinates with a latent scale were moved in a "
            "partly non-centred form. The draws are those of the model as it is written."
        )
    return notes


def _notes(tuning: Tuning, normalised: bool, has_evidence: bool, network: bool) -> list[str]:
    notes = []
    if tuning.dynamics not in EXACT_DYNAMICS or tuning.birth_death == "clock":
        notes.append(
            f"The draws are approximate (dynamics={tuning.dynamics!r}, birth_death="
            f"{tuning.birth_death!r}), and the errors above leave out that bias."
        )
    if tuning.birth_death == "clock":
        notes.append("The clocks copy particles, so the chains are dependent and the ESS too high.")
    if tuning.birth_death == "metropolis" and not has_evidence:
        reason = (
            "the offspring's weights are too few or uneven"
            if normalised
            else "a prior is improper, or the model is tempered"
        )
        notes.append(f"There is no log evidence: {reason}.")
    if network:
        notes.append(
            "Many sets of weights give one network, so the chains need not agree on them, and "
            "the n_eff of Pyro's summary() means nothing. The checks are made on the predictions."
        )
    return notes
