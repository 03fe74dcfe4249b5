"""Gives a search its first basis. With two sides, the left one is the image of the right."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols.low_rank.lobpcg import budget, directions, pipelining
from thinwire_coordinator.protocols.low_rank.lobpcg.missed import MissedValues
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Ritz, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import COARSEST_DIRECTION, Start
from thinwire_coordinator.protocols.rounds import Conversation


def open_search(search: Search, start: Start, missed: MissedValues) -> Conversation[None]:
    operand, vectors, random_lengths = _first_directions(search, start)
    identity, expected, ahead = np.eye(start.size), start.image_lengths, None
    if search.terms.two_sided and expected is not None:
        ahead = pipelining.whole_images(search, expected, start.image_errors)
    yield from search.extend(search.right, operand, vectors, random_lengths, ahead)
    if not search.terms.two_sided:
        return
    images = search.residuals(search.right, identity)
    if not ahead or np.any(images.unsent > COARSEST_DIRECTION * images.lengths):
        errors = np.maximum(start.image_errors * images.lengths, search.least_error)
        room = budget.room(search.problem) / 3
        images = yield from search.correct(search.right, identity, images, errors, room)
    sizes = np.maximum(images.lengths, search.least_error or 1)
    unranked = {search.right: identity, search.left: identity[:, :0]}
    missed.note_extension(search.right, Ritz(0 * sizes, unranked, sizes, sizes), np.diag(1 / sizes))
    basis = linalg.orthonormalise(images.received / sizes[:, None])
    operand, vectors = directions.sent(search, search.left, basis, start.image_errors + 0 * sizes)
    yield from search.extend(search.left, operand, vectors)


def _first_directions(search: Search, start: Start) -> tuple[pb.Operand | None, Array, list[float]]:
    """As sent, as basis vectors, and the lengths of the random parts that the servers add."""
    side, units, errors = search.right, start.vectors, start.errors
    lengths = start.random_lengths.astype(np.float32).tolist() if start.random_lengths.any() else []
    vectors = side.straightened(side.with_random_parts(units, lengths))
    if vectors is None:  # in few dimensions, random signs may be dependent
        seed = hashing.derive(search.terms.seed, "narrow")
        draws = hashing.normal(seed, np.arange(start.size), side.length)
        random = start.random_lengths[:, None] * draws / math.sqrt(side.length)
        units, lengths = side.completed(linalg.pad_rows(units, start.size) + random), []
        errors = np.append(errors, np.full(start.size - len(errors), directions.DEPENDENT))
    elif start.operand is not None:
        return start.operand, vectors, lengths
    return *directions.sent(search, side, units, errors, lengths), lengths
