"""A block of rows, centred and scaled as it is used, so that no whole copy is made."""

import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, Precision
from thinwire_data.centred.base import Centred as Centred
from thinwire_data.centred.dense import CentredDense
from thinwire_data.centred.sparse import CentredSparse


def centred(
    block: Block,
    shift: Array | None,
    weights: Array | None,
    dtype: Precision,
    shift_is_mild: bool = False,
    remainder: Array | None = None,
) -> Centred:
    """A mild shift is too small to cancel the signal, and is applied to results instead. So is
    the `remainder`: the digits of the shift that do not fit in a double."""
    result = (
        CentredSparse(block, shift, weights, dtype)
        if sp.issparse(block)
        else CentredDense(block, shift, weights, dtype, shift_is_mild)
    )
    if remainder is not None:
        result.defer(remainder, weights)
    return result
