"""Subspace iteration on a sketch S A that is never formed in one place. Any partition.

    down  X            l = k + 5 directions
    up    S A_t X      S has m rows, and is drawn afresh each time
    down  Q            an orthonormal basis of S A X
    up    Q^T S A_t    whose top right singular vectors are the next X

Cost: 2 s (m + d) l numbers an iteration, with m = O(k / eps) at the end and far less before.
Everything is rounded without bias, to about two bits a number.

It stops when the progress of the last step, extrapolated at the rate that the spectrum implies,
and the noise of the last sketch together fit within eps. That is an estimate, not a proof.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import codec, linalg, sketch
from thinwire_common.arrays import Array
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.low_rank import power_noise
from thinwire_coordinator.protocols.low_rank.closing import close
from thinwire_coordinator.protocols.low_rank.pilot import Pilot, pilot
from thinwire_coordinator.protocols.low_rank.power_noise import Resolution
from thinwire_coordinator.protocols.low_rank.problem import (
    ROUND_BYTES,
    Candidate,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.rounds import Conversation

# How eps is shared out. What is left over covers the error of the estimates.
_NOISE_SHARE = 0.4
_UNCONVERGED_SHARE = 0.2
_UP_SHARE = 0.1
_DOWN_SHARE = 0.2

FIRST_COARSENESS = 16
# Fewer could stop on a flat spectrum before a value a few times the rest has shown itself.
LEAST_ITERATIONS = 3
_MOST_ITERATIONS = 60
_SLOWEST_RATE = 3.0
BYTES_A_NUMBER = 0.35


@dataclass(frozen=True)
class _Iterate:
    values: Array
    basis: Array
    floors: Array  # what each direction's image is surely not shorter than


def block_size(problem: Problem) -> int:
    size = problem.task.second_sketch_size or problem.k + max(5, problem.k // 4)
    return min(size, problem.n, problem.d)


def final_level(problem: Problem) -> float:
    """The noise level that a spectrum with no near ties needs."""
    return _NOISE_SHARE * problem.eps / problem.k


def resolution(problem: Problem, level: float) -> Resolution:
    least = 16 * block_size(problem)
    chosen = power_noise.resolution(level, problem.n, least, problem.layout.rows_by_label)
    return Resolution(problem.task.sketch_size or chosen.rows, chosen.rounding)


def iteration_bytes(problem: Problem, rows: int) -> float:
    width = problem.d / (problem.s if problem.layout.partition == "columns" else 1)
    numbers = 2 * (rows + width) * block_size(problem)
    return problem.s * (BYTES_A_NUMBER * numbers + 2 * ROUND_BYTES + 20 * block_size(problem))


def solve(problem: Problem) -> Conversation[Solution]:
    k, eps, run = problem.k, problem.eps, problem.run
    seen = yield from pilot(problem, always=True)
    reserve = 0.3 * run.remaining if run.spec.max_bytes else 0
    level = FIRST_COARSENESS * final_level(problem)
    current = yield from _start(problem, seen, 0.1 * run.remaining)
    tail, reached, rows = seen.tail, False, 0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        room = (run.remaining - reserve) / max(LEAST_ITERATIONS + 1 - iteration, 1)
        level = _affordable(problem, level, room)
        if iteration > 1 and iteration_bytes(problem, resolution(problem, level).rows) > 4 * room:
            break
        before, rows = current, resolution(problem, level).rows
        current, gains = yield from _iterate(problem, before, level, tail, seen, iteration, room)
        energies = current.values**2
        tail = max(seen.tail, 0.8 * float(energies[k:].sum()))
        noise = power_noise.noise_loss(level, energies, k, tail)
        ahead = _progress_ahead(gains - level * tail, energies, k)
        settled = ahead + noise <= (_NOISE_SHARE + _UNCONVERGED_SHARE) * eps * tail
        reached = iteration >= LEAST_ITERATIONS and (settled or seen.is_low_rank)
        if reached or (problem.task.sketch_size and iteration > 8):
            break
        wanted = max(_NOISE_SHARE * eps * tail, 0.25 * ahead)
        stalled = iteration > LEAST_ITERATIONS and ahead < 4 * noise
        level = power_noise.level_for(wanted, energies, k, tail, level / (1.5 if stalled else 1))
    facts = {
        "sketch_sizes": [min(rows, problem.n), block_size(problem)],
        "eps_reached": reached and not problem.task.sketch_size,
    }
    basis = linalg.fill(current.basis[:k], k)
    candidate = Candidate(basis, current.values, tail, seen.single, facts, _DOWN_SHARE)
    return (yield from close(problem, candidate))


def _affordable(problem: Problem, level: float, room: float) -> float:
    while level < 1 and iteration_bytes(problem, resolution(problem, level).rows) > room:
        level *= 1.25
    return level


def _progress_ahead(gains: Array, energies: Array, k: int) -> float:
    """Each half step shrinks direction i's error by about the last energy over its own."""
    rates = np.minimum(energies[-1] / np.maximum(energies[:k], 1e-300), 1)
    ahead = np.minimum(rates / np.maximum(1 - rates, 1e-9), _SLOWEST_RATE)
    return max(float(gains[:k] @ ahead), 0.0)


