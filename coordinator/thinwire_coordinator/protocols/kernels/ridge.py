"""One-pass kernel ridge regression, and classification by output codes, on random features.

Each server sends, for each fold, the Gram matrix of its features and targets: at most
folds * size^2 / 2 numbers, however many rows it has. The sums of the other folds give a fold's
model, and its own sums give that model's squared error.

Departure: servers send a right-hand side for each of their classes, not for each bit of the code.
The solution is linear in the targets, so the coordinator applies the code afterwards.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.methods.kernels.features import check_features
from thinwire_common.methods.kernels.scatter import Scatter, decode_scatter
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.kernels import classes, masked_ridge, penalty
from thinwire_coordinator.protocols.kernels.inputs import prepare
from thinwire_coordinator.protocols.outcomes import column_labels, keep
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup.layout import Layout

_USUAL_FOLDS = 5
_MOST_FOLDS = 100
_MOST_PENALTIES = 1000


def conduct(run: Run, task: pb.RidgeTask) -> Conversation[Outcome]:
    _check(task)
    inputs = yield from prepare(run, task.kernel)
    size, count = task.features.size, _fold_count(task, inputs.layout, run.is_masked)
    step = pb.NormalEquations(
        kernel=inputs.kernel,
        features=task.features,
        seed=run.spec.seed,
        classify=task.classify,
        folds=count,
    )
    if run.is_masked:
        names, whole = yield from masked_ridge.pooled_sums(run, step, inputs.layout.shape[0])
        folds = [whole]
    else:
        names, folds = _add_up(run, step, (yield from run.ask("sums", step, pb.RidgeSums)))
    weights, intercept, facts = _fit(folds, size, np.array(task.penalties))
    arrays, labels = inputs.arrays(), column_labels(inputs.layout)
    if task.classify:
        code = arrays["codewords"] = classes.codewords(len(names), task.code_bits, run.seed("code"))
        weights, intercept, labels["classes"] = weights @ code, intercept @ code, names
        facts |= {"classes": names, "code_bits": code.shape[1]}
    arrays |= {"weights": weights.T, "intercept": intercept}
    yield from keep(run, "ridge", arrays)
    return Outcome("ridge", arrays, labels, inputs.facts(task.features) | facts)


def _check(task: pb.RidgeTask) -> None:
    check_features(task.kernel, task.features)
    limits.check("the number of folds", task.folds, _MOST_FOLDS)
    limits.check("the number of penalties", len(task.penalties), _MOST_PENALTIES)
    if not all(0 <= value < math.inf for value in task.penalties):
        raise InputError("a penalty must be finite and at least 0")
    if task.code_bits and not task.classify:
        raise InputError("--code-bits needs --classify")


def _fold_count(task: pb.RidgeTask, layout: Layout, is_masked: bool) -> int:
    n, size = layout.shape[0], task.features.size
    if n < max(task.folds, 2):
        raise InputError(
            f"ridge needs at least {max(task.folds, 2)} rows here, and has {n} samples"
        )
    # A site that withholds its rows refuses a fold with no more of them than features.
    guarded = (site.rows for site in layout.sites if site.withholds_raw and site.rows)
    too_few = min(guarded, default=math.inf) < _USUAL_FOLDS * (size + 3)
    needs_one = is_masked or len(task.penalties) == 1
    count = task.folds or (1 if too_few or needs_one else min(_USUAL_FOLDS, n))
    limits.check(f"the size of {count} Hessians", count * (size + 1) ** 2, limits.MATRIX_ENTRIES)
    return count


def _add_up(
    run: Run, step: pb.NormalEquations, replies: list[pb.RidgeSums]
) -> tuple[list[str], list[Scatter]]:
    """The classes, and each fold's sums over all the sites."""
    names: list[str] = []
    size, places = step.features.size, [np.zeros(1, np.int64)] * len(replies)
    if step.classify:
        names, places = classes.agree([codec.decode_labels(reply.classes) for reply in replies])
    width = size + (len(names) or 1)
    limits.check_shape(step.folds * width, width)
    folds = [Scatter.empty(width)] * step.folds
    for server, reply, own in zip(run.servers, replies, places, strict=True):
        if len(reply.folds) != step.folds:
            raise CorruptError(f"server {server} sent the wrong number of folds")
        columns = np.r_[np.arange(size), size + own]
        for index, fold in enumerate(reply.folds):
            folds[index] += _moved(decode_scatter(fold, len(columns)), columns, width)
    return names, folds


def _moved(sums: Scatter, columns: Array, width: int) -> Scatter:
    """Columns that go to one place are added."""
    starts = np.arange(len(columns) + 1)
    move = sp.csc_array((np.ones(len(columns)), columns, starts), (width, len(columns)))
    return Scatter(sums.count, move @ sums.mean, move @ (move @ sums.gram).T)


def _fit(folds: list[Scatter], size: int, given: Array) -> tuple[Array, Array, dict[str, Any]]:
    path = penalty.RidgePath(penalty.total(folds), size)
    penalties = np.unique(given) if len(given) else penalty.usual_penalties(path)
    errors = penalty.validate(path, folds, penalties)
    best = int(np.argmin(errors))
    facts = {
        "penalty": float(penalties[best]),
        "folds": len(folds),
        "validation_error": float(errors[best]),
        "target_variance": penalty.spread_of_targets(path.sums, size) / path.sums.count,
        "penalties": penalties.tolist(),
        "penalties_given": bool(len(given)),
        "validation_errors": errors.tolist(),
    }
    return *path.solve(penalties[best]), facts
