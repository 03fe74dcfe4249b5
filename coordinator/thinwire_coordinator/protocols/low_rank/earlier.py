"""An earlier model to begin from: its components on today's columns, and its signs."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import linalg
from thinwire_common.v1.low_rank_pb2 import EarlierModel
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_data.labels import variants
from thinwire_data.labels.lining_up import line_up

# A component is left out of a guess if columns that are gone held all but this much of it.
_LEAST_LENGTH = 0.05


def components(model: EarlierModel, layout: Layout) -> Array:
    """Columns that the model lacks get zeros, and those that only it has are left out."""
    vectors = codec.decode(model.components).astype(np.float64)
    names = codec.decode_labels(model.columns) if model.HasField("columns") else None
    if not vectors.size or (names is not None and len(names) != vectors.shape[1]):
        raise InputError("the model to start from is empty, or lacks a name for each column")
    is_genetic = any(site.has_variants for site in layout.sites)
    if is_genetic and layout.columns and names and all(name.count(":") >= 3 for name in names):
        found = variants.align(layout.columns, names)
        if np.any(found.positions >= 0):
            signs = np.where(found.turned, -1, 1) * (found.positions >= 0)
            return np.asarray(vectors[:, found.positions] * signs)
    positions = line_up(
        "the data",
        layout.columns or layout.shape[1],
        names or vectors.shape[1],
        lambda _: None,
        is_log=all(site.is_log for site in layout.sites) and names is not None,
        lacking_is_zero=True,
    )
    return np.asarray(vectors[:, positions] * (positions >= 0))


def guess(vectors: Array) -> Array:
    """Orthonormal rows with about the same span, in the same order."""
    lengths = np.abs(np.diag(linalg.triangular(vectors[: vectors.shape[1]].T)))
    return linalg.orthonormalise(vectors[: len(lengths)][lengths > _LEAST_LENGTH])


def flipped(new: Array, earlier: Array) -> list[int]:
    """The new components that point against the earlier one which they are most like."""
    cosines = new @ earlier.T
    likest = np.take_along_axis(cosines, np.abs(cosines).argmax(axis=1)[:, None], axis=1)[:, 0]
    return [int(index) for index in np.flatnonzero(likest < 0)]
