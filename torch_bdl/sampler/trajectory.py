"""Whole leapfrog trajectories in machine code, for a model whose gradient is machine code.

The kick (momentum update) is traced from `Momentum.kick`. Particles are grouped into SIMD vectors,
one particle per lane. Each vector does all its steps while it is in the cache, and the vectors are
divided among the threads.
"""

import copy
import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.metric import DenseMetric, DiagonalMetric, LowRankMetric, Metric
from torch_bdl.moves.kinetic import DIVERGENCE, Momentum
from torch_bdl.moves.path import Pull
from torch_bdl.program import Program, UntraceableError, trace
from torch_bdl.program.native.functions import NUMBERS
from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.machine import CPU, Job, Routine, run_jobs
from torch_bdl.program.native.products import in_blocks
from torch_bdl.program.native.segments import GAIN, put_on_tape
from torch_bdl.program.native.tape import Addresses, Tape
from torch_bdl.sampler.budget import STEP_COST, STEP_OVERHEAD, step_work
from torch_bdl.sampler.space import Space

# If steps × dim is below this, torch is as fast as machine code.
MIN_SIZE = 40
# Each particle carries its own copy of a dense matrix, if the entries are under this share of a
# gradient's work, and under this number. Particles with different matrices can then share a vector.
OWN_MATRIX_SHARE, MAX_OWN_MATRIX = 0.05, 1024
# The indices of a step's tensors. The model's routine uses the first three, and the momentum's
# tensors come last. FAULT is the lowest finite V that had a non-finite gradient.
POSITION, POTENTIAL, GRADIENT, FAULT, SCALES, EXCESS, DURATION, EPSILON = range(8)
TIME, PULL, STIFFNESS, MOMENTUM = range(8, 12)


class _Shape(NamedTuple):
    """All that the machine code of a step depends on."""

    dtype: torch.dtype
    dim: int
    law: type
    metric: type
    columns: int  # of the metric's matrix
    pulled: bool  # whether it follows the annealing path
    own_matrix: bool  # whether the matrix is among a particle's tensors, at EXCESS


class _Vectors(NamedTuple):
    """The particles' places in SIMD vectors. `rows` and `places` are None if they are in order."""

    width: int
    groups: list[tuple[int, int, int]]  # each label, its first vector, and the one after its last
    rows: Tensor | None = None  # the particle in each lane
    places: Tensor | None = None  # the lane of each particle

    @property
    def lanes(self) -> int:
        return self.width * self.groups[-1][2]


