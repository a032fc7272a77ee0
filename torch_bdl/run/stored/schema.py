"""Format 2: tensors, numbers, strings, lists and dicts. docs/checkpoints.md lists its keys.

The keys in `SCHEMA` are the format, and class names are no part of it. A key may be added if its
field has a default. Any other change needs a new `VERSION` and a migration.

A warm-up stage is stored separately, field by field, with a `REVISION` number. Increase it with any
change to those stages. A release that finds another revision restarts warm-up from the stored
particles.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Intercepts
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.evidence import Bridge, ImportanceWeights
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.records import TYPES, Record, parts
from torch_bdl.moves.population import Population
from torch_bdl.report.journal import Journal
from torch_bdl.report.ledger import Block, Curve, Ledger, Tails
from torch_bdl.run import loop
from torch_bdl.run.state import DrawBatches, State
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.groups import Groups
from torch_bdl.sampler.progress import Progress, Tally
from torch_bdl.sampler.stage import Context, Findings, Settings
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.cell import Cell, Factor
from torch_bdl.symmetry.labels import LabelTable
from torch_bdl.symmetry.rotation import Rotation
from torch_bdl.symmetry.sticks import Sticks

VERSION, REVISION = 2, 6


def _keys(plain: str, **records: type) -> dict[str, type | None]:
    """Map each key to its record type, or to None for the space-separated `plain` keys."""
    return dict.fromkeys(plain.split()) | records


SCHEMA: dict[type, dict[str, type | None]] = {
    Settings: _keys(
        "particles dynamics birth_death step_size bandwidth adapt explore symmetry "
        "acceptance most_steps"
    ),
    Progress: _keys(
        "seed budget sweeps began spent form", total=Tally, frame=Frame, findings=Findings
    ),
    Tally: _keys(
        "gradients moves accepted step_sizes divergent non_finite offers births "
        "non_finite_offspring isolated redrawn work"
    ),
    Frame: _keys("wide joined", centring=Centring, cell=Cell, rotation=Rotation),
    Rotation: _keys("columns dim components description"),
    Cell: _keys("pivot widths positive exact confines shown", factors=Factor, sticks=Sticks),
    Sticks: _keys("columns offsets"),
    LabelTable: _keys("weights"),
    Factor: _keys("singles pairs flipped permuted signed description"),
    Centring: _keys("precisions pulls variances", intercepts=Intercepts),
    Intercepts: _keys("columns anchors slopes weights"),
    Sampling: _keys("", ensemble=Ensemble, tuning=Tuning, findings=Findings, groups=Groups),
    Groups: _keys("size draws left log_sums count", reference=Gaussians, population=Population),
    Population: _keys("time log_weights groups step_size", ensemble=Ensemble),
    Ensemble: _keys("positions potentials gradients"),
    Tuning: _keys(
        "dynamics birth_death step_sizes leapfrog_steps scales time_step bandwidth thinning "
        "retry isokinetic redrawn generations path_length local_repeats local_period tapered_from",
        marginals=Marginal,
        parts=Marginal,
        label_tables=LabelTable,
        gaussians=Gaussians,
    ),
    Gaussians: _keys("weights means scales axes stretches period"),
    Marginal: _keys("columns centres widths"),
    Findings: _keys("settled unseen spiked log_evidence notes warnings", partition=Partition),
    Partition: _keys("modes count", gaussians=Gaussians),
    Journal: _keys(
        "warm_sweeps imbalance imprecision",
        births=Curve,
        tally=Tally,
        importance=ImportanceWeights,
        ledger=Ledger,
        outputs=Ledger,
        canonical=Ledger,
        bridge=Bridge,
    ),
    Curve: _keys("sums width"),
    Bridge: _keys("logs sums heaviest"),
    ImportanceWeights: _keys("count logs"),
    Ledger: _keys(
        "width last jumps mode_sums mode_squares", blocks=Block, weights=Curve, tails=Tails
    ),
    Tails: _keys("bounds length counts last jumps"),
    Block: _keys("count mean squares"),
    DrawBatches: _keys("count owed diverged divergent_draws"),
}


def write_state(state: State, settings: Settings, particles: Tensor) -> dict[str, Any]:
    """Return the stored state, without the fingerprint, the probe and the draws.

    `particles` are in the model's coordinates.
    """
    progress = state.progress
    private = None if progress.warm else {"revision": REVISION, "stage": _tagged(progress.stage)}
    return {
        "version": VERSION,
        "settings": write(settings),
        "progress": write(progress),
        "particles": write(particles),
        "sampling": write(progress.stage) if progress.warm else None,
        "warm_up": private,
        "report": write(state.journal),
        "hand_outs": write(state.draw_batches),
    }


def read_state(stored: Mapping[str, Any], engine: Engine, context: Context) -> State:
    """Undo `write_state`."""
    space, private, fields = context.space, stored["warm_up"], dict(stored["progress"])
    device = space.base.device
    frame = read(fields.pop("frame", {}), Frame, device)
    stage = read(stored["sampling"], Sampling, device, frame=frame)
    if stage is None and private["revision"] == REVISION:
        stage = _untagged(private["stage"], device)
    progress = read(fields, Progress, device, stage=stage)
    space.evaluator.adopt(progress.form | space.base.form)
    if stage is None:
        particles = read(stored["particles"], None, device)
        restart = partial(loop.restart, engine, progress, context, particles, frame.wide)
        progress = space.evaluator.led(restart)
    elif space.in_frame(frame) is None:
        raise ValueError(
            "The stored run recentred the model or ran it in float64, and this torch cannot trace "
            "it to do the same. It was left as it is. Resume it with the torch that wrote it."
        )
    journal = read(stored["report"], Journal, device)
    return State(progress, journal, read(stored["hand_outs"], DrawBatches, device))


def write(value: Any) -> Any:
    """Return the stored form, which is on the CPU and shares no memory with `value`."""
    if type(value) in SCHEMA:
        return {key: write(getattr(value, key)) for key in SCHEMA[type(value)]}
    if isinstance(value, tuple):
        return [write(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}; add it to the schema.")


def read(value: Any, kind: type | None, device: torch.device, **others: Any) -> Any:
    """Undo `write`. `kind` is the type of the record or records, or None for a plain value."""
    if isinstance(value, list):
        return tuple(read(item, kind, device) for item in value)
    if kind is None or value is None:
        return value.to(device, copy=True) if isinstance(value, Tensor) else value
    return kind(**{k: read(item, SCHEMA[kind][k], device) for k, item in value.items()}, **others)


def _tagged(value: Any) -> Any:
    """Like `write`, but with each record's class name under "type". Used for warm-up stages."""
    if isinstance(value, Record | Ensemble):
        return {"type": type(value).__name__} | {k: _tagged(v) for k, v in parts(value).items()}
    return [_tagged(item) for item in value] if isinstance(value, tuple) else write(value)


def _untagged(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        content = {key: _untagged(item, device) for key, item in value.items() if key != "type"}
        return TYPES[value["type"]](**content)
    if isinstance(value, list):
        return tuple(_untagged(item, device) for item in value)
    return read(value, None, device)
