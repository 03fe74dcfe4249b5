"""The union of the servers' coresets, and what can be told from it about the whole matrix.

A^T A = B^T B + sum of D_t, where B stacks the coresets and each D_t, what a server dropped, is
positive semidefinite with a norm of about its first unsent value squared.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned

# Below this fraction of the energy, a tail must not be read from a Gram matrix.
_GRAM_TAIL = 1e-8


@dataclass(frozen=True)
class Part:
    """One server's coreset as received."""

    rows: Compact
    next_energy: float  # the first unsent value, squared
    dropped: float  # all the unsent energy
    noise: float  # the energy of the rounding error


class Union:
    def __init__(self, parts: list[Part], between: Array, k: int) -> None:
        """`between` has a row for each site's offset from the global mean."""
        self.k = k
        self._parts = parts
        pieces = aligned([*(part.rows for part in parts), Compact.of(between)])
        rows = np.concatenate([piece.values for piece in pieces], dtype=np.float64)
        self.values, self._coordinates, top = _factorise(rows, k)
        self.basis = linalg.fill(pieces[0].spread(top), k)
        self.noise = sum(part.noise for part in parts)
        self.own_tail = linalg.energy(self.values[k:])
        self.tail = max(self.own_tail - self.noise, 0) + sum(part.dropped for part in parts)
        self.energies = np.pad(self.values**2, (0, k))[:k]
        self._rivals, self._expected_cross = self._hostile_view()

    @property
    def strongest_neighbour(self) -> float:
        """The most energy that a direction outside the basis can have."""
        return float(self._rivals.max(initial=0))

    def flatness(self, sides: Array) -> float:
        """The mean unsent energy over the largest, where the shares have these ranks at most."""
        parts = zip(self._parts, sides, strict=True)
        mean = sum(part.dropped / max(side - len(part.rows.values), 1) for part, side in parts)
        return float(mean / (sum(part.next_energy for part in self._parts) or math.inf))

    def lower_bound(self) -> float:
        """On the energy of the unrounded union beyond rank k, by the triangle inequality."""
        return max(math.sqrt(self.own_tail) - math.sqrt(self.noise), 0) ** 2

    def loss_of(self, basis: Array) -> float:
        """How much more of the union `basis` misses than the best subspace does."""
        own, other = (m.values for m in aligned([Compact.of(self.basis), Compact.of(basis)]))
        missed = linalg.project_out(own, other)
        return float(self.energies @ np.vecdot(missed, missed))

    def expected_loss(self) -> float:
        """What the dropped parts are likely to cost, before any server has been asked."""
        return self.dropped_loss(self.energies, self._expected_cross)

    def dropped_loss(self, energies: Array, cross: Array) -> float:
        """What the dropped parts may cost a subspace with these energies and cross terms.

        A direction outside it could beat one inside (a swap), or pull one aside (a tilt): the
        gain of the 2 x 2 eigenproblem [[energy, cross], [cross, neighbour]].
        """
        swaps = (self._rivals - np.sort(energies)[: len(self._rivals)]).clip(0)
        gaps = np.abs(energies - self.strongest_neighbour) / 2
        outside = np.divide(
            cross**2, np.hypot(gaps, cross) + gaps, np.zeros(self.k), where=cross > 0
        )
        return float(swaps.sum() + outside.sum())

    def _hostile_view(self) -> tuple[Array, Array]:
        """The largest energies possible outside the basis, and the likely cross terms.

        Both take D_t at its largest: `next_energy` in every direction that server t did not send.
        """
        width, k = self._coordinates.shape[1], min(self.k, self._coordinates.shape[1])
        ceiling = sum(part.next_energy for part in self._parts)
        dropped, start = ceiling * np.eye(width), 0
        for part in self._parts:
            own = self._coordinates[start : start + len(part.rows.values)]
            start += len(own)
            if part.next_energy and len(own):
                sizes = np.maximum(np.square(own).sum(axis=1), part.next_energy)
                dropped -= part.next_energy * (own.T / sizes) @ own
        outside = np.linalg.eigvalsh(dropped[k:, k:] + np.diag(self.values[k:width] ** 2))
        unseen = np.full(min(self.k, self.basis.shape[1] - width), ceiling)
        neighbours = np.sort(np.concatenate([outside, unseen]))[::-1][: self.k]
        return neighbours, np.pad(np.linalg.norm(dropped[:k, k:], axis=1), (0, self.k - k))


def _factorise(rows: Array, k: int) -> tuple[Array, Array, Array]:
    """Singular values, the rows' coordinates in the right singular vectors, and the first k."""
    if k < len(rows) < rows.shape[1]:
        energies, left = np.linalg.eigh(rows @ rows.T)
        if energies[:-k].sum() > _GRAM_TAIL * energies[-1] < energies[-k]:
            values, left = np.sqrt(energies[::-1].clip(0)), left[:, ::-1]
            return values, left * values, (left[:, :k] / values[:k]).T @ rows
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    return values, left * values, right[:k]
