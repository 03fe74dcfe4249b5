"""The leading eigenpairs of a semidefinite matrix A that is held by rows or as a sum.

They are refined by `krylov`, unless the task names a sketch or a size. Then they are those of the
one-pass SPSD sketch of Gittens and Mahoney, whose eigenvalues are lower bounds.

For that, servers send their terms of C = A S, n x size numbers in all by rows and that many each
under a sum. With W = S^T C, the answer is the best rank-k part of C W^+ C^T.

Departures: W is never pseudo-inverted. The sketch is taken of A + shift I for a shift at the level
of the noise, which makes W definite, and the shift is taken off the eigenvalues. Leverage scores
come from subspace iteration, and columns are drawn without replacement, as a repeat adds nothing.
"""

import dataclasses
import math

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.mixing import MIXING, mixing_rows, sample
from thinwire_common.numerics import linalg
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.kernels import choices, krylov, soundness
from thinwire_coordinator.protocols.kernels.choices import Choice
from thinwire_coordinator.protocols.kernels.square import Square, open_square
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition

_LEVERAGE_PASSES = 3
# A matrix of no more rows than this costs little however it is sent, so nothing is rounded.
_SMALL = 128
# Images are divided by the root of their eigenvalue, which must be this part of the first.
_CLEAR_OF_NOISE = 1e-3
_EPSILON = float(np.finfo(np.float64).eps)


def conduct(run: Run, task: pb.SpsdTask) -> Conversation[Outcome]:
    require_partition(run, "spsd", "rows", "sum")
    if task.centre:
        raise InputError(f"{opt.centre} is for kernel PCA, and needs {opt.kernel}")
    layout = yield from lay_out(run)
    choice = choices.choose(task, layout.shape[0], "gaussian")
    limits.check_shape(layout.shape[0], choice.size)
    if choice.sketch not in MIXING:
        why = (
            f"a {choice.sketch} sketch is made of raw columns; use {opt.sketch('gaussian or srft')}"
        )
        choices.refuse_if_withheld(run, layout, why)
    square = yield from open_square(run, layout)
    steps = _lanczos_steps(square, choice)
    extremes = yield from soundness.examine(
        square, steps, is_exact=square.n <= _SMALL or not choice.refines
    )
    if choice.refines:
        budget = square.n - 1 - soundness.PROBES - steps if square.diagonal is None else math.inf
        space = krylov.Subspace(square.n, square.multiplier("refine"), budget, square.n <= _SMALL)
        values, vectors, is_right = yield from _refine(square, space, choice.k, extremes)
        choice = dataclasses.replace(choice, size=space.products)
    else:
        tests, images = yield from _sketch(square, choice)
        (values, vectors), is_right = _eigenpairs(square, tests, images, extremes), False
        choices.note_one_pass(run, values[: choice.k], square.trace - values.sum(), square.trace)
    arrays = {"components": linalg.fix_signs(vectors[: choice.k])}
    arrays["singular_values"] = values[: choice.k]
    yield from run.keep("spsd", arrays)
    facts = layout.facts() | choice.facts() | choices.trace_facts(square.trace, values[: choice.k])
    return Outcome("spsd", arrays, layout.labels, facts | {"lower_bounds": not is_right})


def _refine(
    square: Square, space: krylov.Subspace, k: int, extremes: soundness.Extremes
) -> Conversation[tuple[Array, Array, bool]]:
    run = square.run
    if space.room < k:
        why = f"{k} eigenpairs of a {square.n} x {square.n} matrix would give every entry away"
        choices.refuse_if_withheld(run, square.layout, why)
    pairs, is_right = yield from krylov.leading(
        space, k, run.seed("start"), square.trace / square.n
    )
    clear = pairs.values > _CLEAR_OF_NOISE * pairs.values[0]
    factor = pairs.images[clear] / np.sqrt(pairs.values[clear, None])
    soundness.check_remainder(square, factor, 0.0, extremes.with_values(pairs.values))
    if not is_right:
        limit = ", which is all that a site that withholds raw data gives" * (not space.room)
        run.note(
            f"the eigenvalues are lower bounds: they had not settled after {space.products:,} "
            f"products{limit}"
        )
    return pairs.values, pairs.vectors, is_right


def _lanczos_steps(square: Square, choice: Choice) -> int:
    """A site that withholds its entries gives fewer than n products."""
    if square.diagonal is not None:
        return soundness.LANCZOS_STEPS
    spare = square.n - 1 - choice.size - soundness.PROBES
    # Refining needs more than a sketch does, and is left half of what is spare.
    return max(min(soundness.LANCZOS_STEPS, spare // 2 if choice.refines else spare), 0)


def _sketch(square: Square, choice: Choice) -> Conversation[tuple[Array, Array]]:
    """S^T with orthonormal rows, and (A S)^T."""
    if choice.sketch in MIXING:
        mixing = choice.mixing(square.run, square.n)
        images = yield from square.times("sketch", pb.SketchSquare(mixing=mixing), choice.size)
        basis, triangle = np.linalg.qr(mixing_rows(mixing))
        return basis.T, np.linalg.solve(triangle.T, images)
    weights = np.ones(square.n)
    if choice.sketch == "leverage":
        weights = yield from _leverage_scores(square, choice.k)
    picks = sample(square.run.seed("columns"), weights, choice.size)
    step = pb.SketchSquare(columns=codec.encode(picks))
    images = yield from square.times("sketch", step, choice.size)
    return (picks[:, None] == np.arange(square.n)).astype(np.float64), images


def _leverage_scores(square: Square, k: int) -> Conversation[Array]:
    count = min(k + max(k // 2, 5), square.n)
    start = pb.Mixing(name="gaussian", rows=square.n, size=count, seed=square.run.seed("leverage"))
    images = yield from square.times("leverage", pb.SketchSquare(mixing=start), count)
    for _ in range(_LEVERAGE_PASSES - 1):
        images = yield from square.times_vectors("leverage", linalg.orthonormalise(images))
    return np.asarray(np.square(linalg.top_directions(images, k)).sum(axis=0))


def _eigenpairs(
    square: Square, tests: Array, images: Array, extremes: soundness.Extremes
) -> tuple[Array, Array]:
    core = tests @ images.T
    core_values, core_vectors = np.linalg.eigh((core + core.T) / 2)
    extremes = extremes.with_values(core_values)
    if not extremes.highest:
        return np.zeros(len(tests)), tests
    noise = np.linalg.norm(core - core.T) + _EPSILON * np.sqrt(square.n) * extremes.highest
    shift = float(noise - 2 * extremes.lowest)
    factor = (core_vectors / np.sqrt(core_values + shift)).T @ (images + shift * tests)
    soundness.check_remainder(square, factor, shift, extremes)
    _, roots, vectors = np.linalg.svd(factor, full_matrices=False)
    return (roots**2 - shift).clip(0), vectors
