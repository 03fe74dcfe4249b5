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
# The error is spread over many directions, and this part of it couples any two.
COUPLING = 0.1
# What a run computes for a singular value that is zero stays below this part of the shares' norm.
ZERO = 3e-13
# Noise pushes equal energies apart, seldom by more than this many times the error of their entry.
_REPULSION = 2.5


@dataclass(frozen=True)
class Uncertainty:
    """Of the k components, followed by any neighbours that are known beyond them."""

    energies: Array
    outside: Array  # radians out of the span of all these
    shifts: Array  # how far each energy may be from the true one
    mixing: Array  # the error of each entry between two of them
    shares_norm: float  # sets the error of arithmetic

    def first(self, count: int) -> "Uncertainty":
        energies, outside, shifts = self.energies[:count], self.outside[:count], self.shifts[:count]
        return Uncertainty(energies, outside, shifts, self.mixing[:count, :count], self.shares_norm)

    def plus(
        self, outside: Array | float, shifts: Array | float, mixing: Array | float
    ) -> "Uncertainty":
        """With further, independent errors."""
        return dataclasses.replace(
            self,
            outside=np.hypot(self.outside, outside),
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


def looks_zero(known: Uncertainty) -> Array:
    """For each energy. It may still be real, and only too small for the arithmetic."""
    return np.asarray(known.energies + known.shifts <= (ZERO * known.shares_norm) ** 2)


def arithmetic_loss(known: Uncertainty, k: int) -> float:
    """What the error of arithmetic may add to the residual of the first k components."""
    energies, couplings = known.energies.clip(0), _arithmetic_couplings(known)[:k, k:]
    turns = turn(couplings, energies[:k, None] - energies[k:])
    return k * (COUPLING * ARITHMETIC * known.shares_norm) ** 2 + float(np.sum(couplings * turns))


def turn(coupling: Array, gap: Array) -> Array:
    """The rotation that diagonalises [[gap, coupling], [coupling, 0]]; past 45 degrees if the gap
    is negative."""
    return np.asarray(np.arctan2(2 * coupling, gap) / 2)


def assess(known: Uncertainty, k: int, has_zeros: bool = False) -> Accuracy:
    """`has_zeros` says that the energies which look like zeros are zeros, and so are tied."""
    energies, shifts = known.energies.clip(0), known.shifts
    arithmetic, is_zero = _arithmetic_couplings(known), looks_zero(known) & has_zeros
    groups = _groups(energies, shifts + arithmetic.diagonal(), is_zero)
    apart = groups[:, None] != groups
    # The lower of two may be the higher in truth.
    rises = (shifts - shifts[:, None] / 2).clip(0)
    gaps = np.abs(energies[:, None] - energies) - np.where(
        energies[:, None] < energies, rises.T, rises
    )
    mixing = np.hypot(known.mixing, arithmetic)
    turns = turn(mixing, gaps - _REPULSION * mixing) * apart
    # A vector of no energy lies in the null space, wherever it points.
    angles = np.hypot(known.outside * ~is_zero, np.linalg.norm(turns, axis=1)).clip(max=np.pi / 2)
    errors = shifts + ((mixing + (-gaps).clip(0)) * np.minimum(turns, 1)).sum(axis=1)
    errors += arithmetic.diagonal() / COUPLING
    tied = []
    for _, members in itertools.groupby(range(len(groups)), groups.__getitem__):
        group = [index for index in members if index <= k]
        if len(group) > 1:
            tied.append(group)
            angles[group] = angles[[index for index in group if index < k]].max()
    return Accuracy(angles[:k], tied, errors[:k])


def _arithmetic_couplings(known: Uncertainty) -> Array:
    """The error that double precision leaves in the entry between each two components."""
    error, values = COUPLING * ARITHMETIC * known.shares_norm, np.sqrt(known.energies.clip(0))
    return np.asarray(error * (values[:, None] + values + error))


def _groups(energies: Array, errors: Array, is_zero: Array) -> Array:
    """A number for each run of energies that are known to be tied, whatever their errors."""
    spread = np.abs(np.diff(energies)) + errors[:-1] + errors[1:]
    is_tied = (spread <= TIE * energies[:-1]) | (is_zero[:-1] & is_zero[1:])
    return np.concatenate([[0], np.cumsum(~is_tied)])
