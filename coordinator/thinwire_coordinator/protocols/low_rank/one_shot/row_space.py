"""The opening that kvw and adaptive-compress share: find the row space of S A, then apply it."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import integers, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Sketch
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Pilot, Problem
from thinwire_coordinator.protocols.products import side, size_of
from thinwire_coordinator.protocols.rounds import Conversation

ROUNDING_FRACTION = 0.03  # of eps, for each matrix
_TURN_BITS = 50


@dataclass(frozen=True)
class RowSpace:
    message: Matrix  # what the servers are sent
    rows: Array  # and what they decode: S A itself in the integer form, else a basis of its rows

    def orthonormal(self, image: Array) -> tuple[Array, Array]:
        """Given L A rows^T: an orthonormal basis U of the rows, and L A U^T."""
        rows = self.rows
        if rows.dtype.kind != "f":
            # Floats would lose the small directions, so they are separated in integers first.
            left = np.linalg.svd(rows.astype(np.float64), full_matrices=False)[0]
            turn = np.rint(np.ldexp(left, _TURN_BITS)).astype(np.int64)
            rows = integers.product(turn.T, rows).astype(np.float64)
            image = integers.product(image, turn).astype(np.float64)
        norms = np.linalg.norm(rows, axis=1)
        norms[norms == 0] = 1
        left, values, basis = np.linalg.svd(rows / norms[:, None], full_matrices=False)
        kept = values > 1e-6
        return basis[kept], (image / norms) @ (left[:, kept] / values[kept])


def first_size(problem: Problem) -> int:
    """Rows of S: O(k / eps)."""
    k = problem.k
    return problem.task.sketch_size or math.ceil(k + 2 * (k + 2) / problem.eps)


def find_row_space(problem: Problem, left: Sketch | None, seen: Pilot) -> Conversation[RowSpace]:
    d = problem.d
    rounding = problem.white_rounding(
        ROUNDING_FRACTION, seen.tail, (size_of(left, problem.n), d), "SA"
    )
    product = pb.Product(left=side(left), rounding=rounding)
    (sketched,) = yield from problem.multiply(
        "sketch rows", product, single=seen.single, exact=problem.in_integers
    )
    if problem.in_integers:
        return RowSpace(codec.encode(sketched.values), sketched.values)
    values, basis = linalg.right_singular(sketched.values)
    errors = problem.error(ROUNDING_FRACTION, seen.tail, d) / np.maximum(values, 1e-300)
    rounded = codec.round_matrix(basis, problem.rounding(np.minimum(errors, 0.05 / math.sqrt(d))))
    return RowSpace(rounded.message, rounded.values)


def uncertainty(
    problem: Problem, values: Array, seen: Pilot, first: Sketch | None, *others: Sketch | None
) -> Uncertainty:
    """The row space of `first` lacks some of each direction, and the other sketches add noise."""
    lacking = 1 / first.size if first and first.size < problem.d else 0.0
    rounding = 0.0 if problem.lossless else 3 * ROUNDING_FRACTION * problem.eps / problem.k
    variance = sum(1 / sketch.size for sketch in others if sketch)
    return noise_model.of_sketch(
        problem, values, seen.tail, variance, (lacking + rounding) * seen.tail
    )


def image_product(
    problem: Problem, space: RowSpace, left: Sketch | None, seen: Pilot
) -> pb.Product:
    shape = size_of(left, problem.n), len(space.rows)
    rounding = problem.white_rounding(ROUNDING_FRACTION, seen.tail, shape, "image")
    return pb.Product(left=side(left), right=side(vectors=space.message), rounding=rounding)
