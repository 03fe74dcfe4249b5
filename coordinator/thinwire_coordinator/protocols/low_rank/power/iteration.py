"""The start and the step of subspace iteration: X becomes the right vectors of Q^T S A."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.low_rank.power.noise import block_size
from thinwire_coordinator.protocols.low_rank.power.precision import Precision, start_rounding
from thinwire_coordinator.protocols.low_rank.problem import Pilot, Problem
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation

# Noise may have inflated a value, so its image is expected to be this many times shorter.
_VALUE_DISCOUNT = 3
# Noise adds about variance * tail to a value squared. A floor takes off this many times that.
_NOISE_MARGIN = 1.5
# For masked sums, a product's rows are forecast to be this many times as long as they last seemed.
_GROWTH = 1.2


@dataclass(frozen=True)
class Iterate:
    values: Array
    basis: Array
    floors: Array  # what each direction's image is surely not shorter than


def start(problem: Problem, seen: Pilot, max_bytes: float) -> Conversation[Iterate]:
    """Random combinations of A's rows: half an iteration that needs nothing sent down."""
    size = block_size(problem)
    left = sketch.dense_sign(size, problem.run.seed("start"))
    product = pb.Product(left=side(left), rounding=start_rounding(problem, seen.tail, max_bytes))
    (mixed,) = yield from problem.multiply(
        "start",
        product,
        single=seen.single,
        lengths=[_GROWTH * math.sqrt(linalg.energy(seen.values) / size)],
    )
    values, basis = linalg.right_singular(mixed.values)
    # The tail's energy inflates every value of so short a sketch.
    floors = np.sqrt((values**2 / 2 - 4 * seen.tail / size).clip(0))
    return Iterate(values, basis, floors)


def step(
    problem: Problem, seen: Pilot, before: Iterate, precision: Precision
) -> Conversation[tuple[Iterate, Array]]:
    """The next iterate, and how much energy each of its directions gained on the last one."""
    s, tail = precision.sketch, precision.tail
    floors = np.maximum(before.floors, math.sqrt(tail / min(problem.n, problem.d)))
    lengths = np.maximum(floors, before.values / _VALUE_DISCOUNT)

    rounding = precision.of_basis(lengths, before.values[0])
    x = _for_each_server(problem, before.basis, rounding)
    precision.note_sent(rounding, x)
    product = pb.Product(left=side(s), transpose=True, rounding=precision.of_image(floors))
    (image,) = yield from problem.multiply(
        "multiply",
        product,
        single=seen.single,
        own_vectors=x,
        lengths=[np.maximum(before.values, floors)],
    )
    precision.note_image(product.rounding, image)

    rounding, spent = precision.of_range(), problem.run.spent
    q = codec.round_matrix(_unbiased_basis(image, floors), rounding).message
    precision.note_sent(rounding, [q])
    product = pb.Product(left=side(s, q), rounding=precision.of_projection(lengths, q))
    expected = _GROWTH * np.maximum(before.values, np.linalg.norm(image.values, axis=1))
    (projection,) = yield from problem.multiply(
        "multiply back", product, single=seen.single, lengths=[expected]
    )
    spent = problem.run.spent - spent - problem.s * q.ByteSize()
    precision.note_projection(product.rounding, projection, spent)

    values, basis = linalg.right_singular(projection.values)
    held = np.linalg.svd(projection.values @ before.basis.T, compute_uv=False)
    floors = np.sqrt((values**2 - _NOISE_MARGIN * precision.achieved * tail).clip(values**2 / 4))
    return Iterate(values, basis, floors), values**2 - held**2 - precision.energy_added


def _for_each_server(problem: Problem, basis: Array, rounding: Rounding) -> list[Matrix]:
    """The basis on each server's own columns."""
    spans = problem.layout.column_spans
    parts = {
        span.start: codec.round_matrix(basis[:, span], rounding).message
        for span in (spans if problem.layout.partition == "columns" else spans[:1])
        if span.stop > span.start
    }
    nothing = codec.encode(np.zeros((len(basis), 0)))
    return [parts[span.start] if span.stop > span.start else nothing for span in spans]


def _unbiased_basis(image: sums.Total, floors: Array) -> Array:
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
