"""The standard deviations of a sum. Variances cannot be added up from shares, so they come from a
sketch of the sum. Where no sketch is long enough for the error that is wanted, every row is sent,
as noisy as that error allows.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.numerics import sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Run

_PILOT_ROWS = 16
# Rounding adds this part of a sketched column's energy. More rows cost less than finer bits do.
_NOISE = 0.1
# A sketch up to this many times too short, which doubles the error, is better than sending rows.
_SHORT_SKETCH = 4
_EXACT_BYTES = 24_000
# What an entry takes beyond the bits that its noise calls for, under masks.
_SPARE_BITS = 4


@dataclass(frozen=True)
class Plan:
    rows: int
    is_sketched: bool
    noise: float  # the part of a column's energy that rounding adds

    @property
    def error(self) -> float:
        """Of a standard deviation, relative to itself."""
        return math.sqrt((self.is_sketched + 2 * self.noise + self.noise**2) / (2 * self.rows))

    def entry_bytes(self) -> float:
        return min((_SPARE_BITS - math.log2(self.noise or 1e-300) / 2) / 8, 8)


def plan(layout: Layout, error: float) -> Plan:
    """For about this relative error, or the least that the sites allow."""
    n, d = layout.shape
    must_sketch = layout.rows_by_label or layout.withholds_raw
    if not must_sketch and (not error or _is_small(layout)):
        return Plan(n, False, 0.0)
    wanted = (1 + _NOISE) ** 2 / (2 * error**2 or 1e-300)
    most = limits.most_directions(n)
    if must_sketch or wanted <= _SHORT_SKETCH * most:
        longest = min(most, limits.SKETCH_SIZE, limits.MATRIX_ENTRIES // d)
        return Plan(max(math.ceil(min(wanted, longest)), 1), True, _NOISE)
    return Plan(n, False, min(n * error**2 / 2, _NOISE))


def squares(run: Run, layout: Layout, chosen: Plan) -> Conversation[tuple[Array, Array | None]]:
    """Each column's sum of squares. If those are sketched, also draws of how their relative errors
    go together, of unit variance: two columns' errors are correlated by their correlation squared.
    """
    if not chosen.noise:
        return (yield from _exact_squares(run, layout)), None
    if not chosen.is_sketched:
        run.note(
            "every share was sent, rounded, since no sketch gives the standard deviations of "
            "this sum as finely as the accuracy needs"
        )
    rows, servers = chosen.rows, len(run.servers)
    height = min(_PILOT_ROWS, max(limits.most_directions(layout.shape[0]), 1))
    pilot = pb.Product(left=products.side(sketch.dense_sign(height, run.seed("scale pilot"))))
    (rough,) = yield from products.multiply(run, layout, "scale pilot", [pilot])
    norms = np.linalg.norm(rough.values, axis=0)
    if not norms.any():
        return norms, None
    sizes = np.where(norms > 0, norms, norms[norms > 0].min())
    steps = sizes * math.sqrt(chosen.noise / (rows * servers))
    left = sketch.sparse_sign(rows, run.seed("scale")) if chosen.is_sketched else None
    rounding = products.rounding(steps, run.seed("dither", "scale"))
    product = pb.Product(left=products.side(left), transpose=True, rounding=rounding)
    (sketched,) = yield from products.multiply(
        run, layout, "scale sketch", [product], lengths=[1.5 * norms]
    )
    found = np.square(sketched.values).sum(axis=1)
    found = np.maximum(found - rows * servers * codec.dithered_errors(steps) ** 2, found / 10)
    mixtures = rough.values / sizes
    draws = height * mixtures * np.roll(mixtures, 1, axis=0)
    return found * (norms > 0), draws if chosen.is_sketched else None


def _exact_squares(run: Run, layout: Layout) -> Conversation[Array]:
    if not _is_small(layout):
        run.note(
            "every share was sent whole, since nothing less gives the exact standard deviations "
            f"of a sum; with {opt.eps} above 0, {opt.scale} estimates them"
        )
    (whole,) = yield from products.multiply(
        run, layout, "scale sketch", [pb.Product(transpose=True, left=products.side())]
    )
    return np.asarray(np.square(whole.values).sum(axis=1))


def _is_small(layout: Layout) -> bool:
    return 8 * math.prod(layout.shape) * len(layout.sites) <= _EXACT_BYTES
