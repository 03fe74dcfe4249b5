"""Sends the servers a subspace, and measures it against the data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import LimitError
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Sketch
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling, products, sums
from thinwire_coordinator.protocols.low_rank import accuracy, noise_model
from thinwire_coordinator.protocols.low_rank.pilot import suits_single_precision
from thinwire_coordinator.protocols.low_rank.problem import (
    BASIS_SLOT,
    Candidate,
    Problem,
    Solution,
    padded,
)
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

FAILURE_PROBABILITY = 1e-6
HELD_BASIS = pb.Operand(slot=BASIS_SLOT)
RESIDUAL_SKETCH = 96
_SHORTEST_SKETCH, _LONGEST_SKETCH = 8, 1024
_SKETCH_BYTES, _MASKED_SKETCH_BYTES = 0.4, 1.0
# Those hold for shares with up to this many times the energy of the tail.
_USUAL_SHARES = 10
# A figure means something if it is this many standard errors of its rounding.
_LEAST_SIGNAL = 3
# A residual above this part of the energy keeps six digits when it is found by subtraction.
_DIFFERENCE_RANGE = 1e-3
# Each entry in a column of the sketch costs a pass, and the variance of a sketched norm does not
# depend on their number. So a share with this many rows for each of the sketch's gets only a few.
_TALL, _TALL_NONZEROS = 64, 2

# However little it would cost, a component is never rounded by more than this of its length.
_COARSEST = 0.25
_SKETCH_NOISE = 0.3


def sketch_bytes(problem: Problem) -> float:
    """For an entry. It needs more bits where the shares are far larger than the tail."""
    seen = problem.known.pilot
    excess = seen.shares / (_USUAL_SHARES * seen.tail) if seen and seen.tail else 0.0
    extra = math.log2(max(excess, 1)) / 16 if problem.run.spec.max_bytes else 0.0
    return extra + (_MASKED_SKETCH_BYTES if problem.run.is_masked else _SKETCH_BYTES)


def broadcast(
    problem: Problem, candidate: Candidate, max_bytes: float = math.inf
) -> tuple[pb.Operand, Array]:
    """The operand that carries the basis, and the basis as the servers will have it."""
    width = candidate.basis.shape[1]
    allowed = problem.error(candidate.rounding_fraction, candidate.tail, width)
    values = np.maximum(padded(candidate.values, problem.k), 1e-300)
    errors = np.minimum(allowed / values, _COARSEST / math.sqrt(width))
    rounded = codec.round_matrix(candidate.basis, problem.rounding(errors, max_bytes=max_bytes))
    sent = rounded.compact.values
    if np.linalg.eigvalsh(sent @ sent.T)[0] < 1e-3:
        # Orthonormalising dependent rows would give each machine its own answer.
        rounded = codec.round_matrix(
            _sparse_stand_in(candidate.basis, rounded.values), products.rounding(0.01)
        )
    operand = pb.Operand(value=rounded.message, slot=BASIS_SLOT, orthonormalise=True)
    return operand, linalg.orthonormalise(rounded.compact)


def close(problem: Problem, candidate: Candidate) -> Conversation[Solution]:
    if problem.layout.partition == "rows":
        return (yield from _close_rows(problem, candidate))
    solution = yield from _close_sum(problem, candidate)
    known = solution.uncertainty
    if known is None or problem.layout.partition != "sum" or not problem.lossless:
        return solution
    # The noise of a rounded pilot shows the size of the shares, and here nothing was rounded.
    norm = max(known.shares_norm, math.sqrt((yield from shares_energy(problem))))
    return dataclasses.replace(solution, uncertainty=dataclasses.replace(known, shares_norm=norm))


def shares_energy(problem: Problem) -> Conversation[float]:
    if problem.known.shares_energy is None:
        problem.known.shares_energy = yield from standardise.energy(problem.run)
    return problem.known.shares_energy


def rotation_of(triangles: Sequence[pb.Evidence], k: int) -> tuple[Array, Array]:
    """The singular values and right vectors of A V, from each server's factor of A_t V."""
    stacked = np.concatenate([codec.decode(reply.triangle, (None, k)) for reply in triangles])
    _, values, rotation = np.linalg.svd(linalg.pad_rows(stacked, k), full_matrices=False)
    return values, rotation