def _start(problem: Problem, seen: Pilot, room: float) -> Conversation[_Iterate]:
    """Random combinations of A's rows: half an iteration that needs nothing sent down."""
    size = block_size(problem)
    left = sketch.dense_sign(size, problem.run.seed("start"))
    error = problem.error(1.0, seen.tail, problem.d, _senders(problem)) / math.sqrt(problem.eps) / 4
    product = pb.Product(left=side(left), rounding=problem.rounding(error, "start", max_bytes=room))
    (start,) = yield from problem.multiply("start", product, single=seen.single)
    values, basis = linalg.right_singular(start.values)
    # The tail's energy inflates every value of so short a sketch.
    floors = np.sqrt((values**2 / 2 - 4 * seen.tail / size).clip(0))
    return _Iterate(values, basis, floors)


def _iterate(
    problem: Problem,
    before: _Iterate,
    level: float,
    tail: float,
    seen: Pilot,
    number: int,
    room: float,
) -> Conversation[tuple[_Iterate, Array]]:
    """The next iterate, and how much energy each of its directions gained on the last one."""
    chosen, d = resolution(problem, level), problem.d
    left = problem.row_sketch(chosen.rows, "S", number)
    rows = products.size_of(left, problem.n)
    coarseness = max(level / final_level(problem), 0.1)
    long_room, short_room = (0.45 * room * part / (rows + d) for part in (rows, d))
    floors = np.maximum(before.floors, math.sqrt(tail / min(problem.n, d)))

    # A direction's error must neither cost much nor let the top direction swamp its image.
    errors = np.minimum(
        problem.error(coarseness, tail, d) / np.maximum(before.values, 1e-300),
        np.minimum(0.3 * floors / max(before.values[0], 1e-300), 0.5 / math.sqrt(d)),
    )
    spans = problem.layout.column_spans
    down = problem.rounding(errors, max_bytes=short_room)
    parts = {
        span.start: codec.round_matrix(before.basis[:, span], down).message
        for span in (spans if problem.layout.partition == "columns" else spans[:1])
        if span.stop > span.start
    }
    nothing = codec.encode(np.zeros((len(errors), 0)))
    own = [parts[span.start] if span.stop > span.start else nothing for span in spans]
    errors = chosen.rounding * floors / math.sqrt(rows * problem.s)
    product = pb.Product(
        left=side(left),
        transpose=True,
        rounding=problem.rounding(errors, "image", number, max_bytes=long_room),
    )
    (image,) = yield from problem.multiply("multiply", product, single=seen.single, own_vectors=own)

    down = problem.rounding(chosen.rounding / math.sqrt(rows), "Q", number, max_bytes=long_room)
    q = codec.round_matrix(_unbiased_basis(image, floors), down).message
    error = problem.error(_UP_SHARE * coarseness, tail, d, _senders(problem))
    product = pb.Product(left=side(left, q), rounding=problem.rounding(error, max_bytes=short_room))
    (answer,) = yield from problem.multiply("multiply back", product, single=seen.single)
    values, basis = linalg.right_singular(answer.values)
    held = np.linalg.svd(answer.values @ before.basis.T, compute_uv=False)
    gains = values**2 - held**2 - _UP_SHARE * coarseness * problem.eps * tail / problem.k
    floors = np.sqrt((values**2 - 1.5 * level * tail).clip(values**2 / 4))
    return _Iterate(values, basis, floors), gains


def _unbiased_basis(image: products.Answer, floors: Array) -> Array:
    """Rows whose expected values are orthonormal: the rounding noise is left out of their norms."""
    rows = image.values
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    noise = image.noise * rows.size * floors**2 / (linalg.energy(floors) or 1) / norms / norms
    unit = rows / norms[:, None]
    if noise.max() < 1e-6:
        return linalg.orthonormalise(unit)
    energies, turn = np.linalg.eigh(unit @ unit.T - np.diag(noise))
    energies = np.maximum(energies, np.maximum(0.5 * noise @ turn**2, 1e-12))
    return np.asarray((turn / np.sqrt(energies)) @ turn.T @ unit)


def _senders(problem: Problem) -> int:
    """How many servers' rounding errors add up in each column of a product from the left."""
    return 1 if problem.layout.partition == "columns" else problem.s
