"""The normal equations of all the sites' rows, from sums alone.

    up    for classes: a table of their names and counts
    up    the sum of each feature and target
    both  the pooled means down; the sums of squares about them up
    both  the pooled lengths down; one triangle of the Gram matrix of unit columns up

A Cholesky factor does not add up, so the Gram matrix itself travels, at twice the digits. There is
one fold: a coordinator that chose how rows are dealt into folds could solve for each site's rows.
"""

import numpy as np

from thinwire_common import limits
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.methods.kernels.scatter import PRECISION, Scatter, from_triangle
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.kernels import classes
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup import label_counts

# Of entries from -1 to 1. The solver trusts nothing below PRECISION^2.
_ROUNDING = Rounding(errors=[PRECISION**2 / 32])
# A column whose spread is this small beside its mean is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps


def pooled_scatter(
    run: Run, equations: pb.NormalEquations
) -> Conversation[tuple[list[str], Scatter]]:
    """The classes, and the sums over all the rows."""
    step = pb.SumFeatures(kernel=equations.kernel, features=equations.features, seed=equations.seed)
    step.linear_size = equations.linear_size
    names: list[str] = []
    if equations.classify:
        texts = yield from label_counts.labels(run, "classes", limits.CLASSES, "class_counts")
        if not texts:
            raise InputError("the target is empty at every site")
        names, (places,) = classes.agree([texts])
        step.spellings.CopyFrom(codec.encode_labels(texts))
        step.classes.extend(places.tolist())
    width = step.features.size + step.linear_size + (len(names) or 1)
    limits.check_shape(width, width)
    mean = (yield from pooling.pooled(run, "feature_sums", request=step))[0] / run.rows
    about_mean = pb.ScatterFeatures(mean=codec.encode(mean))
    squares = (yield from pooling.pooled(run, "feature_scatter", request=about_mean))[0]
    lengths = np.sqrt(squares.clip(0))
    lengths[lengths <= _CONSTANT * np.sqrt(run.rows) * abs(mean)] = 0
    given = {"request": pb.ScatterFeatures(mean=about_mean.mean, lengths=codec.encode(lengths))}
    triangle = (yield from pooling.totals(run, "feature_scatter", given, _ROUNDING))[0].values
    if triangle.shape != (1, width * (width + 1) // 2):
        raise CorruptError("the servers' Hessians have the wrong shape")
    return names, Scatter(run.rows, mean, from_triangle(triangle[0], lengths))
