"""The leading eigenpairs of a semidefinite operator, by a block Krylov method in few bits.

    down  a block of directions, at about 5 bits an entry
    up    their images, rounded in proportion to the k-th eigenvalue found so far

Any vectors will do as directions so long as both ends know them exactly, so rounding them costs
only speed. The answer is that of Rayleigh-Ritz in the span of all that were sent.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation

# Given vectors as rows, and the root mean square error that an entry of their images may have.
Multiply: TypeAlias = Callable[[Matrix, float], Conversation[Array]]

# Each eigenvalue is found to within this part of itself.
TOLERANCE = 0.01
# Vectors beyond the k-th, which keep a narrow gap there from slowing the iteration.
GUARDS = 4
_DIRECTION_ROUNDING = Rounding(errors=[0.03], relative=True)
# The images' rounding may fill this part of the smallest residual that is asked for.
_NOISE_PART = 0.2
# A residual within so many times the noise's own length says nothing more.
_NOISE_LENGTHS = 4
# A basis of more blocks and more vectors than these is cut to its best third, to bound memory.
_MOST_BLOCKS, _MOST_VECTORS = 9, 192
_MOST_STEPS = 100
# Of unit directions, what lies this near the basis adds nothing to it.
_DEPENDENT = 1e-8
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class RitzPairs:
    """In descending order."""

    values: Array
    vectors: Array
    images: Array

    @property
    def residuals(self) -> Array:
        return np.asarray(self.images - self.values[:, None] * self.vectors)


class Subspace:
    """Orthonormal rows of length n, with their images. `budget` bounds the vectors ever sent.

    With `is_exact`, nothing is rounded in either direction.
    """

    def __init__(
        self, n: int, multiply: Multiply, budget: float = math.inf, is_exact: bool = False
    ) -> None:
        self.n, self.products = n, 0
        self._multiply, self._budget, self._is_exact = multiply, budget, is_exact
        self.clear()

    def clear(self) -> None:
        self.basis = self.images = np.zeros((0, self.n))

    @property
    def room(self) -> int:
        return int(min(self.n - len(self.basis), self._budget - self.products))

    def is_rounded(self, error: float) -> bool:
        return error > 0 and not self._is_exact

    def extend(self, directions: Array, error: float) -> Conversation[bool]:
        """False if there was nothing new to send, or no room for it."""
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        fresh = (directions / np.where(lengths > 0, lengths, 1))[: self.room]
        _, sizes, fresh = np.linalg.svd(linalg.project_out(fresh, self.basis), full_matrices=False)
        fresh = linalg.project_out(fresh[sizes > _DEPENDENT], self.basis)
        if not len(fresh):
            return False
        sent = codec.round_matrix(fresh, Rounding() if self._is_exact else _DIRECTION_ROUNDING)
        images = yield from self._multiply(sent.message, error * self.is_rounded(error))
        self.products += len(fresh)
        self.add(np.asarray(sent.values, np.float64), images)
        return True

    def add(self, vectors: Array, images: Array) -> None:
        self.basis, self.images = linalg.extend_basis(self.basis, self.images, vectors, images)

    def ritz(self, which: slice) -> RitzPairs:
        core = self.basis @ self.images.T
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        turn = vectors.T[::-1][which]
        return RitzPairs(values[::-1][which], turn @ self.basis, turn @ self.images)

    def shrink(self, count: int) -> None:
        best = self.ritz(slice(count))
        self.basis, self.images = best.vectors, best.images

    def noise(self) -> float:
        """The length of an image's error. The operator is symmetric, so its core shows that."""
        core, count = self.basis @ self.images.T, len(self.basis)
        skew = linalg.energy(core - core.T) / max(2 * count * (count - 1), 1)
        return math.sqrt(self.n) * (math.sqrt(skew) + _EPSILON * float(np.abs(core).max()))


def random_block(seed: int, count: int, n: int) -> Array:
    return hashing.normal(seed, np.arange(min(count, n)), n)


def leading(
    space: Subspace, k: int, seed: int, typical: float
) -> Conversation[tuple[RitzPairs, bool]]:
    """The first k pairs, and whether they are within TOLERANCE.

    `typical` is a guess at the k-th eigenvalue, for the first rounding. If it proves too high, the
    iteration starts again from what it has found, with exact images.
    """
    start = random_block(seed, k + GUARDS, space.n)
    pairs, is_right = yield from _iterate(space, k, start, typical)
    if space.is_rounded(typical) and pairs.values[k - 1] < typical / 2:
        space.clear()
        is_right = False
        if space.room >= k:
            pairs, is_right = yield from _iterate(space, k, pairs.vectors, 0.0)
    return RitzPairs(pairs.values[:k].clip(0), pairs.vectors[:k], pairs.images[:k]), is_right


def glimpse(space: Subspace, start: Array, level: float) -> Conversation[RitzPairs]:
    """Lower bounds from two products, for eigenvalues of about `level`."""
    error, block = TOLERANCE * level / math.sqrt(space.n), slice(len(start))
    yield from space.extend(start, error)
    yield from space.extend(space.ritz(block).residuals, error)
    return space.ritz(block)


def _iterate(
    space: Subspace, k: int, directions: Array, level: float
) -> Conversation[tuple[RitzPairs, bool]]:
    """A small residual shows only that some eigenvalue is near. A larger one that has been missed
    holds about 1 / sqrt(n) of a random start. So a pair is taken if its residual is that much
    smaller still, or after as many steps as would have brought any such eigenvalue out.
    """
    n, block = space.n, len(directions)
    strict = TOLERANCE / math.sqrt(n)
    # Chebyshev polynomials gain exp(2 sqrt(gap)) a step.
    depth = math.log(6 * math.sqrt(n)) / (2 * math.sqrt(2 * TOLERANCE))
    most = max(_MOST_BLOCKS * block, _MOST_VECTORS)
    for step in range(_MOST_STEPS):
        error = _NOISE_PART * strict * level / math.sqrt(n)
        has_grown = yield from space.extend(directions, error)
        pairs = space.ritz(slice(block))
        residuals, floor = pairs.residuals, _NOISE_LENGTHS * space.noise()
        allowed = np.maximum((TOLERANCE if step >= depth else strict) * pairs.values, floor)
        is_open = np.linalg.norm(residuals, axis=1) > allowed
        if len(space.basis) == n or (step and not is_open[:k].any()):
            return pairs, True
        if not has_grown:
            break
        if len(space.basis) > most:
            space.shrink(most // 3)
        directions = residuals[is_open] if step else residuals
        level = max(pairs.values[k - 1], 0.0)
    return pairs, False
