"""Draws keys in proportion to their weights, without storing a weight for each.

Keys fall into pieces, and only each piece's total is kept. A draw picks a piece, and the piece is
scanned again with a running total until that passes a random mark. One scan serves all the draws,
as it would with a reservoir for each.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.counts.count_functions import CountFunction, log_sum
from thinwire_common.numerics import hashing
from thinwire_common.wire import key_sets
from thinwire_server.session import Session

# Settled weights are subtracted from their piece's until this fraction is left. Then it is added up
# afresh, since further subtraction would lose digits.
_LOG_LEAST_LEFT = math.log(1 / 16)


@dataclass(frozen=True)
class Stretch:
    """Unsettled keys with positive counts, in the order of their pieces."""

    pieces: Array
    places: Array  # a row of positions for each key
    counts: Array


class Counts(ABC):
    """A site's counts. A key's place is the site's own name for it."""

    width: int  # of a key on the wire
    pieces: int

    @abstractmethod
    def scan(self, pieces: Array) -> Iterator[Stretch]:
        """Go through some pieces, which are given in ascending order."""

    @abstractmethod
    def counts_at(self, places: Array) -> Array: ...

    @abstractmethod
    def settle(self, places: Array) -> Array:
        """Leave these out of later scans. Returns the piece of each."""

    def places_of(self, keys: Array) -> Array:
        return keys

    def keys_at(self, places: Array) -> Array:
        return places

    def weigh_all(self, function: CountFunction) -> Array:
        return self.weigh(function, np.arange(self.pieces))

    def weigh(self, function: CountFunction, pieces: Array) -> Array:
        """The logarithm of each piece's unsettled weight."""
        totals = np.full(self.pieces, -np.inf)
        for stretch in self.scan(pieces):
            present, sums = _add_by_piece(stretch.pieces, function.log_weights(stretch.counts))
            totals[present] = np.logaddexp(totals[present], sums)
        return np.asarray(totals[pieces])


class Sampler:
    def __init__(self, counts: Counts, function: CountFunction) -> None:
        self.counts = counts
        self._function = function
        self._totals = counts.weigh_all(function)
        self._as_scanned = self._totals.copy()

    def log_weight(self) -> float:
        return float(log_sum(self._totals))

    def draw(self, draws: int, seed: int) -> tuple[Array, Array]:
        """The different keys drawn, and how often each was."""
        if not draws or self.log_weight() == -math.inf:
            raise InputError("there is nothing to draw")
        for_piece, within = hashing.uniform(seed, np.arange(draws), 2).T
        running = np.cumsum(np.exp(self._totals - self._totals.max()))
        picked = np.searchsorted(running, for_piece * running[-1])
        pieces, ranks = np.unique(picked, return_inverse=True)
        places, repeats = self._sweep(pieces, np.sort(ranks + within))
        keys, where = key_sets.distinct(self.counts.keys_at(places))
        return keys, np.bincount(where, repeats).astype(np.int64)

    def look_up(self, keys: Array, settle: bool) -> Array:
        places = self.counts.places_of(keys)
        counts = self.counts.counts_at(places)
        if settle and (held := counts > 0).any():
            self._subtract(self.counts.settle(places[held]), counts[held])
        return counts

    def _sweep(self, pieces: Array, marks: Array) -> tuple[Array, Array]:
        """Each piece is scaled to weigh 1, so a mark in (j, j + 1) falls in the j-th."""
        places, repeats = [], []
        running, passed = 0.0, 0
        for stretch in self.counts.scan(pieces):
            logs = self._function.log_weights(stretch.counts) - self._totals[stretch.pieces]
            ends = running + np.cumsum(np.exp(logs))
            reached = np.searchsorted(marks, ends)
            hits = np.diff(reached, prepend=passed)
            places.append(stretch.places[hits > 0])
            repeats.append(hits[hits > 0])
            running, passed, last = ends[-1], reached[-1], stretch.places[-1:].copy()
        if passed < len(marks):  # rounding left the last total just short of a mark
            places.append(last)
            repeats.append(np.array([len(marks) - passed]))
        return np.concatenate(places), np.concatenate(repeats)

    def _subtract(self, pieces: Array, counts: Array) -> None:
        order = np.argsort(pieces, kind="stable")
        pieces, removed = _add_by_piece(pieces[order], self._function.log_weights(counts[order]))
        with np.errstate(divide="ignore"):
            self._totals[pieces] += np.log1p(-np.exp(np.minimum(removed - self._totals[pieces], 0)))
        worn = pieces[self._totals[pieces] < self._as_scanned[pieces] + _LOG_LEAST_LEFT]
        if len(worn):
            self._totals[worn] = self._as_scanned[worn] = self.counts.weigh(self._function, worn)


def is_among(values: Array, ascending: Array) -> Array:
    if not len(ascending):
        return np.zeros(len(values), bool)
    return np.asarray(ascending[np.searchsorted(ascending[:-1], values)] == values)


def negative_count(session: Session, place: str, value: float) -> InputError:
    """A site that withholds raw data names only the file."""
    if session.site.withholds_raw:
        found = f"{session.shard.table.origin} holds a negative number"
    else:
        found = f"{place} is {value:.15g}"
    return InputError(
        f"{found}; counts cannot be negative, because the estimates rely on no site cancelling "
        "another's counts"
    )


def _add_by_piece(pieces: Array, logs: Array) -> tuple[Array, Array]:
    """The different pieces, which come in order, and the logarithm of each one's sum."""
    starts = np.flatnonzero(np.diff(pieces, prepend=-1))
    tops = np.maximum.reduceat(logs, starts)
    scaled = np.exp(logs - np.repeat(tops, np.diff(starts, append=len(logs))))
    return pieces[starts], tops + np.log(np.add.reduceat(scaled, starts))
