"""What each protocol is expected to send, from shapes and sparsity alone.

The counts of numbers are exact for the fixed protocols. Their widths are not known in advance: a
rounded number is priced as if the singular values squared fell off like 1 / i.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_coordinator.protocols.low_rank import closing
from thinwire_coordinator.protocols.low_rank.exact import lanczos, tsqr
from thinwire_coordinator.protocols.low_rank.fss import protocol as fss
from thinwire_coordinator.protocols.low_rank.one_shot import adaptive_compress, bwz
from thinwire_coordinator.protocols.low_rank.pilot import pilot_size
from thinwire_coordinator.protocols.low_rank.power import sizes
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem

_EXACT_BYTES = 7.5
_LANCZOS_ITERATIONS = 6


@dataclass(frozen=True)
class Cost:
    rounds: int = 0
    bytes: float = 0
    largest: int = 0  # entries of the largest matrix

    def __add__(self, other: "Cost") -> "Cost":
        largest = max(self.largest, other.largest)
        return Cost(self.rounds + other.rounds, self.bytes + other.bytes, largest)


def of_fss(problem: Problem) -> Cost:
    wish = fss.first_wish(problem)
    directions = min(1.15 * wish.directions, problem.d)
    if problem.task.certify:
        directions = min(problem.k / problem.eps, problem.d)
    sent = np.minimum(problem.layout.counts, directions).mean()
    share = problem.eps / 100 if problem.task.certify else wish.share * problem.s
    coresets = _wide(problem, sent, share)
    return _rounds(problem, 4) + coresets + _means(problem) + _model(problem, 0.3)


def of_power(problem: Problem) -> Cost:
    size, cost = sizes.block_size(problem), _pilot(problem) + _closing(problem, 0.2)
    width = _own_columns(problem) / problem.d
    # The margin for the worst pair of directions weighs more when there are few.
    last = 0.9 / (1 + 6 / problem.k)
    for coarseness in (sizes.FIRST_COARSENESS, 6, 3 * last, last):
        rows = sizes.resolution(problem, coarseness * sizes.final_level(problem)).rows
        long = _numbers(problem, 2 * rows, size, 1.25 / 8 * _fill(problem, problem.n / rows))
        cost += _rounds(problem, 2) + long + _wide(problem, 2 * size * width, coarseness / 1.5)
    return cost


def of_adaptive_compress(problem: Problem) -> Cost:
    first, second = (min(size, problem.n) for size in adaptive_compress.sizes(problem))
    basis = min(first, problem.d)
    busy = problem.busy_columns
    space = _numbers(problem, first + basis, busy, _sketch_width(problem, 0.03 * first))
    space += Cost(largest=first * problem.d)
    image = _numbers(
        problem, second, basis, _sketch_width(problem, 0.03 * math.sqrt(second * basis))
    )
    return _pilot(problem) + _rounds(problem, 2) + space + image + _closing(problem, 0.1)


def of_kvw(problem: Problem) -> Cost:
    first, second = adaptive_compress.sizes(problem)
    return of_adaptive_compress(problem) + _core(problem, second, second, min(first, problem.d))


def of_bwz(problem: Problem) -> Cost:
    height, width = bwz.sizes(problem)
    core = _core(problem, height, width, min(height, problem.n, width, problem.d))
    back = _numbers(problem, problem.k, min(height, problem.n), 0.7) + _wide(
        problem, problem.k, 0.05
    )
    return _pilot(problem) + _rounds(problem, 2) + core + back + _closing(problem, 0.1)


def of_lanczos(problem: Problem) -> Cost:
    if lanczos.goes_direct(problem):
        stored = sum(site.stored for site in problem.layout.sites)
        filled = problem.n * _own_columns(problem) * problem.s
        size = _EXACT_BYTES * (
            filled if problem.task.centre and stored > filled / 9 else 9 * stored
        )
        whole = Cost(0, min(size, _EXACT_BYTES * filled), problem.n * problem.d)
        return _rounds(problem, 2) + whole + _means(problem) + _model(problem, 0)
    by_rows = problem.layout.partition == "rows"
    iterations = _LANCZOS_ITERATIONS * (1 if problem.eps else 3)
    length = problem.d + (0 if by_rows else problem.n)
    width = _EXACT_BYTES if problem.lossless else 3.2
    one = _numbers(problem, lanczos.block_size(problem), length, 2 * width * iterations)
    steps = _rounds(problem, 1 + iterations * (1 if by_rows else 2))
    return _pilot(problem) + steps + one + _closing(problem, tsqr.ROUNDING_SHARE)


def of_tsqr(problem: Problem) -> Cost:
    size, d = 0.0, problem.d
    for site in problem.layout.sites:
        height, width = min(site.rows, d), min(site.stored, d) if site.is_sparse else d
        size += height * width - min(height, width) ** 2 / 2
    width_bytes = _EXACT_BYTES if problem.lossless else math.log2(32 / problem.eps) / 8
    largest = int(np.minimum(problem.layout.counts, d).sum()) * d
    triangles = Cost(0, size * width_bytes, largest)
    rest = _means(problem, exact=True) + _model(problem, tsqr.ROUNDING_SHARE)
    return _pilot(problem) + _rounds(problem, 3) + triangles + rest


def _rounds(problem: Problem, count: int) -> Cost:
    return Cost(count, count * problem.s * ROUND_BYTES)


def _numbers(problem: Problem, rows: float, columns: float, width: float) -> Cost:
    return Cost(0, problem.s * rows * columns * width, int(rows * columns))


def _width(problem: Problem, share: float) -> float:
    """Bytes a number, for vectors rounded so that k of them cost this share of eps."""
    tail_over_energy = problem.k / 2 * max(math.log(min(problem.n, problem.d) / problem.k), 0.5)
    return _sketch_width(problem, 2 * share * tail_over_energy)


def _sketch_width(problem: Problem, share: float) -> float:
    """Bytes a number, for a matrix with twice the tail's energy, rounded by share * eps / k of the
    tail in all: the entropy of a rounded Gaussian."""
    if problem.lossless:
        return 3.5 if problem.in_integers else _EXACT_BYTES
    signal = 2 * problem.k / (share * problem.eps)
    return (0.5 * math.log2(1 + signal) + min(0.25, signal)) / 8


def _fill(problem: Problem, rows_mixed: float) -> float:
    """Vectors made from a few sparse rows are mostly small, and cheaper."""
    return 0.6 if rows_mixed < 4 and all(site.is_sparse for site in problem.layout.sites) else 1.0


def _own_columns(problem: Problem) -> float:
    return problem.d / (problem.s if problem.layout.partition == "columns" else 1)


def _wide(problem: Problem, count: float, share: float) -> Cost:
    """`count` vectors of length d, to or from each server."""
    cost = _numbers(problem, count, problem.busy_columns, _width(problem, share))
    return Cost(0, cost.bytes, int(count * problem.d))


def _core(problem: Problem, height: int, width: int, spread: int) -> Cost:
    """A two-sided sketch, rounded for noise that lands in `spread` dimensions."""
    height, width = min(height, problem.n), min(width, problem.d)
    share = 0.04 * height * width / math.sqrt(spread * max(height, width))
    size = problem.s * height * width * _sketch_width(problem, share)
    unsketched = {"rows": height == problem.n, "columns": width == problem.d, "sum": False}
    if unsketched[problem.layout.partition]:  # each server sends only its own part
        size /= problem.s if problem.lossless else math.sqrt(problem.s)
    if height == problem.n and width == problem.d:
        size = min(size, 2 * sum(site.shipping_bytes for site in problem.layout.sites))
    return Cost(0, size, height * width)


def _pilot(problem: Problem) -> Cost:
    if problem.lossless:
        return Cost()
    size = pilot_size(problem.k)
    return _rounds(problem, 1) + _numbers(problem, min(size, problem.n), min(size, problem.d), 1.1)


def _means(problem: Problem, exact: bool = False) -> Cost:
    if not problem.task.centre:
        return Cost()
    rounded = not exact and problem.mean_rounding(1.0).error
    columns = min(problem.d, sum(site.stored for site in problem.layout.sites))
    return Cost(2 * exact, 2 * problem.s * columns * (1.7 if rounded else 6))


def _model(problem: Problem, share: float) -> Cost:
    k = problem.k
    small = _numbers(problem, k, k, 4) + _numbers(problem, k, 16, 1)
    if problem.lossless or not share:
        return small + _numbers(problem, k, problem.busy_columns, _EXACT_BYTES)
    return small + _wide(problem, k, share)


def _closing(problem: Problem, share: float) -> Cost:
    by_rows = problem.layout.partition == "rows"
    cost = _rounds(problem, 2 + by_rows) + _means(problem, by_rows) + _model(problem, share)
    if by_rows:
        return cost
    width = _EXACT_BYTES if problem.lossless else 0.2
    side = closing.RESIDUAL_SKETCH
    values = _numbers(problem, min(closing.value_rows(problem), problem.n), problem.k, width)
    return cost + values + _numbers(problem, min(side, problem.n), min(side, problem.d), width)
