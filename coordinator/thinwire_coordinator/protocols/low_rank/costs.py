"""The pieces from which a protocol predicts what it will send, from shapes and sparsity alone.

The counts of numbers are exact for the fixed protocols. Their widths are not known in advance: a
rounded number is priced as if the singular values squared fell off like 1 / i.
"""

import math
from dataclasses import dataclass

from thinwire_coordinator.protocols.low_rank import closing
from thinwire_coordinator.protocols.low_rank.pilot import pilot_size
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem

EXACT_BYTES = 7.5  # for a double that is not rounded


@dataclass(frozen=True)
class Cost:
    rounds: int = 0
    bytes: float = 0
    largest: int = 0  # entries of the largest matrix

    def __add__(self, other: "Cost") -> "Cost":
        largest = max(self.largest, other.largest)
        return Cost(self.rounds + other.rounds, self.bytes + other.bytes, largest)


def in_a_plan(
    problem: Problem, name: str, cost: Cost | None, objection: str | None, sends_rows: bool
) -> dict[str, object]:
    return {
        "protocol": name,
        "rounds": cost and cost.rounds,
        "bytes": cost and round(cost.bytes) + problem.run.spent,
        "objection": objection,
        "sends_rows": sends_rows,
    }


def rounds(problem: Problem, count: int) -> Cost:
    return Cost(count, count * problem.s * ROUND_BYTES)


def numbers(problem: Problem, rows: float, columns: float, width: float) -> Cost:
    """A matrix to or from each server, at `width` bytes a number."""
    return Cost(0, problem.s * rows * columns * width, int(rows * columns))


def _width(problem: Problem, fraction: float) -> float:
    """Bytes a number, for vectors rounded so that k of them cost this fraction of eps."""
    tail_over_energy = problem.k / 2 * max(math.log(min(problem.n, problem.d) / problem.k), 0.5)
    return sketch_width(problem, 2 * fraction * tail_over_energy)


def sketch_width(problem: Problem, fraction: float) -> float:
    """Bytes a number, for a matrix with twice the tail's energy, rounded by fraction * eps / k of
    the tail in all: the entropy of a rounded Gaussian."""
    if problem.lossless:
        return 3.5 if problem.in_integers else EXACT_BYTES
    signal = 2 * problem.k / (fraction * problem.eps)
    return (0.5 * math.log2(1 + signal) + min(0.25, signal)) / 8


def own_columns(problem: Problem) -> float:
    return problem.d / (problem.s if problem.layout.partition == "columns" else 1)


def bytes_a_row(problem: Problem) -> float:
    """For an average row of the whole matrix, sent as it is."""
    return sum(site.shipping_bytes for site in problem.layout.sites) / problem.n


def wide_vectors(problem: Problem, count: float, fraction: float) -> Cost:
    """`count` vectors of length d, to or from each server."""
    cost = numbers(problem, count, problem.effective_columns, _width(problem, fraction))
    return Cost(0, cost.bytes, int(count * problem.d))


def core(problem: Problem, height: int, width: int, spread: int) -> Cost:
    """A two-sided sketch, rounded for noise that lands in `spread` dimensions."""
    height, width = min(height, problem.n), min(width, problem.d)
    fraction = 0.04 * height * width / math.sqrt(spread * max(height, width))
    size = problem.s * height * width * sketch_width(problem, fraction)
    unsketched = {"rows": height == problem.n, "columns": width == problem.d, "sum": False}
    if unsketched[problem.layout.partition]:  # each server sends only its own part
        size /= problem.s if problem.lossless else math.sqrt(problem.s)
    if height == problem.n and width == problem.d:
        size = min(size, 2 * sum(site.shipping_bytes for site in problem.layout.sites))
    return Cost(0, size, height * width)


def pilot(problem: Problem) -> Cost:
    if problem.lossless:
        return Cost()
    size = pilot_size(problem.k)
    return rounds(problem, 1) + numbers(problem, min(size, problem.n), min(size, problem.d), 1.1)


def means(problem: Problem, exact: bool = False) -> Cost:
    if not problem.task.centre:
        return Cost()
    rounded = not exact and problem.mean_rounding(1.0).error
    columns = min(problem.d, sum(site.stored for site in problem.layout.sites))
    count = exact * (1 if problem.run.takes_batches else 2)
    return Cost(count, 2 * problem.s * columns * (1.7 if rounded else 6))


def model(problem: Problem, fraction: float) -> Cost:
    k = problem.k
    small = numbers(problem, k, k, 4) + numbers(problem, k, 16, 1)
    if problem.lossless or not fraction:
        return small + numbers(problem, k, problem.effective_columns, EXACT_BYTES)
    return small + wide_vectors(problem, k, fraction)


def close(problem: Problem, fraction: float) -> Cost:
    """`closing.close`, the means and the last round."""
    by_rows = problem.layout.partition == "rows"
    cost = rounds(problem, 2 + by_rows) + means(problem, by_rows) + model(problem, fraction)
    if by_rows:
        return cost
    width = EXACT_BYTES if problem.lossless else 0.2
    side = closing.RESIDUAL_SKETCH
    values = numbers(problem, min(closing.value_rows(problem), problem.n), problem.k, width)
    return cost + values + numbers(problem, min(side, problem.n), min(side, problem.d), width)
