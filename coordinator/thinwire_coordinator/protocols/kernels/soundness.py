"""Tests that a matrix nobody holds is symmetric and positive semidefinite.

A refusal is always backed by a witness. Passing is no proof: a negative eigenvalue that is tiny
beside the largest can hide from a few Lanczos steps.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.mixing import mixing_rows
from thinwire_common.numerics import linalg
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_coordinator.protocols.kernels.krylov import Subspace
from thinwire_coordinator.protocols.kernels.square import Square
from thinwire_coordinator.protocols.rounds import Conversation

# Faults this small beside the matrix are what single precision or six printed digits leave.
TOLERANCE = 1e-5
PROBES = 4
LANCZOS_STEPS = 24
_BREAKDOWN = 1e-10
# Of the matrix's norm: what rounding may add to an entry of an image. It must stay far below
# TOLERANCE, and below the trace of itself, 1 / n an entry, that an eigenvector leaves in a probe's.
_ROUNDING, _ROUNDING_TIMES_N = TOLERANCE / 100, 1e-3


@dataclass(frozen=True)
class Extremes:
    """Values of x^T A x that unit vectors have been seen to reach."""

    lowest: float
    highest: float

    def with_values(self, values: Array) -> "Extremes":
        seen = Extremes(min(self.lowest, values.min()), max(self.highest, values.max()))
        if seen.lowest < -TOLERANCE * seen.highest:
            raise InputError(
                "the matrix is not positive semidefinite: it has an eigenvalue of "
                f"{seen.lowest:.4g} or less; `thinwire svd` takes any matrix"
            )
        return seen


def examine(square: Square, steps: int, is_exact: bool) -> Conversation[Extremes]:
    """Without `is_exact` it takes fewer bytes, and the extremes are good only to TOLERANCE."""
    n, count = square.n, min(PROBES, square.n)
    mixing = pb.Mixing(name="gaussian", rows=n, size=count, seed=square.run.seed("probes"))
    probes = mixing_rows(mixing).T
    images = yield from square.times("symmetry", pb.SketchSquare(mixing=mixing), count)
    _check_symmetry(probes, images)
    space = Subspace(n, square.multiplier("definiteness"), steps, is_exact)
    space.add(probes[:1], images[:1])
    ritz = yield from _lanczos(space, np.sqrt(linalg.energy(images) / linalg.energy(probes)))
    diagonal = np.zeros(0) if square.diagonal is None else square.diagonal
    return Extremes(0.0, 0.0).with_values(np.r_[ritz, diagonal])


def check_remainder(square: Square, factor: Array, shift: float, extremes: Extremes) -> None:
    """A + shift I - factor^T factor is a Schur complement, so it is semidefinite if A is."""
    kept, slack = np.square(factor).sum(axis=0), shift + 100 * TOLERANCE * extremes.highest
    if square.diagonal is None:
        is_sound = kept.sum() <= square.trace + square.n * shift + slack
    else:
        is_sound = np.all(kept <= square.diagonal + slack)
    if not is_sound:
        raise InputError(
            "the matrix is not positive semidefinite: its diagonal is too small for its other "
            "entries; `thinwire svd` takes any matrix"
        )


def _check_symmetry(probes: Array, images: Array) -> None:
    """For Gaussian g and h of about unit length, n g^T (A - A^T) h is about ||A - A^T||."""
    count, n = probes.shape
    core = probes @ images.T
    skew = n * np.sqrt(linalg.energy(core - core.T) / max(count * (count - 1), 1))
    norm = np.sqrt(n * linalg.energy(images) / count)
    if skew > TOLERANCE * norm:
        raise InputError(
            f"the matrix is not symmetric: A - A^T has about {skew / norm:.2g} times its "
            f"Frobenius norm; under {opt.partition('rows')}, check that the sites are in the "
            "order of the columns"
        )


def _lanczos(space: Subspace, norm: float) -> Conversation[Array]:
    """The Ritz values of a Krylov space. It grows by the lowest pair's residual, which is the next
    Lanczos vector, and remains a good direction when it is rounded."""
    error = norm * min(_ROUNDING, _ROUNDING_TIMES_N / space.n)
    # A residual no longer than the rounding's would only point at that.
    least = max(_BREAKDOWN * norm, 2 * error * np.sqrt(space.n) * space.is_rounded(error))
    while True:
        residual = space.ritz(slice(-1, None)).residuals
        has_ended = np.linalg.norm(residual) <= least
        if has_ended or not (yield from space.extend(residual, error)):
            return space.ritz(slice(None)).values
