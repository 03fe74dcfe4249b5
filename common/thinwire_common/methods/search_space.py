"""The state of a block iteration, which the coordinator and every server keep in step.

A side has an orthonormal basis, the same for all parties, and a remainder for each basis vector:
the part of its image that lies outside the opposite side's basis. A server's remainders are what it
has not yet sent, and the coordinator's are what it has received, so together they are exact.
With one side, the operator is symmetric and that side is its own opposite. Vectors are rows.
"""

from collections.abc import Sequence

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.native import skinny
from thinwire_common.numerics import hashing, linalg
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1.core_steps_pb2 import SearchTerms

# Random vectors, on which a residual's length shows to about a quarter before it is sent.
PROBES = 8
# Straightening directions that are more alike than this would magnify the parties' differences.
_LEAST_INDEPENDENCE = 0.02


class Side:
    def __init__(self, length: int, image_length: int, terms: SearchTerms, locked: Array) -> None:
        limits.check_shape(len(locked) + terms.capacity, max(length, image_length))
        self.dtype = np.float32 if terms.single else np.float64
        self.length, self.size, self.locked = length, 0, len(locked)
        self._seed = hashing.derive(terms.seed, length)
        self.probes = self._signs("probes", PROBES)
        self._vectors = np.empty((len(locked) + terms.capacity, length), self.dtype)
        self._vectors[: len(locked)] = locked
        self._remainders = np.empty((terms.capacity, image_length), self.dtype)
        self.probed = np.zeros((0, PROBES))  # the basis times the probes

    @property
    def spanned(self) -> Array:
        """The locked vectors, then the basis."""
        return self._vectors[: self.locked + self.size]

    @property
    def basis(self) -> Array:
        return self.spanned[self.locked :]

    @property
    def remainders(self) -> Array:
        return self._remainders[: self.size]

    @property
    def room(self) -> int:
        """How many dimensions lie outside."""
        return self.length - len(self.spanned)

    def outside(self, vectors: Array) -> Array:
        """Overwrites `vectors`."""
        skinny.add_combined(vectors, -skinny.inner(vectors, self.spanned), self.spanned)
        return vectors

    def completed(self, directions: Array) -> Array:
        """As many orthonormal rows outside the basis, which span what these have outside it."""
        both = np.concatenate([self.spanned, directions], dtype=np.float64)
        return np.asarray(np.linalg.qr(both.T)[0].T[len(self.spanned) :])

    def unlocked(self, vectors: Array) -> Array:
        return linalg.project_out(vectors, self.spanned[: self.locked]) if self.locked else vectors

    def with_random_parts(self, directions: Array, lengths: Sequence[float]) -> Array:
        if not len(lengths):
            return directions
        signs = self._signs("directions", len(lengths))
        parts = signs * np.array(lengths)[:, None] / self.length**0.5
        return np.asarray(linalg.pad_rows(directions, len(lengths)) + parts)

    def straightened(self, directions: Array) -> Array | None:
        """Orthonormal rows outside the basis; None if the directions, of about unit length, are
        nearly dependent."""
        rows: Array = directions.astype(self.dtype)
        for _ in range(2):
            gram = skinny.inner(self.outside(rows), rows).astype(np.float64)
            least = np.linalg.eigvalsh(gram)[0] if np.isfinite(gram).all() else 0.0
            if least <= _LEAST_INDEPENDENCE:
                return None
            rows = skinny.combined(np.linalg.inv(np.linalg.cholesky(gram)), rows)
            # Once is enough if little has cancelled, and there is no far larger direction.
            if least > 0.5 and self.dtype is np.float32 and self.size:
                break
        return rows

    def append(self, vectors: Array, remainders: Array | float) -> None:
        start, stop = self.size, self.size + len(vectors)
        if stop > len(self._remainders):
            raise InputError("the search space is full")
        self.size = stop
        self.basis[start:], self.remainders[start:] = vectors, remainders
        self.probed = np.concatenate([self.probed, skinny.inner(vectors, self.probes)])

    def add(self, coefficients: Array, corrections: Array) -> None:
        """Each correction goes to the basis vectors' remainders in the proportions of its row."""
        corrections = corrections.astype(self.dtype, copy=False)
        skinny.add_combined(self.remainders, coefficients.T, corrections)

    def _signs(self, purpose: str, count: int) -> Array:
        seed = hashing.derive(self._seed, purpose)
        return hashing.signs(seed, np.arange(count), self.length).astype(self.dtype)


class SearchSpace:
    def __init__(self, shape: tuple[int, int], terms: SearchTerms, locked: Array | None) -> None:
        n, d = shape
        locked = np.zeros((0, d)) if locked is None else locked
        if locked.shape[1] != d:
            raise InputError(f"vectors of length {locked.shape[1]} do not fit the search space")
        self.right = self.left = Side(d, n if terms.two_sided else d, terms, locked)
        if terms.two_sided:
            self.left = Side(n, d, terms, np.zeros((0, n)))

    def opposite(self, side: Side) -> Side:
        return self.left if side is self.right else self.right

    def remainders(self, side: Side, coefficients: Array) -> Array:
        """Of these combinations of the side's basis."""
        return self.opposite(side).outside(skinny.combined(coefficients, side.remainders))

    def restart(self, side: Side, kept: Array) -> None:
        """Cut the basis down to these orthonormal combinations of it.

        What lay along the dropped vectors is in nobody's remainders afterwards. The coordinator
        knows it from the images' coordinates, and adds it to its own.
        """
        kept = kept.astype(side.dtype)
        side.remainders[: len(kept)] = skinny.combined(kept, side.remainders)
        opposite = self.opposite(side)
        side.outside(opposite.remainders[: len(kept) if opposite is side else None])
        side.basis[: len(kept)] = skinny.combined(kept, side.basis)
        side.size, side.probed = len(kept), kept @ side.probed


def coreset_images(coreset: Compact, vectors: Array) -> Array:
    """vectors B^T B, for a coreset B."""
    rows = (
        coreset.singles
        if vectors.dtype == np.float32
        else coreset.values.astype(np.float64, copy=False)
    )
    return coreset.spread(skinny.combined(skinny.inner(vectors[:, coreset.columns], rows), rows))
