"""Start a new run, or resume one from a loaded state or a checkpoint file."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.changes import exclusive
from torch_bdl.core.team import Team
from torch_bdl.problem import Problem
from torch_bdl.report.hooks import TensorBoardHook
from torch_bdl.run import loop
from torch_bdl.run.caller import Caller
from torch_bdl.run.identity import same_posterior, same_potentials
from torch_bdl.run.memory import check_memory, estimate
from torch_bdl.run.options import Options
from torch_bdl.run.params import ToParams
from torch_bdl.run.run import UNLIKE_RANKS, Run
from torch_bdl.run.state import State
from torch_bdl.run.stored.file import CheckpointFile
from torch_bdl.run.stored.schema import read, read_state
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.target import Target

LOADED = "The checkpoint given to load_state_dict()"
REMEDY = (
    "It was left as it is. Use the same model, data and options as the run that wrote it, or "
    "name a new file to start again."
)


class Request(NamedTuple):
    """What differs between one run of a kernel and the next, besides the target."""

    warmup_steps: int  # the number of warm-up sweeps allowed
    caller: Caller
    loaded: Mapping[str, Any] | None  # what `load_state_dict` was given
    to_params: ToParams
    start_time: float  # `time.perf_counter()` when set-up began
    save_params: Sequence[str] | None = None  # the sites that `MCMC` keeps, if not all
    follows_a_run: bool = False  # whether an error would lose the work of earlier runs


def launch(target: Target, engine: Engine, options: Options, request: Request) -> Run:
    """Return the run, complete and ready for its next sweep or draw."""
    file = None
    if options.checkpoint is not None:
        file = CheckpointFile(_chain_path(options.checkpoint, request.caller.chain))
    try:
        return _start_or_resume(target, engine, options, request, file)
    except BaseException:
        if file is not None:
            file.release()
        raise


def _start_or_resume(
    target: Target, engine: Engine, options: Options, request: Request, file: CheckpointFile | None
) -> Run:
    budget, chain, loaded = request.warmup_steps, request.caller.chain, request.loaded
    team = Team(options.process_group, target.device)
    if team.size > 1:
        _check_ranks(target, team)
    given = _initial_positions(target, options, team)
    settings = options.settings(target, engine, None if given is None else len(given))
    # Drawn even when resuming, so that the script's later random numbers are the same either way.
    seed = _chain_seed(team.gather(_base_seed(options))[0], chain)

    stored, name = (None, "") if file is None else (_read_on_first_rank(file, team), file.name)
    if loaded is not None:
        if chain is not None or stored is not None or (file and "draws" not in loaded):
            raise ValueError(
                f"{LOADED} continues one chain, and cannot be combined with num_chains or with "
                "checkpoint=. Use checkpoint= alone to resume those."
            )
        stored, name = loaded, LOADED

    drawn = 0
    kept: list[Tensor] | None = None if file is None else []
    if stored is None:
        _check_memory(target, engine, settings, request, keeps_draws=file is not None, warm=False)
        context = Context.of(target, settings, team, engine.usual_particles)
        state = State(
            context.space.evaluator.led(lambda: loop.start(engine, context, seed, budget, given))
        )
    else:
        keep_stored_count = options.num_particles is None and given is None
        try:
            settings = _checked_stored_settings(stored, name, target, settings, keep_stored_count)
            context = Context.of(target, settings, team, engine.usual_particles)
            state = read_state(stored, engine, context)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{name} is damaged, or from a newer torch-bdl. {REMEDY}") from error
        keeps_draws = "draws" in stored
        _check_memory(target, engine, settings, request, keeps_draws, state.progress.warm)
        framed = context.in_frame(state.progress.frame).space.target
        _check_particles(stored, state, framed, target, name)
        if keeps_draws:
            kept = list(stored["draws"].to(target.device))
        else:
            drawn = stored["drawn"]

    log = None
    if options.log_dir is not None and team.rank == 0:
        directory = Path(options.log_dir, "" if chain is None else f"chain{chain}")
        log = TensorBoardHook(directory, state.progress.sweeps)
    run = Run(
        target,
        engine,
        context,
        state,
        drawn=drawn,
        kept=kept,
        hooks=options.hooks,
        log=log,
        file=file if team.rank == 0 else None,
        to_params=request.to_params,
        notes=options.notes,
        start_time=request.start_time,
    )
    # A path that cannot be written must fail before any long work, and only warn after it.
    if not (request.follows_a_run or chain):
        try:
            run.check_files()
        except BaseException:
            if log is not None:
                log.close()
            raise
    run.save_if_due()
    return run


def _check_memory(
    target: Target,
    engine: Engine,
    settings: Settings,
    request: Request,
    keeps_draws: bool,
    warm: bool,
) -> None:
    need = estimate(
        target, engine, settings, request.caller, request.save_params, keeps_draws, warm
    )
    check_memory(need, target, settings.particles, request.caller)


def _checked_stored_settings(
    stored: Mapping[str, Any], name: str, target: Target, wanted: Settings, keep_stored_count: bool
) -> Settings:
    """Return the stored run's settings. Raise if its posterior or options differ from ours."""
    if not same_posterior(stored, target.fingerprint, target.probe()):
        raise ValueError(f"{name} is from another model, other data or another dtype. {REMEDY}")
    settings = read(stored["settings"], Settings, target.device)
    wanted = replace(wanted, explore=settings.explore)
    if keep_stored_count:
        wanted = replace(wanted, particles=settings.particles)
    for key, value in vars(settings).items():
        if value != getattr(wanted, key):
            raise ValueError(
                f"{name} is from a run with {key}={value!r}, not {getattr(wanted, key)!r}. {REMEDY}"
            )
    return settings


