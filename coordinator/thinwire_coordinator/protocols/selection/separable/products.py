"""Separable NMF from the inner products of a few candidate columns with all. No d x d matrix forms.

    up    each column's sum and its sum of squares
    down  candidates C: first the k largest, then those that the products so far suggest
    up    C_t^T A_t, exact for whole numbers

The products give every column's coordinates in the span of the candidates. The methods of
`extreme_columns` run on those to suggest more candidates, and the residual of any k candidates
follows exactly. The search takes at most 4k candidates. It stops sooner when the next would bring
the run's bytes near those of shipping, but the first k are always taken.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.methods.subsets import coding, least_squares
from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.selection.separable import exchanges, extreme_columns
from thinwire_coordinator.protocols.selection.separable.extreme_columns import Factors

CANDIDATES_A_COLUMN = 4
_MOST_ROUNDS = 6
# The bytes of the next candidates are only forecast, so the search aims this far under shipping.
_SHIPPING_PART = 0.85
# A direction of unit candidates with less energy than this is the rounding of their products.
_RANK_TOLERANCE = 1e-8
# A residual below this part of the energy is measured at the sites, and not by subtraction.
_FAINT = 1e-6


@dataclass(frozen=True)
class Found:
    factors: Factors
    energy: float
    tail: float  # of the best rank-k fit within the candidates' span, so no less than the SVD's


@dataclass
class _Pool:
    squares: Array  # of every column
    sums: Array
    columns: Array
    products: Array  # a row for each of `columns`

    def coordinates(self, among: Array | None = None) -> Array:
        """Of every column, in an orthonormal basis for the span of the pool or of some of it."""
        rows = np.isin(self.columns, self.columns if among is None else among)
        columns = self.columns[rows]
        norms = np.sqrt(self.squares[columns]) + (self.squares[columns] == 0)
        products = self.products[rows] / norms[:, None]
        energies, vectors = np.linalg.eigh(products[:, columns] / norms)
        kept = energies > _RANK_TOLERANCE
        return linalg.pad_rows((vectors[:, kept] / np.sqrt(energies[kept])).T @ products, 1)

    def tail(self, coordinates: Array, k: int) -> float:
        top = np.linalg.eigvalsh(coordinates @ coordinates.T)[-k:]
        return max(float(self.squares.sum() - top.sum()), 0.0)


def search(
    run: Run, layout: Layout, k: int, asked: list[int], held: Array, held_sums: Array
) -> Conversation[Found]:
    """The sites in `asked` answer for their own rows. `held` stands for those of the others."""
    d = layout.shape[1]
    pool = _Pool(np.vecdot(held.T, held.T), held_sums.copy(), np.zeros(0, int), np.zeros((0, d)))
    steps = dict.fromkeys(asked, pb.SurveyColumns(with_sums=True))
    for reply in (yield from run.ask_some("columns", steps, Matrices)).values():
        pool.sums += coding.decode_digits(reply.matrices[1:], (1, d))[0]
        pool.squares += codec.decode(reply.matrices[0], (1, d))[0].astype(np.float64)
    most = min(CANDIDATES_A_COLUMN * k, *(limits.most_directions(layout.counts[i]) for i in asked))
    allowed, before = _SHIPPING_PART * layout.shipping_bytes, run.spent
    wanted = best = extreme_columns.largest(pool.squares, k)
    finalists = [best]
    for _ in range(_MOST_ROUNDS):
        yield from _extend(run, pool, wanted, asked, held)
        coordinates = pool.coordinates()
        tail = pool.tail(coordinates, k)
        extremes = extreme_columns.extremes(coordinates, pool.sums, k, tail)
        known = [best, *(own for own in extremes if np.isin(own, pool.columns).all())]
        start = extreme_columns.ranked(coordinates, known)[0]
        best = exchanges.improve(coordinates, start, pool.columns)
        finalists += [start, best]
        cost = (run.spent - before) / len(pool.columns)
        room = int(min(most - len(pool.columns), (allowed - run.spent) / cost, k))
        if room < 1 or not len(wanted := _suggested(pool, coordinates, extremes, best)[:room]):
            break
    energy = float(pool.squares.sum())
    fits = (_fit(pool, own) for own in extreme_columns.ranked(coordinates, finalists))
    factors = min(fits, key=lambda fit: fit.residual)
    if factors.residual < _FAINT * energy:
        factors = yield from _refit(run, layout, factors.columns, asked, held)
    return Found(factors, energy, min(tail, factors.residual))


def _extend(
    run: Run, pool: _Pool, wanted: Array, asked: list[int], held: Array
) -> Conversation[None]:
    products = held[:, wanted].T @ held
    steps = dict.fromkeys(asked, pb.MultiplyColumns(indices=wanted.tolist()))
    for reply in (yield from run.ask_some("products", steps, Matrices)).values():
        products += coding.decode_digits(reply.matrices, products.shape)
    pool.columns = np.concatenate([pool.columns, wanted])
    pool.products = np.concatenate([pool.products, products])


def _suggested(pool: _Pool, coordinates: Array, extremes: list[Array], best: Array) -> Array:
    """Columns outside the pool, the most promising first."""
    everything = np.arange(len(pool.squares))
    hoped = extreme_columns.ranked(coordinates, [best, *extremes])[0]
    hoped = exchanges.improve(coordinates, hoped, everything)
    # What lies outside the candidates' span shows only by its energy.
    outside = pool.squares - np.vecdot(coordinates.T, coordinates.T)
    unseen = extreme_columns.largest(outside, len(best))
    unseen = unseen[outside[unseen] > _FAINT * pool.squares[unseen]]
    hoped = hoped[np.argsort(-pool.squares[hoped], kind="stable")]
    lists = [own[~np.isin(own, pool.columns)].tolist() for own in (hoped, unseen)]
    in_turn = [own[place] for place in range(len(best)) for own in lists if place < len(own)]
    return np.array(list(dict.fromkeys(in_turn)), int)


def _fit(pool: _Pool, columns: Array) -> Factors:
    coordinates = pool.coordinates(columns)
    inside = extreme_columns.fit(coordinates, columns)
    outside = max(float(pool.squares.sum()) - linalg.energy(coordinates), 0.0)
    return Factors(columns, inside.weights, inside.residual + outside)


def _refit(
    run: Run, layout: Layout, columns: Array, asked: list[int], held: Array
) -> Conversation[Factors]:
    step = pb.FitColumns(indices=columns.tolist())
    replies = yield from run.ask_some("fit", dict.fromkeys(asked, step), pb.ColumnFit)
    parts = [ending.reduced(reply, len(columns), layout.shape[1]) for reply in replies.values()]
    whole = least_squares.stack([*parts, least_squares.Reduced(held[:, columns], held, 0.0)])
    whole.projection[:, columns] = whole.triangle
    inside = extreme_columns.fit(whole.projection, columns)
    return Factors(columns, inside.weights, inside.residual + whole.outside)
