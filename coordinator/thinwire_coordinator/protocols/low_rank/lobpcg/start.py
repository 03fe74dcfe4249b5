"""Where a search begins. A good start saves most of the iterations."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.power import presketching
from thinwire_coordinator.protocols.low_rank.power import protocol as power
from thinwire_coordinator.protocols.low_rank.problem import Problem, padded
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round

# Guard vectors beyond the k wanted widen the gap that sets the speed, and show where it lies.
_GUARDS = 4
# So many of them go on until no eigenvalue can have been missed. A guess gets no others.
ACTIVE_GUARDS = 2
# A search from random vectors takes no fewer.
_FEW_STEPS = 4
# The length of the random part of a guard that starts from a sketch.
_RANDOM_PART = 0.5

# Directions from each site, over the block's size, and how many more its survey finds.
_CORESET_OVERSAMPLING = 1.3
_SURVEY_EXTRA = 6
# A randomized survey finds its last energies too low, by less than this factor.
_SURVEY_MARGIN = 1.3
# Coresets are rounded by no more than this part of the k-th singular value.
_COARSEST_CORESET = 0.12
# Rounding adds this part of the error that the start has anyway.
_ROUNDING_PART = 0.5
# A unit direction's error. Near the coarsest, more bits save about as many steps as they cost.
_FINEST_DIRECTION, COARSEST_DIRECTION = 1e-9, 0.3
# A sketched start is this accurate. A finer one costs more than the iterations that it saves.
_START_EPS = 0.01
# It is rounded by this part of the k-th vector's length.
_SKETCHED_ERROR = 0.06
# The first left basis must hold whole images, so it skips a coarse pass.
_IMAGE_ERROR = 0.08
# Rows of the presketch of a tall dense share, for each component.
_PRESKETCH_ROWS = 200
# Under --max-bytes, the part of what is left that a start may take.
_BUDGET_PART = 0.3


@dataclass(frozen=True)
class Scales:
    """Rough figures, which set the precision of the first messages. 0 stands for unknown."""

    top: float = 0.0  # the largest singular value
    kth: float = 0.0  # hardly above the k-th
    tail: float = 0.0  # hardly above the best residual


@dataclass(frozen=True)
class Start:
    vectors: Array  # orthonormal; the block's other vectors are random
    errors: Array  # for rounding each
    random_lengths: Array  # of the random part of each of the block's vectors
    scales: Scales
    operand: pb.Operand | None = None  # makes `vectors` of what the servers hold
    coreset: Compact | None = None  # the sites' coresets, stacked
    was_random: Array | float = 0.0  # 1 for a vector that has grown from a random one
    image_lengths: Array | None = None  # about those of A times each vector
    image_errors: Array | float = _IMAGE_ERROR  # for rounding those, as parts of their lengths
    is_guess: bool = False
    is_from_gram: bool = False

    @property
    def size(self) -> int:
        return len(self.random_lengths)


def block_size(problem: Problem, guards: int = _GUARDS) -> int:
    size = min(problem.task.sketch_size or problem.k + guards, problem.n, problem.d)
    return max(min(size, problem.most_vectors), problem.k)


def begin(problem: Problem, angle: float) -> Conversation[Start]:
    """`angle` in radians is what is wanted."""
    size, by_rows = block_size(problem), problem.layout.partition == "rows"
    if problem.guess is not None:
        # Where the shares' energies add up, the tail follows by subtraction.
        tail = (yield from pilot(roughly(problem))).tail if problem.layout.partition == "sum" else 0
        return _from_guess(problem, problem.guess, angle, Scales(tail=tail))
    # Coresets, and a sketch of stacked rows, would each show a site's own part.
    if problem.task.lossless or (by_rows and problem.run.is_masked):
        # Where the first few steps would fill the space, one does.
        is_narrow = by_rows and problem.d <= _FEW_STEPS * size
        return _at_random(problem, block_size(problem, problem.d) if is_narrow else size)
    if by_rows:
        return (yield from _from_coresets(problem, size, angle))
    return (yield from _from_sketches(problem, size))


def from_vectors(vectors: Array, errors: Array, wanted: int | None, scales: Scales) -> Start:
    """Those after the `wanted` ones get a random part, so that no large eigenvalue is missed. None
    says that none can be."""
    errors = errors.clip(_FINEST_DIRECTION, COARSEST_DIRECTION)
    lengths = _RANDOM_PART * (np.arange(len(vectors)) >= (wanted or len(vectors)))
    return Start(vectors, errors, lengths, scales)


def _at_random(problem: Problem, size: int) -> Start:
    return Start(np.zeros((0, problem.d)), np.zeros(0), np.ones(size), Scales())


def _from_guess(problem: Problem, guess: Array, angle: float, scales: Scales) -> Start:
    """Rounded finely enough that a component which has not moved needs no more work."""
    size = block_size(problem, ACTIVE_GUARDS)
    vectors = guess[:size]
    errors = np.full(len(vectors), np.clip(_ROUNDING_PART * angle, 1e-3, COARSEST_DIRECTION))
    return Start(vectors, errors, 1.0 * (np.arange(size) >= len(vectors)), scales, is_guess=True)


def _from_sketches(problem: Problem, size: int) -> Conversation[Start]:
    rough = roughly(problem)
    if problem.run.spec.max_bytes:
        rough = dataclasses.replace(
            rough, reserved=problem.run.remaining - _BUDGET_PART * problem.room
        )
    found = yield from power.iterate(rough)
    if found.problem.is_presketch:
        yield from presketching.drop(problem)
    values, k = padded(found.values, size), problem.k
    if not values.any():
        return _at_random(problem, size)
    vectors = linalg.fill(found.basis[:size], size)
    errors = _SKETCHED_ERROR * values[k - 1] / np.maximum(values, 1e-300)
    # Rounding lets a little of the top k into every vector's image.
    lengths = np.hypot(values, _SKETCHED_ERROR * values[k - 1] * math.sqrt(k / problem.d))
    scales = Scales(float(values[0]), float(values[k - 1]) / 2, found.tail)
    start, guards = from_vectors(vectors, errors, None, scales), np.arange(size) >= k
    return dataclasses.replace(start, was_random=1.0 * guards, image_lengths=lengths)


def _from_coresets(problem: Problem, size: int, angle: float) -> Conversation[Start]:
    """The steeper the spectrum, the finer the coresets, until they alone give the answer."""
    run, k = problem.run, problem.k
    count = math.ceil(_CORESET_OVERSAMPLING * size)
    energies, tail = yield from _survey(problem, count)
    if not energies.any():
        return _at_random(problem, size)
    kth = float(energies[:, k - 1].max()) or float(np.sort(energies, None)[::-1][k - 1])
    counts = [
        min(count, len(own.values), _most_directions(problem, site))
        for site, own in enumerate(problem.known.spectra or [])
    ]
    unsent = float(sum(own[sent] for own, sent in zip(energies, counts, strict=True)))
    kth = kth or float(energies.max()) * 1e-12
    wanted = min(angle, math.sqrt(problem.eps * tail / (k * kth))) if problem.eps else 0.0
    relative = float(
        np.clip(_ROUNDING_PART * max(unsent / kth, wanted / 4), 1e-6, _COARSEST_CORESET)
    )
    cap = max(int(_BUDGET_PART * problem.room / problem.s), 1) if run.spec.max_bytes else 0
    rounding = products.rounding(relative * math.sqrt(kth / problem.d), 0, cap)
    coreset = yield from _coresets(problem, counts, rounding)

    values, top = linalg.right_singular(coreset.values, size)
    vectors, values = linalg.fill(coreset.spread(top), size), padded(values, size + 1)
    errors = relative / np.maximum(values[:size] / math.sqrt(kth), 1e-3)
    # No direction outside the block can have more than the coresets show and the sites held back.
    is_complete = values[size] ** 2 + _SURVEY_MARGIN * unsent < values[k - 1] ** 2
    scales = Scales(float(values[0]), float(values[k - 1]), tail)
    start = from_vectors(linalg.orthonormalise(vectors), errors, None if is_complete else k, scales)
    # A vector that the held-back directions could outweigh is hardly better than a random one.
    lengths = np.maximum(start.random_lengths, (values[:size] ** 2 < unsent) & (not is_complete))
    return dataclasses.replace(start, random_lengths=lengths, coreset=coreset)


def _survey(problem: Problem, count: int) -> Conversation[tuple[Array, float]]:
    """Each site's energies, to a little past `count`, and the sum of their tails beyond rank k."""
    run, k, found = problem.run, problem.k, count + _SURVEY_EXTRA
    step = pb.Survey(
        rank=k,
        directions=found,
        passes=2,
        fold_rows=min(_PRESKETCH_ROWS * k, 1 << 30),
        seed=run.seed("survey"),
    )
    spectra = problem.known.spectra = yield from run.ask("survey", step, pb.Spectrum)
    energies = np.array(
        [padded(np.square(own.values, dtype=np.float64), found) * own.energy for own in spectra]
    )
    return energies, float(energies[:, k:].sum()) + sum(own.rest for own in spectra)


def _most_directions(problem: Problem, site: int) -> int:
    """A start is not worth giving a site's rows away, even where the site would allow it."""
    return limits.most_directions(max(int(problem.layout.counts[site]) - problem.task.centre, 0))


def _coresets(problem: Problem, counts: list[int], rounding: Rounding) -> Conversation[Compact]:
    steps = [pb.Coreset(directions=count, rounding=rounding) for count in counts]
    decoder = Decoder[pb.Directions, Compact](
        lambda reply: codec.decode_compact(reply.correction, (None, problem.d))
    )
    round_ = Round("coresets", steps, decoder=decoder)
    parts = aligned(
        [decoder(reply) for reply in (yield from problem.run.ask_each(round_, pb.Directions))]
    )
    if [len(part.values) for part in parts] != counts:
        raise CorruptError("a server sent a coreset of the wrong size")
    columns = slice(None) if parts[0].values.shape[1] == problem.d else parts[0].columns
    return Compact(np.concatenate([part.values for part in parts]), columns, problem.d)


def roughly(problem: Problem) -> Problem:
    task = LowRankTask(k=problem.k, centre=problem.task.centre, eps=max(problem.eps, _START_EPS))
    return dataclasses.replace(problem, task=task, lossless=False)
