"""How finely residuals and directions are rounded. That costs speed, and not accuracy."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank.lobpcg import pace
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Ritz

# Above a wide gap one step could gain far more, and rounding then errs by this part of that gain.
_GAIN_PART, _FINEST = 0.5, 1e-4
# A residual is asked for again if it proves so short that this part of it is still unsent.
_MOSTLY_UNSENT = 0.8
# Rounding a Ritz vector's coefficients may add this part to its error.
COEFFICIENT_PART = 0.1


def of_directions(state: Outcome, lengths: Array, targets: Array) -> Array:
    """For the unit direction that each residual becomes."""
    rates = state.ritz.values[-1] / np.maximum(state.ritz.values, 1e-300)
    needed = np.minimum(targets, lengths) / np.maximum(lengths, 1e-300)
    needed[lengths == 0] = 1
    parts = _GAIN_PART * np.maximum(rates, needed)
    return np.asarray(parts.clip(_FINEST, pace.coarsest_direction(state)))


def of_residuals(state: Outcome, lengths: Array, targets: Array) -> Array:
    """At the coarsest they get a bit more than directions, as they also feed the forecasts."""
    parts = np.minimum(of_directions(state, lengths, targets), pace.coarsest_direction(state) / 2)
    return np.asarray(parts * np.maximum(lengths, targets / 2))


def of_corrections(state: Outcome, side: Side, wanted: Array, asked: int) -> Array:
    """The error of each, or inf where none is needed. They have been `asked` for so many times."""
    own, targets = state.residuals[side], state.verdict.targets[side]
    # With many sites, each one's term may have rounded to nothing, so a repeat is finer.
    errors = of_residuals(state, own.lengths, targets) / max(asked, 1) ** 2
    enough = np.maximum(_MOSTLY_UNSENT * own.lengths, state.verdict.floors) if asked else errors
    return np.where(wanted & (own.unsent > enough), errors, math.inf)


def of_restart(ritz: Ritz, residuals: Array, others: int) -> Array:
    """For the coefficients of the block's Ritz vectors, and then of the others that are kept."""
    errors = COEFFICIENT_PART * residuals / np.maximum(ritz.values, np.maximum(residuals, 1e-300))
    return np.append(errors, np.full(others, errors.max()))
