"""An interval for the sum F that holds whenever the sampling stops.

Each draw gives Y = settled + rest * gain, which has mean F and lies in a known range [a, b]. To
test a candidate m, stake a fraction w of the capital on each draw: against "m is too low" it grows
by 1 - w + w (Y - a) / (m - a), and against "m is too high" by 1 - w + w (b - Y) / (b - m). If m = F
both games are fair, so by Ville's inequality either reaches 2 / delta with probability at most
delta / 2, at any time. The interval is the candidates that neither has refuted.

A normal approximation would not do: one key that is light at every server can carry much of F and
never be drawn, and then the sample looks as if it had no variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.counts.count_functions import log_sum

# Covers rounding in the weights and their logarithms.
_SLACK = 1e-9
_HIGHEST_STAKE = 0.9
_LOWEST_STAKE = 1e-9
# A range whose logarithm is this far above that of the sum is as good as endless.
_LOG_ENDLESS = 300.0
_BISECTIONS = 12


@dataclass(frozen=True)
class Batch:
    """Draws made together, and how things stood before them."""

    log_settled: float
    log_rest: float
    log_gains: Array
    repeats: Array
    log_range: tuple[float, float]  # of a gain
    miss: float = 0.0  # the gains' mean may be too low by this fraction

    @property
    def draws(self) -> int:
        return int(self.repeats.sum())

    @property
    def log_mean_gain(self) -> float:
        return float(log_sum(self.log_gains + np.log(self.repeats / self.draws)))


@dataclass(frozen=True)
class _Game:
    """Each draw's distance from the end of its range that the bet is against."""

    ends: Array
    distances: Array
    repeats: Array
    stakes: Array

    def log_capital(self, candidate: float) -> float:
        """The capital is divided evenly between the stakes, since the best one is not known."""
        growth = np.log1p(self.stakes[:, None] * (self.distances / (candidate - self.ends) - 1))
        return float(np.logaddexp.reduce(growth @ self.repeats)) - math.log(len(self.stakes))


class Evidence:
    """What the batches so far say. Inside, sums are in units of exp(`_log_unit`)."""

    def __init__(
        self,
        batches: Sequence[Batch],
        log_settled: float,
        log_rest: float,
        log_range: tuple[float, float],
        eps: float,
        confidence: float,
    ) -> None:
        self._batches, self._eps, self._log_rest = batches, eps, log_rest
        self._log_certain = np.logaddexp(log_settled, log_rest + np.array(log_range))
        self._log_unit = next((float(x) for x in self._log_certain if x > -math.inf), 0.0)
        least, most = self._scaled(self._log_certain).tolist()
        self._least, self._most = least * (1 - _SLACK), most * (1 + _SLACK)
        self._estimate = min(max(self._mean(), least), most) if batches else math.sqrt(least * most)
        self._log_goal = math.log(2 / (1 - confidence))
        # A high stake is best if the draws hardly vary. At the other extreme, the best is about
        # eps from above, and from below eps times the chance of a rare draw at the range's top.
        self._from_above = self._game(True, _stakes(eps))
        self._from_below = self._game(False, _stakes(eps * math.exp(log_range[0] - log_range[1])))

    def is_enough(self) -> bool:
        """Whether the estimate is within eps of every sum that is not refuted."""
        low, high = self._estimate / (1 + self._eps), self._estimate / (1 - self._eps)
        return self._excludes(low, self._from_below) and self._excludes(high, self._from_above)

    def log_estimate(self) -> float:
        return self._logarithm(self._estimate)

    def log_interval(self) -> tuple[float, float]:
        low, high = self._least, self._most
        if self.is_enough():
            low = max(low, self._estimate / (1 + self._eps))
            high = min(high, self._estimate / (1 - self._eps))
        low, high = self._edge(low, self._from_below), self._edge(high, self._from_above)
        if high >= math.exp(_LOG_ENDLESS):
            return self._logarithm(low), float(self._log_certain[1])
        return self._logarithm(low), self._logarithm(high)

    def draws_wanted(self) -> float:
        """A guess at how many more will do. It affects the cost, and never the interval's truth."""
        margin, latest = self._eps * self._estimate, self._batches[-1]
        if not margin:
            return math.inf
        log_goal = self._log_goal + math.log(len(self._from_above.stakes))
        values = self._sums(-math.inf, self._log_rest, latest.log_gains)
        mean = values @ latest.repeats / latest.draws
        variance = float((values - mean) ** 2 @ latest.repeats) / latest.draws
        for_variance = 2 * log_goal * variance / margin / margin
        reach = max(self._most - self._estimate, self._estimate - self._least)
        for_range = log_goal * reach / (_HIGHEST_STAKE * margin)
        done = sum(b.draws * math.exp(self._log_rest - b.log_rest) for b in self._batches)
        return math.hypot(for_variance, for_range) - done

    def _mean(self) -> float:
        """A batch's spread goes with the weight that was unsettled, so later ones count more."""
        latest = self._batches[-1].log_rest
        means = [self._sums(b.log_settled, b.log_rest, b.log_mean_gain) for b in self._batches]
        trust = [b.draws * math.exp(2 * (latest - b.log_rest)) for b in self._batches]
        return float(np.dot(means, trust) / sum(trust))

    def _game(self, from_above: bool, stakes: Array) -> _Game:
        ends, distances, repeats = [np.empty(0)], [np.empty(0)], [np.empty(0)]
        for batch in self._batches:
            log_rest = batch.log_rest - math.log1p(-batch.miss) * from_above
            end = self._sums(batch.log_settled, log_rest, batch.log_range[from_above])
            end = end * (1 + 2 * _SLACK if from_above else 1 - 2 * _SLACK)
            ends.append(np.full(len(batch.repeats), end))
            distances.append(self._sums(batch.log_settled, log_rest, batch.log_gains) - end)
            repeats.append(batch.repeats)
        return _Game(
            np.concatenate(ends), np.concatenate(distances), np.concatenate(repeats), stakes
        )

    def _excludes(self, candidate: float, game: _Game) -> bool:
        """Whether F is known to lie on the estimate's side of the candidate."""
        if candidate <= self._least if game is self._from_below else candidate >= self._most:
            return True
        is_possible = self._least < candidate < self._most
        return is_possible and game.log_capital(candidate) >= self._log_goal

    def _edge(self, outer: float, game: _Game) -> float:
        """The excluded candidate nearest the estimate. Long gaps are halved in ratio."""
        inner = self._estimate
        for _ in range(_BISECTIONS + 8 * (abs(outer - inner) > inner)):
            middle = math.sqrt(outer * inner) or (outer + inner) / 2
            if self._excludes(middle, game):
                outer = middle
            else:
                inner = middle
        return outer

    def _sums(self, log_settled: float, log_rest: float, log_gains: Array | float) -> Array:
        return self._scaled(np.logaddexp(log_settled, log_rest + log_gains))

    def _scaled(self, logs: Array) -> Array:
        return np.asarray(np.exp(np.minimum(logs - self._log_unit, _LOG_ENDLESS)))

    def _logarithm(self, scaled: float) -> float:
        return math.log(scaled) + self._log_unit if scaled else -math.inf


def _stakes(lowest: float) -> Array:
    """They must not depend on the draws. Neighbours differ by a factor of at most 3."""
    lowest = max(lowest, _LOWEST_STAKE)
    steps = max(math.ceil(-math.log(lowest, 3)), 1)
    return np.asarray(_HIGHEST_STAKE * lowest ** (np.arange(steps + 1) / steps))