def _check_particles(
    stored: Mapping[str, Any], state: State, target: Problem, base: Target, name: str
) -> None:
    """Raise if V has changed at the stored particles. Skipped for minibatches, where V is noisy."""
    positions, potentials, _ = state.progress.stage.ensemble
    if "potentials" in stored:  # Format 1: its warm-up was restarted, so use the stored particles.
        target, positions = base, stored["particles"].to(target.device)
        potentials = stored["potentials"].to(target.device)
    if base.stochastic:
        return
    compared = ~base.near_edges(target.to_base(positions))
    if compared.any() and not same_potentials(target, positions[compared], potentials[compared]):
        raise ValueError(f"{name} is from another model: the density has changed. {REMEDY}")


def _chain_path(checkpoint: Any, chain: int | None) -> Path:
    path = Path(checkpoint)
    return path if chain is None else path.with_name(f"{path.stem}.chain{chain}{path.suffix}")


@exclusive()  # Another thread may have seeded the global generator for a while.
def _base_seed(options: Options) -> int:
    return int(torch.randint(2**62, (), device="cpu") if options.seed is None else options.seed)


def _chain_seed(seed: int, chain: int | None) -> int:
    """Hash the seed and the chain, so that nearby values give unrelated random streams."""
    return int.from_bytes(hashlib.sha256(f"{seed} {chain or 0}".encode()).digest()[:7], "big")


def _initial_positions(target: Target, options: Options, team: Team) -> Tensor | None:
    """Concatenate the ranks' initial particles. If all ranks gave the same, use one copy."""
    mine = options.initial_particles
    parts = team.gather(None if mine is None else target.unconstrain(mine).cpu())
    parts = [part for part in parts if part is not None]
    if not parts:
        return None
    alike = all(torch.equal(part, parts[0]) for part in parts)
    return torch.cat(parts[:1] if alike else parts).to(target.device)


def _check_ranks(target: Target, team: Team) -> None:
    first, *others = team.gather({"fingerprint": target.fingerprint, "probe": target.probe().cpu()})
    if not all(same_posterior(first, **other) for other in others):
        raise ValueError(UNLIKE_RANKS)


def _read_on_first_rank(file: CheckpointFile, team: Team) -> Mapping[str, Any] | None:
    """Read the file on rank 0 only, and send its content, or the error, to all ranks."""
    result: Any = None
    if team.rank == 0:
        try:
            file.claim()
            result = file.read()
        except (ValueError, OSError) as error:
            result = error
    result = team.gather(result)[0]
    if isinstance(result, Exception):
        raise result
    return result
