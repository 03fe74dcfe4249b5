"""What the residuals say of each vector's error, and how short each residual must become."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.claims import SMALLEST_EPS
from thinwire_coordinator.protocols.low_rank.lobpcg import deflation
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search

# The worst case takes each residual to lie along the nearest eigenvector outside the block. It
# must be within this many times the angle asked for.
_WORST_CASE = 1.2
# And the likely angle, which is reported, within this part of it. The rest is for errors that come
# to light only when the search has ended.
_LIKELY = 0.85
# The part of eps for unfinished convergence. The rest covers the error of the estimates.
_EPS_FRACTION = 0.7
# A variance may be off by this many times the angle squared: at 1 degree, 0.1% of a singular value.
_VARIANCE_ERROR = 6.5
# A guard vector is good enough once its residual is this part of its distance from the k-th.
_GUARD_RESIDUAL = 0.4
# The eigenvalues outside the block are taken to reach this many residuals above its last value.
_EDGE_MARGIN = 0.5
# To a wanted vector, two values are one repeated if they differ by this part of their gap to it.
_REPEATED = 0.02
# Neither side's residuals are held to less than this part of what is allowed.
_LEAST_PART = 0.1
# A residual cannot be driven below this many times the error of the images' coordinates.
NOISE_MARGIN = 4
# A tail that is found by subtraction may err by this part of the whole energy.
_ENERGY_ERROR = 1e-4


@dataclass(frozen=True)
class Goal:
    count: int  # the block's first vectors are wanted, and the others are guards
    angle: float  # in radians; inf if any will do, and 0 for working precision
    eps: float
    tail: float  # no more than the best residual
    energy: float  # of all that is searched, or 0 if that is not known
    lost: float  # by the vectors that are locked already

    def within_range(self, search: Search, ritz: Ritz) -> "Goal":
        """If the wanted values reach too far down, only the large ones, which are to be locked."""
        count = deflation.resolvable(ritz.values[: self.count])
        if count == self.count or search.energies(ritz.values[0]) <= search.zero:
            return self
        return dataclasses.replace(self, count=count, angle=0.0)


@dataclass(frozen=True)
class Verdict:
    likely: Uncertainty
    shortfall: float  # how many times too long the worst wanted residual is
    meets_eps: bool
    near_noise: Array  # whether each vector is about as good as the arithmetic allows
    tail: float
    # The residual that each vector should get below. Noise sets a floor.
    targets: dict[Side, Array]
    floors: Array
    threshold: float  # a missed Ritz value above this would spoil the answer

    @property
    def has_converged(self) -> bool:
        return self.shortfall <= 1

    @property
    def is_met(self) -> bool:
        return self.shortfall * _LIKELY <= 1


@np.errstate(over="ignore")  # what has no bound is infinite
def judge(
    search: Search, goal: Goal, ritz: Ritz, residuals: dict[Side, Residuals], error: float = 0.0
) -> Verdict:
    """`error` is a further one, in every residual and between any two Ritz vectors."""
    k, ritz = goal.count, dataclasses.replace(ritz, errors=np.hypot(ritz.errors, error))
    bounds = {side: np.hypot(own.bounds, error) for side, own in residuals.items()}
    lengths = {side: np.sqrt(own.lengths * bounds[side]) for side, own in residuals.items()}
    worst, losses = _uncertainty(search, goal, ritz, bounds, is_worst=True)
    likely, _ = _uncertainty(search, goal, ritz, lengths, is_worst=False)
    tail, floors = _tail(search, goal, ritz, worst, losses), NOISE_MARGIN * ritz.noise
    if not goal.angle and len(floors) > k:
        # A plateau's vectors mix with any newcomer whose value is right to the last digit.
        is_level = worst.energies - worst.energies[-1] <= accuracy.TIE * worst.energies
        floors = np.maximum(floors, math.ulp(0.25) ** 0.5 * ritz.values * is_level)
    # What eps allows each vector to lose. Nothing can be asked of what looks like zero.
    loss = (
        max(_EPS_FRACTION * max(goal.eps, SMALLEST_EPS) * tail, search.zero / NOISE_MARGIN**2) / k
    )
    shortfalls = _shortfalls(goal, worst, likely, losses, loss)
    threshold = max(worst.energies[k - 1] * (1 + accuracy.TIE), search.zero)
    threshold += loss if math.isinf(goal.angle) else 0
    is_quiet = np.all([own <= NOISE_MARGIN * floors for own in bounds.values()], axis=0)
    return Verdict(
        likely,
        shortfall=float(shortfalls.max()),
        meets_eps=bool((losses[:k].sum() + goal.lost) * _LIKELY**2 <= k * loss),
        near_noise=is_quiet | accuracy.looks_zero(worst),
        tail=tail,
        targets=_targets(search, ritz, bounds, shortfalls, floors),
        floors=floors,
        threshold=math.sqrt(threshold) if search.terms.two_sided else threshold,
    )


def _tail(search: Search, goal: Goal, ritz: Ritz, worst: Uncertainty, losses: Array) -> float:
    """The best of three lower bounds: the start's, by subtraction, and the guard vectors' own."""
    energies, k = worst.energies, goal.count
    by_subtraction = (1 - _ENERGY_ERROR) * goal.energy - float((energies + worst.shifts)[:k].sum())
    # The small Ritz values are no better than the last digit of the largest.
    errors = (
        worst.shifts - losses + search.energies(np.finfo(search.right.dtype).eps * ritz.values[0])
    )
    of_guards = float((energies - NOISE_MARGIN * errors).clip(0)[k:].sum())
    return max(goal.tail, by_subtraction, of_guards)


def _shortfalls(
    goal: Goal, worst: Uncertainty, likely: Uncertainty, losses: Array, loss: float
) -> Array:
    """How many times too long each wanted vector's residual is. eps allows each `loss`."""
    k = goal.count
    if not goal.angle:
        return np.where(accuracy.looks_zero(worst)[:k], 0, math.inf)
    angles = np.maximum(
        accuracy.assess(worst, k, has_zeros=True).angles / _WORST_CASE,
        accuracy.assess(likely, k, has_zeros=True).angles / _LIKELY,
    )
    allowed = np.minimum(loss, _VARIANCE_ERROR * min(goal.angle, 1) ** 2 * worst.energies[:k])
    of_losses = np.sqrt(losses[:k] / np.maximum(allowed, 1e-300)) * ~accuracy.looks_zero(worst)[:k]
    return np.asarray(np.maximum(angles / goal.angle, of_losses))


