"""How finely residuals and directions are rounded. That costs speed, and not accuracy."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Ritz

# Each error is a part of the vector's length. Near these, a finer one saves about as many
# iterations as it costs bytes.
_COARSEST_RESIDUAL, _COARSEST_DIRECTION = 0.15, 0.3
# Above a wide gap one step could gain far more, and rounding then errs by this part of that gain.
_GAIN_PART, _FINEST = 0.5, 1e-4
# A residual is asked for again if it proves so short that this part of it is still unsent.
_MOSTLY_UNSENT = 0.8
# And then this many times finer: with many sites, each one's term may have rounded to nothing.
_REFINEMENT = 2.5
# A restart may lengthen a residual by this part.
_RESTART = 0.1


def of_directions(ritz: Ritz, lengths: Array, targets: Array) -> Array:
    """For the unit direction that each residual becomes."""
    rates = ritz.values[-1] / np.maximum(ritz.values, 1e-300)
    needed = np.minimum(targets, lengths) / np.maximum(lengths, 1e-300)
    needed[lengths == 0] = 1
    return np.asarray((_GAIN_PART * np.maximum(rates, needed)).clip(_FINEST, _COARSEST_DIRECTION))


def of_residuals(ritz: Ritz, lengths: Array, targets: Array) -> Array:
    parts = np.minimum(of_directions(ritz, lengths, targets), _COARSEST_RESIDUAL)
    return np.asarray(parts * np.maximum(lengths, targets / 2))


def of_corrections(state: Outcome, side: Side, wanted: Array, asked: int) -> Array:
    """The error of each, or inf where none is needed. They have been `asked` for so many times."""
    own, targets = state.residuals[side], state.verdict.targets[side]
    errors = of_residuals(state.ritz, own.lengths, targets) / _REFINEMENT ** max(asked - 1, 0)
    enough = np.maximum(_MOSTLY_UNSENT * own.lengths, state.verdict.floors) if asked else errors
    return np.where(wanted & (own.unsent > enough), errors, math.inf)


def of_restart(ritz: Ritz, residuals: Array, others: int) -> Array:
    """For the coefficients of the block's Ritz vectors, and then of the others that are kept."""
    errors = _RESTART * residuals / np.maximum(ritz.values, np.maximum(residuals, 1e-300))
    return np.append(errors, np.full(others, errors.max()))
