"""How far each component may be from the true one, given what is known of the errors.

A protocol describes its answer as an eigenproblem with uncertain entries. Energies are singular
values squared. Perturbation theory then gives each angle: a component leans out of the subspace,
and turns towards each neighbour by the error of their entry over the gap between them.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_common.arrays import Array

# Energies that agree to this part of themselves are tied. Single precision, in which much data is
# stored, tells them no further apart.
TIE = 1e-6
# Double precision leaves an error of this part of the shares' norm in a singular value.
ARITHMETIC = 5e-15
# So many of those errors hide a gap: across a smaller one, arithmetic alone turns a vector.
_UNRESOLVED = 100
# Noise pushes equal energies apart, seldom by more than this many times the error of their entry.
_REPULSION = 2.5


@dataclass(frozen=True)
class Uncertainty:
    """Of the k components, followed by any rivals that are known beyond them."""

    energies: Array
    tilts: Array  # radians out of the span of all these
    shifts: Array  # how far each energy may be from the true one
    mixing: Array  # the error of each entry between two of them
    shares_norm: float  # sets the error of arithmetic

    def first(self, count: int) -> "Uncertainty":
        energies, tilts, shifts = self.energies[:count], self.tilts[:count], self.shifts[:count]
        return Uncertainty(energies, tilts, shifts, self.mixing[:count, :count], self.shares_norm)

    def plus(
        self, tilts: Array | float, shifts: Array | float, mixing: Array | float
    ) -> "Uncertainty":
        """With further, independent errors."""
        return dataclasses.replace(
            self,
            tilts=np.hypot(self.tilts, tilts),
            shifts=self.shifts + shifts,
            mixing=np.hypot(self.mixing, mixing),
        )


@dataclass(frozen=True)
class Accuracy:
    angles: Array  # in radians; for tied components, that of their common span
    tied: list[list[int]]  # k stands for anything beyond the last component
    energy_errors: Array

    def facts(self, rows: int) -> dict[str, Any]:
        return {
            "component_angles": np.degrees(self.angles).tolist(),
            "tied": self.tied,
            "explained_variance_errors": (self.energy_errors / max(rows - 1, 1)).tolist(),
        }


def of_exact(values: Array, count: int, shares_norm: float) -> Uncertainty:
    """Of the first `count` values of an SVD in double precision. Absent ones are zeros."""
    energies = np.pad(values[:count], (0, max(count - len(values), 0))) ** 2
    nothing = np.zeros(count)
    return Uncertainty(energies, nothing, nothing, np.zeros((count, count)), shares_norm)


def resolution(energies: Array, shares_norm: float) -> Array:
    """For each energy, the gap below which another is tied with it."""
    blur = _UNRESOLVED * ARITHMETIC * shares_norm
    return np.asarray(TIE * energies + blur * (2 * np.sqrt(energies) + blur))


def turn(coupling: Array, gap: Array) -> Array:
    """The rotation that diagonalises [[gap, coupling], [coupling, 0]]; past 45 degrees if the gap
    is negative."""
    return np.asarray(np.arctan2(2 * coupling, gap) / 2)


def assess(known: Uncertainty, k: int) -> Accuracy:
    energies, shifts = known.energies.clip(0), known.shifts
    values = np.sqrt(energies)
    groups = _groups(energies, shifts, known.shares_norm)
    apart = groups[:, None] != groups
    # The lower of two may be the higher in truth.
    rises = (shifts - shifts[:, None] / 2).clip(0)
    gaps = np.abs(energies[:, None] - energies) - np.where(
        energies[:, None] < energies, rises.T, rises
    )
    mixing = np.hypot(
        known.mixing, ARITHMETIC / 10 * known.shares_norm * (values[:, None] + values)
    )
    turns = turn(mixing, gaps - _REPULSION * mixing) * apart
    # What arithmetic cannot tell from zero lies in the null space, wherever it points.
    tilts = known.tilts * (energies + shifts > resolution(energies, known.shares_norm))
    angles = np.hypot(tilts, np.linalg.norm(turns, axis=1)).clip(max=np.pi / 2)
    errors = shifts + ((mixing + (-gaps).clip(0)) * np.minimum(turns, 1)).sum(axis=1)
    errors += ARITHMETIC * known.shares_norm * values
    tied = []
    for _, members in itertools.groupby(range(len(groups)), groups.__getitem__):
        group = [index for index in members if index <= k]
        if len(group) > 1:
            tied.append(group)
            angles[group] = angles[[index for index in group if index < k]].max()
    return Accuracy(angles[:k], tied, errors[:k])


def _groups(energies: Array, shifts: Array, shares_norm: float) -> Array:
    """A number for each run of energies that are known to be tied."""
    spread = np.abs(np.diff(energies)) + shifts[:-1] + shifts[1:]
    return np.concatenate([[0], np.cumsum(spread > resolution(energies[:-1], shares_norm))])
