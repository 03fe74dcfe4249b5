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

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.closing import close
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.power import presketching
from thinwire_coordinator.protocols.low_rank.power.noise import level_for, noise_loss
from thinwire_coordinator.protocols.low_rank.power.sizes import (
    FIRST_COARSENESS,
    Purse,
    block_size,
    final_level,
    resolution,
)
from thinwire_coordinator.protocols.low_rank.problem import (
    ROUND_BYTES,
    Candidate,
    Pilot,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation

# How eps is shared out. What is left over covers the error of the estimates.
_ITERATION_SHARE = 0.7
_UP_SHARE = 0.08
_DOWN_SHARE = 0.17

# Fewer could stop on a flat spectrum before a value a few times the rest has shown itself.
LEAST_ITERATIONS = 3
_MOST_ITERATIONS = 60
_SLOWEST_RATE = 4.0
# With more error than this still to shed, two coarser steps cost less than one that ends the run.
_MOST_CARRIED = 0.55
_LEAST_FOLD = 2.5  # a fold must be this many times finer than the noise level


@dataclass(frozen=True)
class _Iterate:
    values: Array
    basis: Array
    floors: Array  # what each direction's image is surely not shorter than


def solve(whole: Problem) -> Conversation[Solution]:
    problem, seen = yield from _fold_and_look(whole)
    k = problem.k
    purse = Purse(problem)
    level = FIRST_COARSENESS * final_level(problem)
    current = yield from _start(problem.coarse or problem, seen, 0.1 * problem.room)
    tail, reached, rows, loss = seen.tail, False, 0, math.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        affordable = purse.affordable(problem, level, is_first=iteration == 1)
        if affordable is None:
            break
        level = affordable
        if problem is not whole and level * problem.n < _LEAST_FOLD:
            problem = whole
            yield from presketching.unfold(whole)
        # A step that may find eps reached is never taken on the coarse fold.
        stage = presketching.cheapest(problem, level) if iteration < LEAST_ITERATIONS else problem
        rows = resolution(stage, level).rows
        current, gains = yield from _iterate(stage, current, level, tail, seen, iteration, purse)
        purse.learn(stage, level)
        energies = current.values**2
        tail = max(seen.tail, 0.8 * float(energies[k:].sum()))
        fold_level = 0 if problem is whole else 1 / problem.n
        noise = noise_loss(level + fold_level + stage.is_coarse / stage.n, energies, k, tail)
        ahead = _progress_ahead(gains - level * tail, energies, k)
        allowed = _ITERATION_SHARE * problem.eps * tail
        reached = iteration >= LEAST_ITERATIONS and (ahead + noise <= allowed or seen.is_low_rank)
        if reached or (problem.task.sketch_size and iteration > 8):
            break
        wanted = _next_noise(ahead, noise, loss, allowed, iteration)
        level = level_for(wanted, energies, k, tail, level, fold_level)
        if resolution(problem, level).rows >= problem.n:  # finer bits cost less than another step
            level = level_for(0.5 * allowed, energies, k, tail, level, fold_level)
        loss = ahead + noise
    facts = {
        "sketch_sizes": [min(rows, problem.n), block_size(problem)],
        "eps_reached": reached and not problem.task.sketch_size and not seen.is_swamped,
    }
    basis = linalg.fill(current.basis[:k], k)
    candidate = Candidate(basis, current.values, tail, seen.single, facts, _DOWN_SHARE)
    return (yield from close(problem, candidate))


def _fold_and_look(whole: Problem) -> Conversation[tuple[Problem, Pilot]]:
    """Folding is in single precision, so it is undone if the pilot finds that too coarse."""
    problem = yield from presketching.fold(whole, final_level(whole))
    seen = yield from pilot(problem.coarse or problem, always=True)
    if problem is whole or seen.single:
        return problem, seen
    yield from presketching.unfold(whole)
    whole.known.pilot = None
    return whole, (yield from pilot(whole))


def _next_noise(ahead: float, noise: float, last_loss: float, allowed: float, done: int) -> float:
    """Noise far below the error of convergence is wasted, so a fine step is taken only when it
    may be the last."""
    carried = min(max(ahead / (last_loss or 1), 0.15), 0.7) * (ahead + noise)
    if carried < _MOST_CARRIED * allowed and done + 1 >= LEAST_ITERATIONS:
        return 0.93 * allowed - carried
    return max(noise / 2.5, 0.2 * carried)


def _progress_ahead(gains: Array, energies: Array, k: int) -> float:
    """Each half step shrinks direction i's error by the ratio of energies. The error is spread
    over the tail, whose typical energy is well below the block's last, unless the tail is flat."""
    rates = np.minimum(energies[-1] / np.maximum(energies[:k], 1e-300), 1)
    rates *= (1 + rates) / 2
    ahead = np.minimum(rates / np.maximum(1 - rates, 1e-9), _SLOWEST_RATE)
    return max(float(gains[:k] @ ahead), 0.0)


def _start(problem: Problem, seen: Pilot, room: float) -> Conversation[_Iterate]:
    """Random combinations of A's rows: half an iteration that needs nothing sent down."""
    size = block_size(problem)
    left = sketch.dense_sign(size, problem.run.seed("start"))
    error = math.sqrt(0.1 * seen.tail / (size * problem.d * _senders(problem)))
    product = pb.Product(left=side(left), rounding=problem.rounding(error, max_bytes=room))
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
    purse: Purse,
) -> Conversation[tuple[_Iterate, Array]]:
    """The next iterate, and how much energy each of its directions gained on the last one."""
    chosen, d = resolution(problem, level), problem.d
    left = problem.row_sketch(chosen.rows, "S", number)
    rows = products.size_of(left, problem.n)
    coarseness = max(level / final_level(problem), 0.1)
    floors = np.maximum(before.floors, math.sqrt(tail / min(problem.n, d)))

    sizes = np.maximum(floors, before.values / 3)
    # A damps white noise in X, so X needs few bits; but the top direction must not swamp an image.
    swamping = 0.3 * sizes / max(before.values[0], 1e-300)
    errors = np.minimum(swamping, math.sqrt(min(level, 1 / d) / 2))
    spans = problem.layout.column_spans
    down = problem.rounding(errors, "X", number, max_bytes=0.4 * purse.room)
    parts = {
        span.start: codec.round_matrix(before.basis[:, span], down).message
        for span in (spans if problem.layout.partition == "columns" else spans[:1])
        if span.stop > span.start
    }
    nothing = codec.encode(np.zeros((len(errors), 0)))
    own = [parts[span.start] if span.stop > span.start else nothing for span in spans]
    errors = chosen.up_error * floors / math.sqrt(rows * problem.s)
    product = pb.Product(
        left=side(left),
        transpose=True,
        rounding=problem.rounding(errors, "image", number, max_bytes=0.35 * purse.room),
    )
    (image,) = yield from problem.multiply("multiply", product, single=seen.single, own_vectors=own)

    down = problem.rounding(
        chosen.down_error / math.sqrt(rows), "Q", number, max_bytes=0.7 * purse.room
    )
    q = codec.round_matrix(_unbiased_basis(image, floors), down).message
    room = purse.room - problem.s * (q.ByteSize() + ROUND_BYTES)
    error = problem.error(_UP_SHARE * coarseness, tail, d)
    error = problem.legible(error, sizes[: problem.k][-1] ** 2, tail) / math.sqrt(_senders(problem))
    allowed = 4 * _UP_SHARE * coarseness * problem.eps * tail
    rounding = problem.ranking_rounding(error, sizes[: problem.k][-1] ** 2, allowed, room)
    product = pb.Product(left=side(left, q), rounding=rounding)
    (answer,) = yield from problem.multiply("multiply back", product, single=seen.single)
    values, basis = linalg.right_singular(answer.values)
    held = np.linalg.svd(answer.values @ before.basis.T, compute_uv=False)
    gains = values**2 - held**2 - _UP_SHARE * coarseness * problem.eps * tail / problem.k
    floors = np.sqrt((values**2 - 1.5 * level * tail).clip(values**2 / 4))
    return _Iterate(values, basis, floors), gains


