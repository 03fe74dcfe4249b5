"""What the residuals say of each vector's error, and which vectors need more work."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search

# The worst case takes each residual to lie along its nearest neighbour, which is several times too
# gloomy unless the spectrum is flat. It must be within this many times the angle asked for.
_WORST_CASE = 1.2
# And the likely angle, which is reported, within this part of it.
_LIKELY = 0.85
# The part of eps for unfinished convergence. The rest covers the error of the estimates.
_EPS_FRACTION = 0.7
# A variance may be off by this many times the angle squared: at 1 degree, 0.1% of a singular value.
_VARIANCE_ERROR = 6.5
# This part of the energy counts as no loss, even where the best residual is zero.
_NEGLIGIBLE_LOSS = 3e-26
# A guard vector is good enough once its residual is this part of its distance from the k-th.
_GUARD_RESIDUAL = 0.4
# The eigenvalues outside the block are taken to reach this many residuals above its last value.
_NEIGHBOUR_MARGIN = 0.5
# Neither side's residuals are held to less than this part of what is allowed.
_LEAST_PART = 0.1
# Steps without progress before a search gives up: few once every residual is near the noise.
_PATIENCE, _NEAR_NOISE = 40, 30
# A residual cannot be driven below this many times the error of the images' coordinates.
_NOISE_MARGIN = 4
# A tail that is found by subtraction may err by this part of the whole energy.
_ENERGY_ERROR = 1e-4


@dataclass(frozen=True)
class Goal:
    count: int  # the block's first vectors are wanted, and the others are guards
    angle: float  # in radians; inf if any will do, and 0 for working precision
    eps: float
    tail: float  # no more than the best residual
    shares_norm: float
    energy: float = 0.0  # of all that is searched, where it has to stand in for `tail`

    def tail_beyond(self, energies: Array) -> float:
        """Given about the wanted vectors' energies."""
        return max(self.tail, (1 - _ENERGY_ERROR) * self.energy - float(energies.sum()))


@dataclass(frozen=True)
class Verdict:
    likely: Uncertainty
    is_met: bool
    meets_eps: bool
    tail: float
    # The residual that each vector should get below. Noise sets a floor.
    targets: dict[Side, Array]
    floors: Array
    neighbour: float  # a hidden Ritz value above this would spoil the answer


class Progress:
    """Notices a search that noise keeps from its goal."""

    def __init__(self) -> None:
        self._values = self._lengths = np.zeros(0)
        self._idle = 0

    def has_stalled(self, ritz: Ritz, residuals: dict[Side, Residuals]) -> bool:
        """No value has risen beyond its error for long, and no residual has reached a new low."""
        lengths = np.concatenate([own.bounds for own in residuals.values()])
        if len(lengths) != len(self._lengths):
            self._values, self._lengths = ritz.values, lengths
        rose = ritz.values > self._values + _NOISE_MARGIN * ritz.noise
        fell = (lengths < self._lengths / 2) & (lengths > ritz.noise.min())
        self._values = np.where(rose, ritz.values, self._values)
        self._lengths = np.where(fell, lengths, self._lengths)
        if rose.any():  # another vector may have taken the place of one that had converged
            self._lengths = lengths
        self._idle = 0 if rose.any() or fell.any() else self._idle + 1
        return self._idle > (_PATIENCE if np.any(lengths > _NEAR_NOISE * ritz.noise.max()) else 3)


def judge(search: Search, goal: Goal, ritz: Ritz, residuals: dict[Side, Residuals]) -> Verdict:
    k, bounds = goal.count, {side: own.bounds for side, own in residuals.items()}
    weights = _weights(search, ritz, k, is_worst=True)
    worst, losses = _uncertainty(search, goal, ritz, bounds, is_worst=True)
    lengths = {side: np.sqrt(own.lengths * own.bounds) for side, own in residuals.items()}
    likely, _ = _uncertainty(search, goal, ritz, lengths, is_worst=False)
    energies, floors = worst.energies, _NOISE_MARGIN * ritz.noise
    tail = max(
        goal.tail_beyond((energies + worst.shifts)[:k]),
        float((energies - _NOISE_MARGIN * (worst.shifts - losses)).clip(0)[k:].sum()),
    )
    loss = _EPS_FRACTION * goal.eps * tail / k
    excess = _excess(goal, worst, likely, losses, loss)

    whole = np.sum([weights[side] * bounds[side] for side in search.sides], axis=0)
    guards = _GUARD_RESIDUAL * (energies[k - 1] - energies[k:])
    allowed = np.append(whole[:k] / np.maximum(excess, 1e-9), guards)
    targets = {}
    for side in search.sides:
        other, taken = search.space.opposite(side), np.zeros(len(whole))
        if other is not side:
            claim = np.maximum(_part(search, other) * allowed, weights[other] * floors)
            taken = np.minimum(weights[other] * bounds[other], claim)
        targets[side] = np.maximum((allowed - taken) / np.maximum(weights[side], 1e-300), floors)
    neighbour = energies[k - 1] + accuracy.TIE * energies[k - 1]
    neighbour += loss if math.isinf(goal.angle) else 0
    return Verdict(
        likely,
        is_met=bool(np.all(excess <= 1)),
        meets_eps=bool(losses[:k].sum() <= k * max(loss, _NEGLIGIBLE_LOSS * goal.shares_norm**2)),
        tail=tail,
        targets=targets,
        floors=floors,
        neighbour=math.sqrt(neighbour) if search.terms.two_sided else neighbour,
    )


