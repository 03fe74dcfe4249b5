"""The columns' sums and spreads, and the matrix's energy."""

import numpy as np

from thinwire_common.arrays import Array, dense
from thinwire_common.errors import InputError
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_data import statistics
from thinwire_data.sums.arguments import ByColumn
from thinwire_data.sums.declaration import (
    ALL_ROWS,
    COLUMNS,
    LOW_RANK_TASKS,
    SCALING_TASKS,
    Exact,
    Form,
    Reads,
    Rounded,
    statistic,
)
from thinwire_data.sums.site_view import SiteView

# Beyond so many deviations, a mean's last digit shows in the squares about another point.
_LARGE_MEAN = 1000


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.LINEAR,
    tasks=SCALING_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Rounded((1, COLUMNS)),
)
def column_sums(site: SiteView, about: ByColumn | None = None, single: bool = False) -> Array:
    """Before centring and scaling. `single` says that single precision is accurate enough."""
    share = site.share
    if share.shard.is_integer and about is None and not (single or share.has_origin):
        return share.exact_sums()
    known = share.statistics(share.precision(single))
    return np.asarray(known.count * (known.means if about is None else known.means - about))


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.ENTRYWISE,
    tasks=SCALING_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Exact((1, COLUMNS)),
)
def column_squares(site: SiteView, about: ByColumn | None = None) -> Array:
    """Before scaling. Only released coordinators give no point: they have had stacked shares
    subtract the mean, and a whole column has its own."""
    share, known = site.share, site.share.statistics()
    if about is None:
        about = known.means if site.masked_partition == "columns" else share.shift()
    origin = np.zeros(share.shape[1]) if about is None else about
    squares = known.squares + known.count * (known.means - origin) ** 2
    is_large = known.count * known.means**2 > _LARGE_MEAN**2 * squares
    if len(large := np.flatnonzero(is_large & (known.squares > 0))):
        parts = share.map_raw(
            lambda block, _: np.square(dense(block[:, large]) - origin[large]).sum(axis=0)
        )
        squares[large] = sum(parts)
    return np.asarray(squares)


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_EACH_SHARE,
    tasks=SCALING_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Exact((1, COLUMNS)),
)
def share_sizes(site: SiteView) -> Array:
    """How large the values of each column are in the shares of a sum, before they cancel."""
    known = site.share.statistics()
    return np.asarray(np.abs(known.means) + np.sqrt(known.squares / max(known.count, 1)))


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_ENERGY,
    tasks=SCALING_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Exact((1, 1)),
)
def energy(site: SiteView, single: bool = False) -> Array:
    """The squared Frobenius norm, as centred and scaled."""
    return np.array([site.share.energy(site.share.precision(single))])


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.OF_WHOLE_ROWS,
    tasks=LOW_RANK_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda count: Exact((1, None if count is None else count + 1)),
)
def energies_along(site: SiteView, basis: Operand, count: int | None = None) -> Array:
    """Each of `count` orthonormal vectors, and then the energy outside them."""
    share, vectors = site.share, site.operand(basis).astype(np.float64)
    if vectors.shape[1] != share.shape[1]:
        raise InputError(f"a basis of shape {vectors.shape} does not fit the share")
    return np.append(np.square(share.triangle(vectors)).sum(axis=0), share.residual(vectors))


@statistic(
    reads=Reads.SHARE,
    takes_gaps=False,
    form=Form.ENTRYWISE,
    tasks=LOW_RANK_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Exact((1, 3)),
)
def magnitudes(site: SiteView) -> Array:
    """Of the share's scaled entries that are not zero: their count, and the sums of their squares
    and of the inverse roots of two sizes for each, its row's mean and its column's geometric mean.

    Never about an origin: the count would show which values occur.
    """
    share, weights = site.share, site.share.weights
    parts = share.map_raw(
        lambda block, _: statistics.magnitudes(block, weights), share.placed_source
    )
    counts, squares, logs, of_rows = sum(parts, np.zeros((4, share.shape[1])))
    of_columns = counts @ np.exp(-logs / counts.clip(1) / 2)
    return np.array([counts.sum(), squares.sum(), of_rows.sum() + of_columns])
