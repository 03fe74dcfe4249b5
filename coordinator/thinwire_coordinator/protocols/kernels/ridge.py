"""One-pass kernel ridge regression, and classification by output codes, on random features.

Each server sends, for each fold, the Gram matrix of its features and targets: at most
folds * size^2 / 2 numbers, however many rows it has. The sums of the other folds give a fold's
model, and its own sums give that model's squared error. The rows' own columns count among the
features, for the linear part that `model_choice` may give the model.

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
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.features import check_features, linear_map
from thinwire_common.methods.kernels.scatter import (
    PRECISION,
    Scatter,
    decode_scatter,
    from_triangle,
)
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.kernels import advice, classes, model_choice, penalty
from thinwire_coordinator.protocols.kernels.inputs import Inputs, prepare
from thinwire_coordinator.protocols.layout import Layout, outdated_servers
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup import label_counts

_USUAL_FOLDS = 5
_MOST_FOLDS = 100
_MOST_PENALTIES = 1000
# Bytes grow with the square of this, and the time to solve with its cube.
_MOST_LINEAR = 2048

# Of entries from -1 to 1. The solver trusts nothing below PRECISION^2.
_ROUNDING = Rounding(errors=[PRECISION**2 / 32])
# A column whose spread is this small beside its mean is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps


def conduct(run: Run, task: pb.RidgeTask) -> Conversation[Outcome]:
    _check(task)
    inputs = yield from prepare(run, task.kernel, task.features)
    linear_size = _linear_size(run, task, inputs.layout)
    step = pb.NormalEquations(
        kernel=inputs.kernel,
        features=task.features,
        seed=run.spec.seed,
        classify=task.classify,
        folds=_fold_count(task, inputs.layout, run.is_masked, task.features.size + linear_size),
        linear_size=linear_size,
    )
    if run.is_masked:
        names, whole = yield from _pooled_scatter(run, step)
        folds = [whole]
    else:
        names, folds = _add_up(run, step, (yield from run.ask("sums", step, pb.RidgeSums)))
    given = np.unique(task.penalties[:]) if task.penalties else None
    fit = model_choice.fit(folds, task.features.size, linear_size, given)
    _advise(run, inputs, step, penalty.total(folds), fit.facts)
    arrays, labels, facts = inputs.arrays(), inputs.layout.labels, fit.facts
    outputs = {"weights": fit.weights, "intercept": fit.intercept}
    if linear_size:
        columns = linear_map(inputs.layout.shape[1], linear_size, run.spec.seed)
    if fit.linear_weights is not None:
        # One array, so that a reader which knows no linear part refuses it for its shape.
        outputs["weights"] = np.vstack([fit.weights, columns @ fit.linear_weights])
    if inputs.is_unbounded and facts["linear_part"] != "alone":
        scores = facts["penalty"], facts["validation_error"], facts["linear_error"]
        arrays |= penalty.leverage_arrays(fit.path, *scores, run.seed("leverage"))
    if "leverage_probes" in arrays and fit.fallback is not None:
        weights, intercept = fit.fallback
        outputs |= {"fallback_weights": columns @ weights, "fallback_intercept": intercept}
    if task.classify:
        code = arrays["codewords"] = classes.codewords(len(names), task.code_bits, run.seed("code"))
        outputs, labels["classes"] = {name: own @ code for name, own in outputs.items()}, names
        facts |= {"classes": names, "code_bits": code.shape[1]}
    arrays |= {name: own.T for name, own in outputs.items()}
    yield from run.keep("ridge", arrays)
    facts["linear"] = task.allows_linear
    return Outcome("ridge", arrays, labels, inputs.facts(task.features) | facts)


def _advise(
    run: Run, inputs: Inputs, step: pb.NormalEquations, sums: Scatter, facts: dict[str, Any]
) -> None:
    size = step.features.size
    if step.linear_size == inputs.layout.shape[1]:
        advice.note_scales(
            run, inputs, model_choice.deviations(sums, size, size + step.linear_size)
        )
    advice.note_narrow_kernel(run, inputs, sums.mean[:size])
    advice.note_score(
        run, inputs, facts["validation_error"], facts["linear_error"], facts["target_variance"]
    )


def _linear_size(run: Run, task: pb.RidgeTask, layout: Layout) -> int:
    """How many columns stand beside the features. They never make a run fail that could succeed."""
    size, d = task.features.size, layout.shape[1]
    # With a penalty given they only serve the notes, which are not worth a much larger Hessian.
    if not task.allows_linear or (task.penalties and d > size):
        return 0
    wanted, why = min(d, _MOST_LINEAR), None
    if old := outdated_servers(run, layout, handshake.KERNELS):
        why = f"server {old[0]} cannot send its sums; upgrade thinwire there"
    elif _fewest_guarded_rows(layout) < max(task.folds, 1) * (size + wanted + 3):
        why = f"a site that withholds raw data has too few rows for {d:,} more columns"
    elif (task.folds or _USUAL_FOLDS) * (size + wanted + 1) ** 2 > limits.MATRIX_ENTRIES:
        why = "the Hessians would be too large"
    if why and not task.penalties:
        run.note(f"the model has no linear part, so it may do worse than a linear fit: {why}")
    elif not why and wanted < d:
        run.note(
            f"the linear part sees the {d:,} columns only as {wanted:,} sums of them, so a full "
            "linear fit may do better"
        )
    return 0 if why else wanted


def _fewest_guarded_rows(layout: Layout) -> float:
    """A site that withholds its rows refuses a fold with no more of them than features."""
    return min((s.rows for s in layout.sites if s.withholds_raw and s.rows), default=math.inf)


def _check(task: pb.RidgeTask) -> None:
    check_features(task.kernel, task.features)
    limits.check("the number of folds", task.folds, _MOST_FOLDS)
    limits.check("the number of penalties", len(task.penalties), _MOST_PENALTIES)
    if not all(0 <= value < math.inf for value in task.penalties):
        raise InputError("a penalty must be finite and at least 0")
    if task.code_bits and not task.classify:
        raise InputError(f"{opt.code_bits} needs {opt.classify}")


def _fold_count(task: pb.RidgeTask, layout: Layout, is_masked: bool, size: int) -> int:
    n = layout.shape[0]
    if n < max(task.folds, 2):
        raise InputError(
            f"ridge needs at least {max(task.folds, 2)} rows here, and has {n} samples"
        )
    too_few = _fewest_guarded_rows(layout) < _USUAL_FOLDS * (size + 3)
    needs_one = is_masked or len(task.penalties) == 1
    count = task.folds or (1 if too_few or needs_one else min(_USUAL_FOLDS, n))
    limits.check(f"the size of {count} Hessians", count * (size + 1) ** 2, limits.MATRIX_ENTRIES)
    return count


def _add_up(
    run: Run, step: pb.NormalEquations, replies: list[pb.RidgeSums]
) -> tuple[list[str], list[Scatter]]:
    """The classes, and each fold's sums over all the sites."""
    names: list[str] = []
    size, places = step.features.size + step.linear_size, [np.zeros(1, np.int64)] * len(replies)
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


def _pooled_scatter(
    run: Run, equations: pb.NormalEquations
) -> Conversation[tuple[list[str], Scatter]]:
    """The classes, and the normal equations of all the sites' rows, from sums alone.

        up    for classes: a table of their names and counts
        up    the sum of each feature and target
        both  the pooled means down; the sums of squares about them up
        both  the pooled lengths down; one triangle of the Gram matrix of unit columns up

    A Cholesky factor does not add up, so the Gram matrix itself travels, at twice the digits. There
    is one fold: a coordinator that dealt the rows into folds could solve for each site's rows.
    """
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