def _excess(
    goal: Goal, worst: Uncertainty, likely: Uncertainty, losses: Array, loss: float
) -> Array:
    """How many times too long each wanted vector's residual is. eps allows each `loss`."""
    k = goal.count
    if not goal.angle:
        return np.full(k, math.inf)
    angles = np.maximum(
        accuracy.assess(worst, k, True).angles / _WORST_CASE,
        accuracy.assess(likely, k, True).angles / _LIKELY,
    )
    energies = worst.energies[:k]
    blur = _NEGLIGIBLE_LOSS * goal.shares_norm**2 / k
    shifts = np.minimum(loss, _VARIANCE_ERROR * min(goal.angle, 1) ** 2 * energies)
    shortfall = np.sqrt(losses[:k] / np.maximum(np.maximum(shifts, blur), 1e-300))
    return np.asarray(np.maximum(angles / goal.angle, shortfall))


def _part(search: Search, side: Side) -> float:
    """Of the allowed residual: most goes to the side whose residuals are longer to send."""
    part = search.space.opposite(side).length / (search.left.length + search.right.length)
    return min(max(part, _LEAST_PART), 1 - _LEAST_PART)


def _weights(search: Search, ritz: Ritz, k: int, is_worst: bool) -> dict[Side, Array]:
    """What each side's residual is multiplied by in the residual of A^T A.

    A^T A v - s^2 v = s (A^T u - s v) + A^T (A v - s u). The last term lies outside the left basis,
    so A^T stretches it by no more than the next value, and about as it did the last directions.
    """
    if not search.terms.two_sided:
        return {search.right: np.ones(len(ritz.values))}
    beyond = ritz.values[min(k, len(ritz.values) - 1)]
    seen = min(math.sqrt(search.direction_energies[search.left].max()), beyond)
    stretch = math.sqrt(seen * beyond) if is_worst else seen
    return {search.right: np.full(len(ritz.values), stretch), search.left: ritz.values}


def _uncertainty(
    search: Search, goal: Goal, ritz: Ritz, lengths: dict[Side, Array], is_worst: bool
) -> tuple[Uncertainty, Array]:
    """And the energy that each vector has lost.

    At worst, each residual lies along the nearest neighbour. More likely it lies where the last
    directions did. The error lies nearer to its vector than that, so its gap is taken as the
    geometric mean of the two.
    """
    weights = _weights(search, ritz, goal.count, is_worst)
    typical = math.inf if is_worst else float(search.direction_energies[search.right].mean())
    residuals = np.sum([weights[side] * lengths[side] for side in search.sides], axis=0)
    energies, noise, unexplained = ritz.values, ritz.errors, np.zeros(len(ritz.values))
    if search.terms.two_sided:
        energies, noise = ritz.values**2, 2 * ritz.values * ritz.errors
        unexplained = lengths[search.right]  # the part of A v that the left basis lacks
    has_guards = len(energies) > goal.count
    nearest = (
        energies[-1] + _NEIGHBOUR_MARGIN * residuals[-1]
        if has_guards
        else min(goal.tail, energies[-1] / 2)
    )
    least = accuracy.TIE * energies + (accuracy.ZERO * goal.shares_norm) ** 2
    gaps = np.maximum(energies - nearest, least)
    gaps = np.sqrt(gaps * np.maximum(energies - typical, gaps))
    outside = np.minimum(residuals / np.maximum(gaps, 1e-300), 1) * (energies > least)
    pulls = np.outer(residuals, outside)
    mixing = np.minimum(pulls, pulls.T) + np.outer(unexplained, unexplained)
    mixing = np.hypot(mixing, np.hypot(noise[:, None], noise))
    losses = residuals * outside + unexplained**2
    return Uncertainty(energies, outside, losses + noise, mixing, goal.shares_norm), losses