def _unbiased_basis(image: products.Answer, floors: Array) -> Array:
    """Rows whose expected values are orthonormal: the rounding noise is left out of their norms."""
    rows = image.values
    added = image.noise * rows.size * floors**2 / (linalg.energy(floors) or 1)
    norms = np.sqrt(np.maximum(np.vecdot(rows, rows), np.maximum(added, 1e-300)))
    noise = added / norms**2
    unit = rows / norms[:, None]
    if noise.max() < 1e-6:
        return linalg.orthonormalise(unit)
    energies, turn = np.linalg.eigh(unit @ unit.T - np.diag(noise))
    energies = np.maximum(energies, np.maximum(0.5 * noise @ turn**2, 1e-12))
    return np.asarray((turn / np.sqrt(energies)) @ turn.T @ unit)


def _senders(problem: Problem) -> int:
    """How many servers' rounding errors add up in each column of a product from the left."""
    return 1 if problem.layout.partition == "columns" else problem.s


def cost(problem: Problem) -> Cost:
    size, total = block_size(problem), costs.pilot(problem) + costs.close(problem, 0.2)
    width = costs.own_columns(problem) / problem.d
    # The margin for the worst pair of directions weighs more when there are few.
    last = 0.9 / (1 + 6 / problem.k)
    for coarseness in (FIRST_COARSENESS, 6, 3 * last, last):
        rows = resolution(problem, coarseness * final_level(problem)).rows
        long = costs.numbers(problem, 2 * rows, size, 1.25 / 8 * _fill(problem, problem.n / rows))
        total += (
            costs.rounds(problem, 2)
            + long
            + costs.wide_vectors(problem, 2 * size * width, coarseness / 1.5)
        )
    return total


def _fill(problem: Problem, rows_mixed: float) -> float:
    """Vectors made from a few sparse rows are mostly small, and cheaper."""
    return 0.6 if rows_mixed < 4 and all(site.is_sparse for site in problem.layout.sites) else 1.0


PROTOCOL = Protocol(
    solve,
    cost,
    fits_a_budget=True,
    default_reason="the shares of a row are apart, and its cost is only linear in 1/eps",
)
