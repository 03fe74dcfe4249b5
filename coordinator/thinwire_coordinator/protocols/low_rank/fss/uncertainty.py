"""The errors of an answer from coresets, from the cross terms that examining it has measured."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_coordinator.protocols.low_rank import accuracy, noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution, padded

# What the sites dropped is taken to add this part of the most that it could to the next energy.
_LIKELY_GAIN = 0.5


def of_coresets(
    problem: Problem, union: Union, solution: Solution, dropped: Array, rounded: Array
) -> Uncertainty:
    """`dropped` and `rounded` sketch how each basis vector is coupled to what lies outside them
    all, by what the sites did not send and by rounding."""
    k, energies = problem.k, solution.values**2
    lower = float(padded(union.values, k + 1)[k] ** 2)
    gain = _LIKELY_GAIN * max(union.strongest_neighbour - lower, 0)
    pulls = noise_model.MARGIN * np.hypot(
        *(np.linalg.norm(solution.rotation @ cross, axis=1) for cross in (dropped, rounded))
    )
    gaps = noise_model.typical_gaps(problem, energies, lower + gain, union.tail)
    outside = accuracy.turn(pulls, gaps)
    rounding = noise_model.rounding_angles(union.basis, solution.basis, solution.rotation)
    shifts = pulls * outside + rounding**2 * energies
    # The neighbour's own coupling to a component is one of many, unless few dimensions are left.
    towards = pulls * outside
    mixing = np.block([[noise_model.overlaps(shifts), towards[:, None]], [towards, 0.0]])
    known = Uncertainty(
        np.append(energies, lower),
        np.append(np.hypot(outside, rounding), 0),
        np.append(shifts, gain),
        mixing,
        (float(energies.sum()) + solution.residual) ** 0.5,
    )
    return known.first(min(k + 1, problem.d))
