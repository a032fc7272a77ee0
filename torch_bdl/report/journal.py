"""All that is noted during a run, and the report that is made of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_bdl.core.frame import Frame
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts
from torch_bdl.report.checks import MAX_IMPRECISION, Facts, doubts, remarks
from torch_bdl.report.estimates import estimate
from torch_bdl.report.evidence import ImportanceWeights
from torch_bdl.report.ledger import Curve, Ledger, entered
from torch_bdl.report.report import Mode, Report
from torch_bdl.report.tables import element_name
from torch_bdl.sampler.loop import Progress, Tally
from torch_bdl.sampler.sweep import Sampling, Tuning

EXACT_DYNAMICS = (None, "kinetic", "mala")


@dataclass(frozen=True)
class Journal(Record):
    births: Curve = field(default_factory=Curve)
    warm_sweeps: int = 0
    tally: Tally = field(default_factory=Tally)  # since warm-up
    importance: ImportanceWeights | None = None
    imbalance: Tensor | None = None  # of the clocks, in the last sweep
    imprecision: float = 0.0  # of V, in warm-up or at the first hand-out
    ledger: Ledger | None = None
    outputs: Ledger | None = None  # of a network's predictions

    def after_sweep(self, sweep: int, warm: bool, counts: Counts, tally: Tally) -> "Journal":
        imbalance = None if counts.turnover is None else counts.turnover.imbalance
        noted = replace(
            self, births=self.births.added(sweep, tally.births + tally.redrawn), imbalance=imbalance
        )
        if not warm:
            # The first finding stands, so that its warning is given once.
            noise = self.imprecision if self.imprecision > MAX_IMPRECISION else counts.noise
            return replace(noted, warm_sweeps=sweep, imprecision=noise)
        importance = self.importance
        if counts.turnover is not None and counts.turnover.log_weights is not None:
            importance = ImportanceWeights.of(counts.turnover.log_weights, importance)
        return replace(noted, tally=self.tally + tally, importance=importance)

    def after_hand_out(
        self, sweep: int, stage: Sampling, sites: Mapping[str, Tensor], outputs: Tensor | None
    ) -> "Journal":
        """Note the particles, which are `sites` in the model's own space and predict `outputs`."""
        ensemble, partition = stage.ensemble, stage.findings.partition
        values = torch.cat([site.reshape(ensemble.size, -1) for site in sites.values()], 1)
        membership = values.new_zeros(ensemble.size, max(1, stage.mode_count))
        if partition is None or partition.count == 1:
            membership += 1
        else:
            membership.scatter_(1, partition.assign(ensemble.positions).unsqueeze(1), 1)
        ledger = entered(self.ledger, sweep, values, ensemble.potentials, membership)
        if outputs is None:
            return replace(self, ledger=ledger)
        predicted = entered(self.outputs, sweep, outputs, ensemble.potentials, membership)
        return replace(self, ledger=ledger, outputs=predicted)

    def ranking(self) -> Tensor:
        """Return the partition's modes that hold any draw, heaviest first."""
        assert self.ledger is not None
        shares = self.ledger.whole().mean.mean(0)[self.ledger.mode_sums.shape[1] + 1 :]
        return shares.argsort(descending=True, stable=True)[: int((shares > 0).sum())]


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
    total, stage, ledger = progress.total, progress.stage, journal.ledger
    report = Report(
        births=total.births + total.redrawn,
        deaths=total.births + total.redrawn,
        gradients=total.gradients,
        non_finite=total.non_finite + total.non_finite_offspring,
        _births=journal.births,
        _warm_sweeps=journal.warm_sweeps,
    )
    if ledger is None or not isinstance(stage, Sampling):
        return report

    sizes = [shape.numel() for shape in shapes.values()]
    values, ranking = sum(sizes), journal.ranking().tolist()

    def by_site(features: Tensor) -> dict[str, Tensor]:
        parts = features[:values].to(dtype).split(sizes)
        return {site: part.view(shapes[site]) for site, part in zip(shapes, parts, strict=True)}

    def name(feature: int) -> str:
        for site, size in zip(shapes, sizes, strict=True):
            if feature < size:
                return element_name(site, shapes[site], feature)
            feature -= size
        return f"the weight of mode {ranking.index(feature - 1)}"

    estimates = estimate(ledger)
    ess = draws / estimates.time
    errors = estimates.sd / ess.sqrt()
    weights, weight_errors = estimates.mean[values + 1 :].tolist(), errors[values + 1 :].tolist()
    entries = ledger.length * stage.ensemble.size
    modes = [
        Mode(weights[k], weight_errors[k], by_site(ledger.mode_sums[k] / (weights[k] * entries)))
        for k in ranking
    ]
    evidence = journal.importance.log_evidence() if journal.importance and normalised else None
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
    found = f"{len(modes)} mode{'s' * (len(modes) > 1)}"
    return replace(
        report,
        divergences=journal.tally.divergent,
        modes=modes,
        ess=by_site(ess),
        r_hat=by_site(estimates.r_hat),
        mcse=by_site(errors),
        log_evidence=evidence[0] if evidence else None,
        log_evidence_error=evidence[1] if evidence else None,
        warnings=doubts(facts),
        notes=[
            *stage.findings.notes,
            *_frame_notes(progress.frame),
            *remarks(facts),
            *_notes(stage.tuning, normalised, evidence is not None, journal.outputs is not None),
        ],
        _heading=f"{draws:,} draws from {stage.ensemble.size:,} particles: "
        + (f"{found}." if stage.findings.partition else "modes were not told apart."),
        _weights=[[row[0], *(row[1 + k] for k in ranking)] for row in ledger.weights.points()],
    )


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
            "the offspring's weights are too few or uneven" if normalised else "a prior is improper"
        )
        notes.append(f"There is no log evidence: {reason}.")
    if network:
        notes.append(
            "Many sets of weights give one network, so the chains need not agree on them, and "
            "the n_eff of Pyro's summary() means nothing. The checks are made on the predictions."
        )
    return notes