def _targets(
    search: Search, ritz: Ritz, bounds: dict[Side, Array], shortfalls: Array, floors: Array
) -> dict[Side, Array]:
    """With two sides, each may have what the other does not need of the whole."""
    k, energies = len(shortfalls), search.energies(ritz.values)
    weights = _weights(search, ritz, k)
    whole = np.sum([weights[side] * bounds[side] for side in search.sides], axis=0)
    guards = _GUARD_RESIDUAL * (energies[k - 1] - energies[k:])
    allowed, targets = np.append(whole[:k] / np.maximum(shortfalls, 1e-9), guards), {}
    for side in search.sides:
        other, taken = search.space.opposite(side), np.zeros(len(whole))
        if other is not side:
            claim = np.maximum(_part(search, other) * allowed, weights[other] * floors)
            taken = np.minimum(weights[other] * bounds[other], claim)
        targets[side] = np.maximum((allowed - taken) / np.maximum(weights[side], 1e-300), floors)
    return targets


def _part(search: Search, side: Side) -> float:
    """Of the allowed residual: most goes to the side whose residuals are longer to send."""
    part = search.space.opposite(side).length / (search.left.length + search.right.length)
    return min(max(part, _LEAST_PART), 1 - _LEAST_PART)


def _weights(search: Search, ritz: Ritz, k: int) -> dict[Side, Array]:
    """What each side's residual is multiplied by in the residual of A^T A.

    A^T A v - s^2 v = s (A^T u - s v) + A^T (A v - s u). The last term lies outside the left basis,
    so A^T stretches it by no more than the next value. What it did to the last directions is no
    guide: their rounding errors lie anywhere in the spectrum.
    """
    if not search.terms.two_sided:
        return {search.right: np.ones(len(ritz.values))}
    beyond = ritz.values[min(k, len(ritz.values) - 1)]
    return {search.right: np.full(len(ritz.values), beyond), search.left: ritz.values}


def _edge(energies: Array, residuals: Array, k: int) -> Array:
    """About the largest energy outside the block, as each vector must reckon with it."""
    if len(energies) == k:  # a guess, which `finish` holds against the residual
        return energies[-1:] / 2
    # A search sees only a few copies of a repeated value, so there may be more of it outside.
    # That does no harm to a vector that is tied with it.
    upper = energies[k - 1 : -1]
    gaps = np.maximum(energies, upper[0])[:, None] - upper
    is_repeated = (upper - energies[k:] < _REPEATED * gaps) & (gaps > accuracy.TIE * upper)
    least = energies[-1] + _EDGE_MARGIN * residuals[-1]
    return np.asarray((upper * is_repeated).max(axis=1, initial=least))


def _uncertainty(
    search: Search, goal: Goal, ritz: Ritz, lengths: dict[Side, Array], is_worst: bool
) -> tuple[Uncertainty, Array]:
    """And the energy that each vector has lost.

    At worst, each residual lies along the nearest eigenvector outside the block. More likely it
    lies where the last directions did. The error lies nearer to its vector than that, so its gap
    is taken as the geometric mean of the two.
    """
    weights = _weights(search, ritz, goal.count)
    typical = math.inf if is_worst else float(search.direction_energies[search.right].mean())
    residuals = np.sum([weights[side] * lengths[side] for side in search.sides], axis=0)
    energies, noise, unexplained = search.energies(ritz.values), ritz.errors, 0 * ritz.values
    if search.terms.two_sided:
        noise = (2 * ritz.values + ritz.errors) * ritz.errors
        unexplained = lengths[search.right]  # the part of A v that the left basis lacks
    edge = _edge(energies, residuals, goal.count)
    gaps = np.maximum(energies - edge, accuracy.TIE * energies)
    gaps = np.sqrt(gaps) * np.sqrt(np.maximum(energies - typical, gaps))
    outside = residuals / np.maximum(gaps, residuals).clip(1e-300)
    pulls = np.outer(residuals, outside)
    mixing = np.minimum(pulls, pulls.T) + np.outer(unexplained, unexplained)
    mixing = np.hypot(mixing, np.hypot(noise[:, None], noise))
    losses = residuals * outside + unexplained**2
    return Uncertainty(energies, outside, losses + noise, mixing, search.shares_norm), losses
