"""The errors of an answer that comes from sketches, which no byte is spent on measuring.

A sketch of m rows adds noise of variance e_i e_j / m between directions of energies e_i and e_j.
Rounding adds white noise of a known size. Unfinished convergence lies along the nearest neighbours.
"""

import dataclasses

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Problem, Solution, padded

# Beyond these, a direction is too far below the k-th to matter on its own.
_NEIGHBOURS = 10
# One pair of directions often decides an angle, and its noise is a single normal draw. At this many
# standard deviations, the truth is over twice the estimate less than once in a hundred.
MARGIN = 1.5
# Two components' errors overlap by about this much, and to that extent the components mix.
_OVERLAP = 0.25
# No protocol leaves more of eps than this to rounding its answer. A byte budget can take more.
_MOST_ROUNDING = 0.3


def of_sketch(
    problem: Problem,
    values: Array,
    tail: float,
    variance: float = 0.0,
    loss: Array | float = 0.0,
    lags: Array | float = 0.0,
) -> Uncertainty:
    """`values` are those of the sketch. Each of the top k directions has lost `loss` of its energy
    to white noise, and `lags` for want of iterations."""
    k = problem.k
    count = min(max(len(values), k + 1), k + _NEIGHBOURS, problem.d)
    energies = (padded(values, count) ** 2 - variance * tail).clip(padded(values, count) ** 2 / 2)
    if len(values) <= k < count:  # nothing is known of the next one
        energies[k] = min(energies[k - 1], tail) / 2
    far = max(tail - float(energies[k:].sum()), 0)
    losses, lagging = np.zeros((2, count))
    losses[:k], lagging[:k] = loss, lags
    nearest = energies[-1] * (count > k)
    gaps = typical_gaps(problem, energies, nearest, far)
    noise = MARGIN * np.sqrt((variance * far + losses) * energies)
    slow = MARGIN * np.sqrt(lagging / np.maximum(energies - nearest, 1e-300)).clip(max=1)
    outside = np.hypot(accuracy.turn(noise, gaps), slow) * (np.arange(count) < k)
    white = losses * energies / problem.d
    mixing = MARGIN * np.sqrt(variance * np.outer(energies, energies) + white[:, None] + white)
    shifts = noise * outside + lagging
    shifts[k:] = np.sqrt(variance) * energies[k:] + lagging[k - 1]
    shares = max(
        float(energies.sum()) + far, problem.known.pilot.shares if problem.known.pilot else 0
    )
    return Uncertainty(energies, outside, shifts, mixing, shares**0.5)


def typical_gaps(problem: Problem, energies: Array, nearest: float, far: float) -> Array:
    """From each energy to where its error lies: between the nearest one and the mean beyond."""
    mean = min(far / max(min(problem.n, problem.d) - len(energies), 1), nearest)
    return np.asarray(np.sqrt((energies - nearest).clip(0)) * np.sqrt((energies - mean).clip(0)))


def rounding_angles(exact: Array, sent: Array, rotation: Array) -> Array:
    """How far each component has left the span of `exact` by being rounded."""
    held = [part.values for part in aligned([Compact.of(exact), Compact.of(sent)])]
    return np.asarray(np.linalg.norm(rotation @ linalg.project_out(held[1], held[0]), axis=1))


def overlaps(losses: Array) -> Array:
    """What errors outside the subspace, which cost these energies, leave between components."""
    return np.asarray(_OVERLAP * np.outer(np.sqrt(losses), np.sqrt(losses)))


def settled(
    problem: Problem, candidate: Candidate, solution: Solution, variance: float = 0.0
) -> Solution:
    """With the candidate's facts, and its errors once the servers have measured it.

    That turns the components within their span, to within a noise of this relative variance.
    """
    k, weights = problem.k, solution.rotation**2
    known = candidate.uncertainty or of_sketch(
        problem, candidate.values, candidate.tail, loss=problem.eps * candidate.tail / k
    )
    measured, neighbours = solution.values**2, known.energies[k:]
    rounding = rounding_angles(candidate.basis, solution.basis, solution.rotation)
    outside, shifts, mixing = known.outside.copy(), known.shifts.copy(), known.mixing.copy()
    outside[:k] = np.hypot(np.sqrt(weights @ outside[:k] ** 2), rounding)
    shifts[:k] = weights @ shifts[:k] + rounding**2 * measured
    scale = mixing.max(initial=0) or 1
    towards = scale * np.sqrt(weights @ (mixing[:k, k:] / scale) ** 2)
    mixing[:k, k:], mixing[k:, :k] = towards, towards.T
    lost = shifts[:k] + (towards * accuracy.turn(towards, measured[:, None] - neighbours)).sum(
        axis=1
    )
    blur = MARGIN * np.sqrt(variance) * np.outer(solution.values, solution.values)
    mixing[:k, :k] = np.hypot(overlaps(lost), blur)
    shifts[:k] += 2**0.5 * blur.diagonal()
    known = Uncertainty(np.append(measured, neighbours), outside, shifts, mixing, known.shares_norm)
    facts = candidate.facts | solution.facts
    if rounding**2 @ measured > _MOST_ROUNDING * problem.eps * candidate.tail > 0:
        facts["eps_reached"] = False
    return dataclasses.replace(solution, facts=facts, uncertainty=known)
