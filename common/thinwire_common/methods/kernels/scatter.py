"""A set of rows' count, mean and Gram matrix about that mean, and their form on the wire."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.v1.kernels_pb2 import RidgeSums
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec

# Rounding the factor is like moving each centred column by this fraction of its length. A Gram
# matrix in double precision resolves little more.
PRECISION = 2.0**-24


@dataclass(frozen=True)
class Scatter:
    count: int
    mean: Array
    gram: Array

    @classmethod
    def empty(cls, width: int) -> "Scatter":
        return cls(0, np.zeros(width), np.zeros((width, width)))

    @classmethod
    def of(cls, rows: Array) -> "Scatter":
        if not len(rows):
            return cls.empty(rows.shape[1])
        shifted = rows - rows[0]  # so that a constant column comes out as exact zeros
        offset = shifted.mean(axis=0)
        shifted -= offset
        return cls(len(rows), rows[0] + offset, shifted.T @ shifted)

    def gram_about(self, centre: Array) -> Array:
        gap = self.mean - centre
        return np.asarray(self.gram + np.outer(self.count * gap, gap))

    def __add__(self, other: "Scatter") -> "Scatter":
        if not self.count or not other.count:
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        gram = np.outer(gap * (self.count * other.count / count), gap)
        gram += self.gram
        gram += other.gram
        return Scatter(count, self.mean + gap * (other.count / count), gram)


def encode_scatter(scatter: Scatter) -> RidgeSums.Fold:
    from scipy.linalg.lapack import dpstrf

    if not scatter.count:
        return RidgeSums.Fold()
    lengths = np.sqrt(np.diag(scatter.gram))
    divisors = np.where(lengths > 0, lengths, 1)
    factor, pivots, rank, _ = dpstrf(scatter.gram / divisors / divisors[:, None], tol=PRECISION**2)
    rounding = Rounding(errors=[PRECISION / np.sqrt(max(rank, 1))])
    return RidgeSums.Fold(
        count=scatter.count,
        mean=codec.encode(scatter.mean),
        lengths=codec.encode(lengths),
        order=codec.encode(pivots - 1),
        rank=rank,
        factor=codec.round_matrix(factor[:rank][_upper(rank, len(lengths))], rounding).message,
    )


def decode_scatter(fold: RidgeSums.Fold, width: int) -> Scatter:
    if not fold.count:
        return Scatter.empty(width)
    mean, lengths, order = (
        codec.decode(vector, (1, width))[0] for vector in (fold.mean, fold.lengths, fold.order)
    )
    if fold.rank > width or not np.array_equal(np.sort(order), np.arange(width)):
        raise CorruptError("a Hessian's factor has an impossible rank or order")
    upper, factor = _upper(fold.rank, width), np.zeros((fold.rank, width))
    factor[upper] = codec.decode(fold.factor, (1, int(upper.sum())))[0]
    factor = factor[:, np.argsort(order)] * lengths
    return Scatter(fold.count, mean, factor.T @ factor)


def as_triangle(gram: Array, lengths: Array) -> Array:
    """The upper triangle, for columns that are divided by the lengths; or emptied, by 0."""
    weights = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    return np.asarray((gram * weights * weights[:, None])[_upper(*gram.shape)])


def from_triangle(triangle: Array, lengths: Array) -> Array:
    gram = np.zeros((len(lengths), len(lengths)))
    gram[_upper(*gram.shape)] = triangle
    return np.asarray((gram + np.triu(gram, 1).T) * lengths * lengths[:, None])


def _upper(rows: int, columns: int) -> Array:
    return ~np.tri(rows, columns, -1, dtype=bool)