def bound_facts(
    evidence: Sequence[pb.Evidence], optimum: float, energy: float, certain: bool
) -> dict[str, Any]:
    """`optimum` is a lower bound on the best residual, before arithmetic error."""
    residual = sum(reply.residual for reply in evidence)
    error = sum(reply.arithmetic_error for reply in evidence)
    bound = max((residual + error) / (optimum - error), 1.0) if optimum > error else None
    if residual <= accuracy.ZERO**2 * energy:
        bound, certain = 1.0, True
    probability = None if bound is None else 0.0 if certain else FAILURE_PROBABILITY
    return {"ratio_bound": bound, "ratio_bound_failure_probability": probability}


def value_rows(problem: Problem) -> float:
    """Rows of the sketch that estimates the singular values of a sum."""
    return (
        math.inf if problem.lossless and not problem.eps else min(40 / max(problem.eps, 1e-4), 1e5)
    )


def measure_rows(
    problem: Problem, operand: pb.Operand, basis: Array, unsquared: bool
) -> Conversation[Solution]:
    """`operand` leaves the basis in BASIS_SLOT. `unsquared` keeps the digits of small values."""
    run, k = problem.run, problem.k
    spectra = yield from survey(problem)
    step = pb.Examine(basis=operand, failure_probability=FAILURE_PROBABILITY / problem.s)
    evidence = yield from run.ask("examine", step, pb.Evidence)
    facts = bound_facts(
        evidence,
        sum(reply.own_tail for reply in evidence),
        sum(spectrum.energy for spectrum in spectra),
        all(reply.is_certain for reply in evidence),
    )
    if unsquared:
        evidence = yield from run.ask("measure", pb.Triangle(basis=HELD_BASIS), pb.Evidence)
    values, rotation = rotation_of(evidence, k)
    return Solution(basis, rotation, values, sum(reply.residual for reply in evidence), facts)


def measure_masked_rows(
    problem: Problem, operand: pb.Operand, basis: Array, values: Array, energy: float
) -> Conversation[Solution]:
    """For singular vectors whose values are known. No bound is proved: that needs each share's own
    spectrum."""
    residual, rotation = energy - linalg.energy(values), np.eye(problem.k)
    if residual > _DIFFERENCE_RANGE * energy:
        return Solution(basis, rotation, values, residual, {}, unsent=operand)
    found = yield from pooling.pooled(problem.run, "energies_along", basis=operand, count=problem.k)
    energies, residual = found[0, :-1].clip(0), max(float(found[0, -1]), 0.0)
    order = np.argsort(-energies, kind="stable")
    return Solution(basis, rotation[order], np.sqrt(energies[order]), residual, {})


def measure_residual(
    problem: Problem,
    operand: pb.Operand,
    basis: Array,
    values: Array,
    tail: float,
    size: float,
    energy: float,
) -> Conversation[Solution]:
    """For singular vectors whose values are known, unless the partition is `rows`.

    Columns' energies add up to the whole `energy`. The shares of a sum need a sketch of this size.
    """
    residual, rotation = energy - linalg.energy(values), np.eye(problem.k)
    if problem.layout.partition == "columns" and residual > _DIFFERENCE_RANGE * energy:
        return Solution(basis, rotation, values, residual, {}, unsent=operand)
    most = min(
        math.sqrt(max(problem.room / 2, 0) / (problem.s * sketch_bytes(problem))), _LONGEST_SKETCH
    )
    size = max(min(max(size, RESIDUAL_SKETCH), most), _SHORTEST_SKETCH)
    rows = min(size, max(limits.most_directions(problem.n), 1))  # the share itself stays
    product, sides = _residual_product(problem, operand, rows, size)
    if sides[0] is not None and problem.n >= _TALL * rows:
        product.left.sketch.nonzeros = min(sides[0].nonzeros, _TALL_NONZEROS)
    error = _SKETCH_NOISE * math.sqrt(tail / (_entries(problem, sides) * problem.s))
    seed = problem.run.seed("dither", "residual")
    if error and not problem.task.lossless:
        product.rounding.CopyFrom(products.rounding(error, seed))
    single = not problem.lossless and suits_single_precision(problem.s * energy, tail)
    (outside,) = yield from problem.multiply(
        "measure", product, single=single, lengths=[_row_length(problem, tail, sides)]
    )
    residual, spread = _estimate(outside, [sketch is not None for sketch in sides])
    _require_signal(problem, residual, _noise_error(outside, outside.values.size), tail)
    facts = {"residual_spread": spread, "estimates": ["residual", "explained_variance_ratio"]}
    return Solution(basis, rotation, values, residual, facts)


