"""Asks for the next residuals in the round that sends the directions, which halves the rounds.

A new Ritz vector is a B + m W, for the old basis B and the new directions W. What the sites hold of
its residual is what rounding left unsent of a B, and m times the images of W. Only the sum of this
round's coordinates gives a and m, so the sites are asked for the residuals of a forecast.

What arrives is shared out between B and W by how much each is expected to have given, as a Kalman
filter would. An error in the forecast then spoils only the smaller part. Probes still measure the
true residuals, so a poor forecast costs a round of corrections, and no accuracy.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank.lobpcg import rounding
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import (
    FIRST_IMAGE,
    PROBE_MARGIN,
    Pipelined,
    Search,
)
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import NOISE_MARGIN

# The part of its energy that rounding is taken to add to each residual. It keeps residuals that
# are nearly alike from being shared out in large parts that must cancel.
_NOISE = 0.01
# What is put down to the old basis comes back with the next residuals. At its full weight that
# feeds on itself, until the sites' terms are many times their sum. A third to two thirds do alike.
_OLD_WEIGHT = 0.5
# A masked residual that arrives too coarse has cost all its bits, and early forecasts are poor.
_MASKED_STEPS = 8


def next_residuals(state: Outcome, side: Side, vectors: Array, wanted: Array) -> Pipelined | None:
    """What to ask of the `wanted` residuals as `vectors` join the side's basis, if anything."""
    search, ritz, targets = state.search, state.ritz, state.verdict.targets[side]
    remainder = search.remainder_lengths.get(side, FIRST_IMAGE * ritz.values[-1])
    # Images that are little but noise, as beyond the rank, follow no forecast.
    if not (_pays(search, state.steps) and remainder > NOISE_MARGIN * state.verdict.floors.max()):
        return None
    # With two sides, a vector that needs no work on one may need it on the other.
    is_open = wanted | (search.terms.two_sided and wanted[: search.problem.k].any())
    coefficients = search.next_coefficients(side, vectors, ritz)
    old, new = np.hsplit(coefficients, [side.size])
    before, (left_over, whole) = search.residuals(side, old[is_open]), np.zeros((2, len(old)))
    left_over[is_open], whole[is_open] = before.unsent, before.lengths
    gained = remainder * np.linalg.norm(new, axis=1)
    unsent = np.hypot(left_over, gained)
    # With one side, the new directions take up what had been received.
    lengths = np.hypot(whole, gained) if search.terms.two_sided else unsent
    errors = rounding.of_residuals(state, lengths, targets)
    asked = is_open & (unsent > errors) & (PROBE_MARGIN * lengths > targets)
    if not asked.any():
        return None
    attribution = _attribution(old[asked], new[asked], _OLD_WEIGHT * left_over[asked] / remainder)
    return Pipelined(coefficients[asked], attribution, unsent[asked], errors[asked])


def whole_images(search: Search, lengths: Array, error: Array | float) -> Pipelined | None:
    """Of the first right basis, if they have about these lengths, and to this part of them."""
    if not (_pays(search) and lengths.all()):
        return None
    identity = np.eye(len(lengths))
    return Pipelined(identity, identity, lengths, np.maximum(error * lengths, search.least_error))


def _pays(search: Search, steps: int = 0) -> bool:
    run = search.problem.run
    return run.takes_batches and (steps >= _MASKED_STEPS or not run.is_masked)


def _attribution(old: Array, new: Array, left_over: Array) -> Array:
    """`left_over` is the length unsent of each old part, in lengths of a new direction's image."""
    lengths = np.hypot(left_over, np.linalg.norm(new, axis=1))[:, None]
    old_parts, new_parts = left_over[:, None] / lengths, new / lengths
    correlations = np.diag(old_parts[:, 0] ** 2 + _NOISE) + new_parts @ new_parts.T
    towards_old = old / np.maximum(np.vecdot(old, old), _NOISE)[:, None]
    gains = np.hstack([towards_old * old_parts * left_over[:, None], new_parts])
    return np.asarray(np.linalg.solve(correlations, gains) / lengths)