class _State:
    """A step's tensors, copied into one block of memory for each vector."""

    def __init__(self, vectors: _Vectors, tensors: list[Tensor]) -> None:
        self.vectors, width = vectors, vectors.width
        sizes = [values.shape[1] for values in tensors]
        self.blocks = tensors[0].new_empty(vectors.lanes // width, sum(sizes), width)
        self.parts = [part.mT for part in self.blocks.split(sizes, 1)]
        for part, values in zip(self.parts, tensors, strict=True):
            if len(values) > 1:  # A single row is shared by all particles.
                values = values if vectors.rows is None else values[vectors.rows]
                values = values.unflatten(0, (-1, width))
            part.copy_(values)
        # Where each tensor starts in the first block.
        first, bytes_per_column = self.blocks.data_ptr(), width * self.blocks.element_size()
        self.addresses = [first + n * bytes_per_column for n in accumulate(sizes[:-1], initial=0)]

    def read(self, index: int) -> Tensor:
        """Return one of the tensors, with a row for each particle."""
        values, places = self.parts[index].reshape(self.vectors.lanes, -1), self.vectors.places
        return values.contiguous() if places is None else values[places]


def can_compile(space: Space) -> bool:
    """Whether `compiled_trajectory` may be tried. It knows neither boundaries nor other ranks."""
    return space.boundaries is None and space.evaluator.team.size == 1


def compiled_trajectory(
    space: Space,
    start: Ensemble,
    momentum: Momentum,
    metric: Metric,
    epsilon: Tensor,
    steps: int,
    pull: Pull | None = None,
) -> Ensemble | None:
    """Do the leapfrog steps of size ε (particles, 1), with a half kick at each end.

    Returns:
        The end points, or None if torch must do the steps. `momentum` is then unchanged.
    """
    code, like = space.target.machine_code, start.positions
    if steps * start.dim < MIN_SIZE or code is None or (gradient := code.routine) is None:
        return None
    if _traced_kick(type(momentum), start.dim, like.dtype) is None:
        return None
    assert (like.dtype, start.dim) == (gradient.dtype, space.target.dim)
    dense, scales, excess = _metric_tensors(metric, like)
    labels = None if dense is None or len(dense.all) == 1 else dense.labels
    columns = 0 if dense is None else dense.all.shape[2]
    own_matrix = labels is not None and dense is metric
    own_matrix &= start.dim * columns < min(OWN_MATRIX_SHARE * space.target.cost, MAX_OWN_MATRIX)
    if own_matrix and dense is not None:
        excess = dense.all.flatten(1)[labels]
        dense = labels = None
    vectors = _group_into_vectors(labels, start.size, gradient.width)
    saved = STEP_OVERHEAD + start.size * start.dim * (STEP_COST + columns * (labels is not None))
    if (vectors.lanes - start.size) * space.target.cost > GAIN * saved:
        return None

    state = _State(vectors, _step_tensors(start, momentum, scales, excess, epsilon, pull))
    kinds = type(momentum), type(metric)
    shape = _Shape(like.dtype, start.dim, *kinds, columns, pull is not None, own_matrix)
    work = steps * vectors.lanes * step_work(space.target)
    with space.evaluator.deadline.timing(start.size * steps):
        _run_steps(state, gradient, shape, dense, steps, work)
    space.count(start.size, steps)
    code.count(start.size * steps)

    # A gradient was NaN at a low V. Fall back to torch, where the potential recomputes it with a
    # NaN-safe backward pass.
    # Far above every start a trajectory has diverged, and is not worth tracing that pass for.
    diverged = math.inf if pull else float(start.potentials.max()) + DIVERGENCE + 10 * start.dim
    repeated = code.repeats_below(float(start.potentials.min()))
    if float(state.parts[FAULT].min()) < min(repeated, diverged):
        return None
    for index, name in enumerate(momentum.CHANGED_BY_KICK, MOMENTUM):
        setattr(momentum, name, state.read(index))
    end = Ensemble(state.read(POSITION), state.read(POTENTIAL).squeeze(1), state.read(GRADIENT))
    totals = end.potentials + end.gradients.sum(1)
    if math.isfinite(totals.sum()):
        return end
    # Pass the non-finite points to the potential, so that it can check and report them.
    far = (end.potentials > diverged) & end.potentials.isfinite()
    end = end._replace(gradients=end.gradients.masked_fill(far.unsqueeze(1), 0))
    if not len(faults := (~totals.isfinite() & ~far).nonzero().squeeze(1)):
        return end
    return end.with_rows(faults, Ensemble.at(end.positions[faults], space.potential))


def _step_tensors(
    start: Ensemble,
    momentum: Momentum,
    scales: Tensor,
    excess: Tensor,
    epsilon: Tensor,
    pull: Pull | None,
) -> list[Tensor]:
    """Return the tensors (particles or 1, columns) in the order from POSITION to MOMENTUM."""
    no_fault = start.positions.new_full((1, 1), math.inf)
    model = [start.positions, start.potentials.unsqueeze(1), start.gradients, no_fault]
    kicked = [getattr(momentum, name) for name in momentum.CHANGED_BY_KICK]
    pulled = pull or [epsilon.new_empty(1, 0)] * len(Pull._fields)
    return [*model, scales, excess, epsilon / 2, epsilon, *pulled, *kicked]


def _run_steps(
    state: _State,
    gradient: Routine,
    shape: _Shape,
    dense: DenseMetric | None,
    steps: int,
    work: int,
) -> None:
    """Advance the state in place, one job to a group. `work` counts the scalar operations."""
    step, last = _routine(shape, drifts=True), _routine(shape, drifts=False)
    # A whole kick is the same code as a half kick, with ε in place of the duration ε / 2.
    half, whole = array("q", state.addresses), array("q", state.addresses)
    whole[DURATION] = half[EPSILON]
    step_constants, last_constants = step.constants(dense), last.constants(dense)
    jobs, stride = [], state.blocks.stride(0)
    for label, begin, stop in state.vectors.groups:
        constants = step_constants[label]
        first, later = step.routine.stage(half, constants), step.routine.stage(whole, constants)
        model, final = gradient.stage(half), last.routine.stage(half, last_constants[label])
        stages = first + (model + later) * (steps - 1) + model + final
        jobs.append(Job(stages, begin * stride, (stop - 1) * stride, stride))
    memory = max(gradient.memory, step.routine.memory, last.routine.memory)
    owners = state, half, whole, step_constants, last_constants, gradient, step, last
    run_jobs(jobs, state.vectors.width, memory, work, owners)


def _metric_tensors(metric: Metric, like: Tensor) -> tuple[DenseMetric | None, Tensor, Tensor]:
    """Return the metric's matrices, scales and stretches − 1. Absent ones are None or empty."""
    none = like.new_empty(1, 0)
    if isinstance(metric, LowRankMetric):
        return metric.axes, metric.scales, metric.excess
    if isinstance(metric, DiagonalMetric):
        return None, metric.scales.expand_as(like), none
    assert isinstance(metric, DenseMetric)
    return metric, none, none


def _group_into_vectors(labels: Tensor | None, count: int, width: int) -> _Vectors:
    """Group the particles into SIMD vectors of one label each, padded with repeated particles."""
    if labels is None and count % width == 0:
        return _Vectors(width, [(0, 0, count // width)])
    own = np.zeros(count, np.int64) if labels is None else labels.numpy()
    order = own.argsort(kind="stable")
    used, firsts, counts = np.unique(own[order], return_index=True, return_counts=True)
    lengths = -(-counts // width)
    ends = lengths.cumsum()
    rows, places = order[firsts].repeat(lengths * width), np.empty_like(order)
    places[order] = np.arange(count) + ((ends - lengths) * width - firsts).repeat(counts)
    rows[places] = np.arange(count)
    groups = zip(used.tolist(), (ends - lengths).tolist(), ends.tolist(), strict=True)
    return _Vectors(width, list(groups), torch.from_numpy(rows), torch.from_numpy(places))


@dataclass(frozen=True)
class _Step:
    routine: Routine
    places: dict[bool, int]  # the matrix's offset in the constants, by whether it is transposed
    _tables: WeakIdKeyDictionary = field(default_factory=WeakIdKeyDictionary)

    def constants(self, metric: DenseMetric | None) -> Tensor:
        """Return the routine's constants, with a row for each of the metric's matrices."""
        if metric is None:
            return self.routine.constants.unsqueeze(0)
        # Cached, since they are fixed for many sweeps.
        if (matrices := metric.all) not in self._tables:
            table = self.routine.constants.repeat(len(matrices), 1)
            for transposed, start in self.places.items():
                blocks = in_blocks((matrices.mT if transposed else matrices).numpy())
                table[:, start : start + blocks[0].size] = torch.from_numpy(blocks).flatten(1)
            self._tables[matrices] = table
        return self._tables[matrices]


@lru_cache(8)
def _routine(shape: _Shape, drifts: bool) -> _Step:
    """Compile a kick (momentum update) and, if `drifts`, the position update after it."""
    tape, dim = Tape(), shape.dim
    matrices: dict[bool, Addresses] = {}

    def times(x: Addresses, transposed: bool) -> Addresses:
        if shape.own_matrix:
            matrix = tape.read(EXCESS, (dim, shape.columns))
            terms = tape.map(NUMBERS["mul"], matrix.T if transposed else matrix, x)
            return tape.reduce(NUMBERS["add"], 0.0, terms, (1,))[:, 0]
        sizes = (shape.columns, dim) if transposed else (dim, shape.columns)
        if transposed not in matrices:
            matrices[transposed] = tape.constant(in_blocks(np.zeros(sizes)))
        return tape.product(matrices[transposed], x)[: sizes[0]]

    def apply_metric(x: Addresses, transposed: bool) -> Addresses:
        """As `Metric.whiten` if `transposed`, and else as `Metric.velocity`."""
        if shape.metric is DenseMetric:
            return times(x, transposed)
        scales, multiply = tape.read(SCALES, (dim,)), NUMBERS["mul"]
        x = tape.map(multiply, x, scales) if transposed else x
        if shape.metric is LowRankMetric:
            along = tape.map(multiply, times(x, True), tape.read(EXCESS, (shape.columns,)))
            x = tape.map(NUMBERS["add"], times(along, False), x)
        return x if transposed else tape.map(multiply, x, scales)

    potential, gradient = tape.read(POTENTIAL, (1,)), tape.read(GRADIENT, (dim,))
    total = tape.map(NUMBERS["add"], tape.reduce(NUMBERS["add"], 0.0, gradient, (0,)), potential)
    tape.write(FAULT, tape.map(_lowest_fault, tape.read(FAULT, (1,)), potential, total))
    slope = apply_metric(tape.map(_zero_unless_finite, gradient, total), True)
    if shape.pulled:
        pull = tape.read(PULL, (dim,))
        slope = tape.map(NUMBERS["add"], pull, slope, tape.read(TIME, (1,)))

    kick = _traced_kick(shape.law, dim, shape.dtype)
    assert kick is not None
    before = [tape.read(index, state.shape) for index, state in enumerate(kick.outputs, MOMENTUM)]
    after = put_on_tape(tape, kick, np.concatenate([slope, tape.read(DURATION, (1,)), *before]))
    for index, values in enumerate(after, MOMENTUM):
        tape.write(index, values)
    if drifts:
        position, epsilon = tape.read(POSITION, (dim,)), tape.read(EPSILON, (1,))
        velocity = apply_metric(after[0], False)
        tape.write(POSITION, tape.map(NUMBERS["add"], position, velocity, epsilon))
        if shape.pulled:
            change = tape.map(NUMBERS["mul"], after[0], tape.read(STIFFNESS, (dim,)))
            tape.write(PULL, tape.map(NUMBERS["add"], pull, change, epsilon))
    places = {transposed: -int(each.flat[0]) for transposed, each in matrices.items()}
    return _Step(Routine(tape, shape.dtype), places)


@lru_cache(8)
def _traced_kick(law: Callable[[Tensor], Momentum], dim: int, dtype: torch.dtype) -> Program | None:
    """Return the program from (slope, duration, *state) to the state, or None if tracing fails."""
    first = law(torch.ones(1, dim, dtype=dtype, device=CPU))
    names = first.CHANGED_BY_KICK
    sizes = [getattr(first, name).shape[1] for name in names]

    def kick(row: Tensor) -> tuple[Tensor, ...]:
        slope, duration, *state = (part.clone() for part in row[None].split([dim, 1, *sizes], 1))
        momentum = copy.copy(first)
        vars(momentum).update(zip(names, state, strict=True))
        momentum.kick(slope, duration)
        return tuple(getattr(momentum, name)[0] for name in names)

    # The tracer uses private parts of torch, so its result is checked at a second point.
    example = torch.ones(dim + 1 + sum(sizes), dtype=dtype, device=CPU)
    other = example.cumsum(0).sin() / math.sqrt(dim)
    try:
        program = trace(kick, example)[0]
        put_on_tape(tape := Tape(), program, tape.read(0, tuple(example.shape)))
    except UntraceableError:
        return None
    found, expected = torch.cat(program(other[None]), 1)[0], torch.cat(kick(other))
    return program if torch.allclose(found, expected, 1e-3, 1e-3) else None


def _zero_unless_finite(x: Lanes, total: Lanes) -> Lanes:
    return (abs(total) < math.inf).choose(x, 0)


def _lowest_fault(lowest: Lanes, potential: Lanes, total: Lanes) -> Lanes:
    """Update the lowest finite V that had a non-finite gradient."""
    fault = ~(abs(total) < math.inf) & (abs(potential) < math.inf)
    return (fault & (potential < lowest)).choose(potential, lowest)