def survey(problem: Problem) -> Conversation[list[pb.Spectrum]]:
    if problem.known.spectra is None:
        k, run = problem.k, problem.run
        step = pb.Survey(rank=k, directions=2 * k + 20, passes=2, seed=run.seed("survey"))
        problem.known.spectra = yield from run.ask("survey", step, pb.Spectrum)
    return problem.known.spectra


def _close_rows(problem: Problem, candidate: Candidate) -> Conversation[Solution]:
    yield from survey(problem)
    room = 0.9 * problem.room - problem.s * 16 * problem.k**2
    operand, basis = broadcast(problem, candidate, room)
    solution = yield from measure_rows(problem, operand, basis, unsquared=not problem.eps)
    return noise_model.settled(problem, candidate, solution)


def _residual_product(
    problem: Problem, basis: pb.Operand, rows: float, columns: float
) -> tuple[pb.Product, tuple[Sketch | None, Sketch | None]]:
    """A sketch of A (I - V V^T) from both sides."""
    sides = problem.row_sketch(rows, "residual", 1), problem.column_sketch(columns, "residual", 2)
    return pb.Product(left=side(sides[0]), right=side(sides[1]), without=basis), sides


def _entries(problem: Problem, sides: tuple[Sketch | None, Sketch | None]) -> int:
    return products.size_of(sides[0], problem.n) * products.size_of(sides[1], problem.d)


def _row_length(problem: Problem, tail: float, sides: tuple[Sketch | None, Sketch | None]) -> float:
    """In the sketch of the residual. The tail tends to be put too low, and the rows differ."""
    return 1.5 * math.sqrt(tail / products.size_of(sides[0], problem.n))


def _close_sum(problem: Problem, candidate: Candidate) -> Conversation[Solution]:
    """Sketches of A V and of A (I - V V^T), drawn afresh so that the fit cannot flatter them."""
    k, s, room = problem.k, problem.s, problem.room
    operand, basis = broadcast(problem, candidate, 0.55 * room)
    room -= s * operand.ByteSize()
    rows = min(
        value_rows(problem), max(0.5 * room / (s * k * sketch_bytes(problem)), 2 * k), problem.n + 1
    )
    rows = min(rows, problem.most_sketch_rows(k))
    size = min(
        RESIDUAL_SKETCH,
        max(math.sqrt(max(0.1 * room, 0) / (s * sketch_bytes(problem))), _SHORTEST_SKETCH),
    )
    left = problem.row_sketch(rows, "values")
    height = products.size_of(left, problem.n)
    noise = _SKETCH_NOISE if left else min(_SKETCH_NOISE, 0.2 * problem.eps * math.sqrt(height))
    noise *= min(1.0, 10 * candidate.rounding_fraction)
    scales = np.maximum(padded(candidate.values, k), math.sqrt(candidate.tail / problem.d))
    scores = pb.Product(
        left=side(left),
        right=pb.Side(vectors=operand),
        transpose=True,
        rounding=problem.rounding(
            noise * scales / math.sqrt(height * s), "values", max_bytes=0.6 * room
        ),
    )
    rest, sides = _residual_product(
        problem, HELD_BASIS, min(size, problem.most_sketch_rows(size)), size
    )
    rest.coarse = problem.coarse is not None  # which is far longer than this sketch
    error = noise * math.sqrt(candidate.tail / (_entries(problem, sides) * s))
    rest.rounding.CopyFrom(problem.rounding(error, "residual", max_bytes=0.15 * room))
    image, outside = yield from problem.multiply(
        "measure",
        scores,
        rest,
        single=candidate.single,
        lengths=[scales, _row_length(problem, candidate.tail, sides)],
    )
    values, rotation = _denoised(image, scales)
    residual, spread = _estimate(outside, [sketch is not None for sketch in sides])
    _require_signal(problem, residual, _noise_error(outside, outside.values.size), candidate.tail)
    errors = _noise_error(image, height) * k * scales**2 / (linalg.energy(scales) or 1)
    least = candidate.tail / min(problem.n, problem.d)
    _require_signal(problem, values**2, np.sort(errors)[::-1], least)
    is_exact = problem.lossless and sides == (None, None)
    estimates = [] if is_exact else ["residual", "explained_variance_ratio"]
    if left is not None or not problem.lossless:
        estimates += ["singular_values", "explained_variance"]
    facts = {"residual_spread": spread, "estimates": estimates}
    # Sketches and dither both blur the k x k problem that orders the components.
    added = image.noise * image.values.size / linalg.energy(scales) if image.noise else 0.0
    variance = (
        (left is not None) + 2 * added + added**2
    ) / height + problem.is_presketch / problem.n
    solution = Solution(basis, rotation, values, residual, facts)
    return noise_model.settled(problem, candidate, solution, variance)


