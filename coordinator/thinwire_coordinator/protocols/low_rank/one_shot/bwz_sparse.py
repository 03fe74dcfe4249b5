"""The sparse form of BWZ (Boutsidis, Woodruff and Zhong 2016). Rows only. It sends real rows.

    up    2k rows of each A_t, whose span is within a constant of its best rank-k error
    down  4k of those rows
    up    O(k / eps) rows, drawn in proportion to their squared distances from that span
    down  those rows; U is an orthonormal basis of all that went down
    up    R_t, the triangular factor of A_t U
    down  the top k right singular vectors of the stacked R_t, which are coefficients of U

Guarantee: ratio <= 1 + eps with constant probability. Cost: O(s k phi / eps) + s (k / eps)^2
numbers, for rows of phi non-zero entries. There is no term in d, but for a PCA's means.

Departures: the first rows are picked by pivoted QR, whose constant is proved only up to a factor
that grows with k. R_t goes up in place of a sketch of A_t U, which would be larger. Where the
matrix is narrow, the draws come d at a time and stop once they span every row.
"""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.methods.row_samples import coding
from thinwire_common.methods.row_samples.span import RowSpan
from thinwire_common.numerics import linalg
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done, Matrices, Spectrum
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.low_rank import closing, costs, noise_model
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.problem import (
    BASIS_SLOT,
    MEAN_SLOT,
    Candidate,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation, only_matrix
from thinwire_coordinator.protocols.setup import standardise

# For each of the k directions: rows that a site picks, and rows that the coordinator keeps.
_PICKED, _KEPT = 2, 4
# Draws number (k + this) / eps, so that even for k = 1 a direction worth eps is seldom missed.
_SPARE_DRAWS = 6
# Of eps. It is small because rounding one large entry of R_t can change the order of directions.
_ROUNDING_FRACTION = 0.01


class _Rows:
    """The rows that have come up, and the independent ones among them, which go down."""

    def __init__(self, problem: Problem, mean: Array | None) -> None:
        self._problem, self._mean = problem, mean
        self._weights = np.broadcast_to(problem.weights, problem.d)
        self._sent_down = 0
        self.span = self._span_of(sp.csr_array((0, problem.d)))
        self.revealed: set[int] = set()

    def received(self, replies: list[pb.RowSample]) -> list[Block]:
        parts = []
        for reply, own in zip(replies, self._problem.layout.row_spans, strict=True):
            positions = coding.decode_positions(reply.positions, own.stop - own.start)
            parts.append(coding.decode_rows(reply.rows, self._problem.d, len(positions)))
            self.revealed.update((own.start + positions).tolist())
        return parts

    def extend(
        self, parts: list[Block], importance: Array | float = 1.0, most: int | None = None
    ) -> int:
        """Returns how many directions the span has gained."""
        known, every = self.span.size, self._span_of(sp.vstack([self.span.rows, *parts], "csr"))
        new = every.independent(known, importance)[:most]
        self.span = self._span_of(every.rows[np.concatenate([np.arange(known), new])])
        return len(new)

    def news(self) -> pb.RawRows:
        """The rows of the span that the sites lack."""
        first, self._sent_down = self._sent_down, self.span.size
        return coding.encode_rows(self.span.rows[first:])

    def _span_of(self, rows: Block) -> RowSpan:
        return RowSpan(rows, self._mean, self._weights)


def draws(problem: Problem) -> int:
    return problem.task.sketch_size or math.ceil((problem.k + _SPARE_DRAWS) / problem.eps)


def kept(problem: Problem) -> int:
    return problem.task.second_sketch_size or _KEPT * problem.k


def solve(problem: Problem) -> Conversation[Solution]:
    run, mean = problem.run, None
    if problem.task.centre:
        mean, _ = yield from standardise.centre(run, None, problem.weights, MEAN_SLOT)
    spectra = yield from closing.survey(problem)
    rows = _Rows(problem, mean)
    yield from _pick(problem, rows)
    yield from _draw(problem, rows)
    solution = yield from _best_in_span(problem, rows, spectra)
    how = f"the coordinator saw them, and sent {rows.span.size:,} on to every site"
    facts = solution.facts | problem.disclose_rows(len(rows.revealed), how)
    facts["sketch_sizes"] = [draws(problem), kept(problem)]
    return dataclasses.replace(solution, facts=facts, mean=mean)


def _pick(problem: Problem, rows: _Rows) -> Conversation[None]:
    step = pb.PickRows(count=_PICKED * problem.k)
    parts = rows.received((yield from problem.run.ask("pick rows", step, pb.RowSample)))
    # A site's picks stand for all its rows.
    counts = np.array([part.shape[0] for part in parts])
    importance = np.repeat(np.sqrt(problem.layout.counts / counts.clip(1)), counts)
    rows.extend(parts, importance, kept(problem))


def _draw(problem: Problem, rows: _Rows) -> Conversation[None]:
    run, left = problem.run, draws(problem)
    while left and rows.span.size < problem.d:
        weighed = yield from run.ask("weigh", pb.WeighResiduals(rows=rows.news()), pb.RowSample)
        residual, count = sum(reply.unsent_weight for reply in weighed), min(left, problem.d)
        if not residual > 0:
            return
        # A few more, lest a small batch should happen to be empty.
        count = min(count + _SPARE_DRAWS, left)
        step = pb.DrawRows(rate=count / residual, seed=run.seed("rows", left), with_rows=True)
        if not rows.extend(rows.received((yield from run.ask("draw rows", step, pb.RowSample)))):
            return
        left -= count


def _best_in_span(problem: Problem, rows: _Rows, spectra: list[Spectrum]) -> Conversation[Solution]:
    run, k, span = problem.run, problem.k, rows.span
    own_tails = sum(s.rest + s.energy * linalg.energy(np.array(s.values[k:])) for s in spectra)
    error = problem.error(_ROUNDING_FRACTION, own_tails, max(span.size, 1), problem.s)
    step = pb.FactorInSpan(rows=rows.news(), rounding=problem.rounding(error))
    replies = yield from run.ask("triangles", step, Matrices)
    factors = [only_matrix(reply, (None, span.size)) for reply in replies]
    values, coefficients = linalg.right_singular(np.concatenate(factors), k)
    tail = max(linalg.energy(values[k:]), own_tails)
    # Each direction loses about one draw's part of what the span leaves out.
    outside = max(sum(spectrum.energy for spectrum in spectra) - linalg.energy(values), 0)
    loss = min(outside, tail) / max(span.size, 1) + _ROUNDING_FRACTION * problem.eps * tail / k
    known = noise_model.of_sketch(problem, values, tail, loss=loss)
    found = Candidate(coefficients, values, tail, uncertainty=known)
    whole = dataclasses.replace(found, basis=linalg.fill(span.combinations(coefficients), k))
    if span.size < k:  # the rank is below k, so some components are no combination of rows
        return (yield from closing.close(problem, whole))
    operand, sent = closing.broadcast(problem, found)
    yield from run.ask("combine", pb.CombineRows(coefficients=operand.value, slot=BASIS_SLOT), Done)
    basis = span.combinations(sent)
    solution = yield from closing.measure_rows(problem, closing.HELD_BASIS, basis, unsquared=False)
    return noise_model.settled(problem, whole, solution)


def cost(problem: Problem) -> Cost:
    k, s, n, d = problem.k, problem.s, problem.n, problem.d
    drawn = min(draws(problem), d + _SPARE_DRAWS)
    up, size = min(_PICKED * k * s + drawn, n), min(kept(problem) + drawn, n, d)
    entries = sum(site.stored for site in problem.layout.sites) / n
    rows = Cost(0, (up + s * size) * costs.bytes_a_row(problem), int(size * min(size * entries, d)))
    width = costs.EXACT_BYTES if problem.lossless else costs.sketch_width(problem, 0.003 * size)
    small = costs.numbers(problem, size, size / 2 + 2 * k, width) + costs.numbers(problem, k, k, 8)
    return costs.rounds(problem, 8) + costs.means(problem, exact=True) + rows + small


PROTOCOL = Protocol(
    solve,
    cost,
    partitions=("rows",),
    finds_mean=True,
    revision=handshake.ROW_SAMPLES,
    sends_rows=True,
)