def _noise_error(sketched: sums.Total, entries: int) -> float:
    """The standard error that rounding gives the sum of so many entries' squares."""
    return sketched.noise * math.sqrt(2 * entries)


def _require_signal(
    problem: Problem, energies: Array | float, errors: Array | float, least: float
) -> None:
    """Refuses a budget that leaves only noise of these energies, which are at least `least`."""
    seen = problem.known.pilot
    is_noise = errors > np.maximum(np.divide(energies, _LEAST_SIGNAL), least)
    if seen and seen.is_low_rank:  # all but the first may be zeros
        is_noise = np.atleast_1d(is_noise)[: np.ndim(energies)]
    if problem.run.spec.max_bytes and np.any(is_noise):
        raise LimitError(limits.BUDGET_TOO_SMALL)


def _denoised(image: sums.Total, scales: Array) -> tuple[Array, Array]:
    """The singular values of the sketch of A V, less the energy that rounding added."""
    k = len(scales)
    values, vectors = linalg.right_singular(linalg.pad_rows(image.values.T, k))
    if image.noise:
        added = image.noise * image.values.size * scales**2 / linalg.energy(scales)
        values = np.sqrt((values**2 - vectors**2 @ added).clip(0))
    order = np.argsort(-values, kind="stable")
    return values[order], vectors[order]


def _estimate(sketched: sums.Total, is_random: list[bool]) -> tuple[float, float]:
    """A squared norm, and its standard error: rows, and columns, are nearly independent draws."""
    squares = np.square(sketched.values)
    variance = 4 * sketched.noise * float(squares.sum())
    for axis, random in enumerate(is_random):
        if random:
            sums = squares.sum(axis=1 - axis)
            # One draw shows no spread. That of a squared normal number is twice its square.
            variance += len(sums) * float(
                np.var(sums, ddof=1) if len(sums) > 1 else 2 * sums[0] ** 2
            )
    return max(float(squares.sum()) - sketched.noise * squares.size, 0.0), math.sqrt(variance)


def _sparse_stand_in(basis: Array, sent: Array) -> Array:
    """Under a tiny byte budget rows round to nothing: each of those becomes a coordinate axis."""
    rows: list[Array] = []
    for wanted, row in zip(basis, sent, strict=True):
        held = linalg.orthonormalise(np.array(rows)) if rows else np.zeros((0, len(row)))
        if linalg.energy(linalg.project_out(row, held)) < 0.02:
            freedom = 1 - np.square(held).sum(axis=0)
            row = np.zeros(len(row))
            row[np.argmax(freedom * (np.abs(wanted) + 1e-3))] = 1
        rows.append(row)
    return np.array(rows)
