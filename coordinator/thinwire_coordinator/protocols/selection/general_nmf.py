"""General NMF, A ~ W H with W, H >= 0, by alternating non-negative least squares. Rows only.

    up    the columns' sums of squares
    both  three products with A^T A, for a start: see `general.start`
    down  a move of H; each site then finds its rows' best weights W_t
    up    the residual, W_t^T W_t and W_t^T (A_t - W_t H), from whose sums the best H follows

Every reply is a term of a sum, so the run can be masked, and W stays at the sites. H is carried on
past its best, along its last change, and a move that raises the residual is undone. Cost: 2 s k d
rounded numbers an iteration, whatever the number of rows. Like any NMF this finds a local optimum;
the error reported is that of the H returned.
"""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods import nonnegative
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.outcomes import column_labels
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.selection.general import start
from thinwire_coordinator.protocols.selection.general.fits import DAMPING, PRECISION, Fit, Sites
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition

_TOLERANCE, _ITERATIONS = 1e-4, 200
# Gains are averaged over so many iterations, because a descent pauses near a saddle.
_WINDOW = 3
# Rounding may cost this part of the latest gain, and at the start this part of the residual.
_GAIN_PART, _FIRST_PART = 0.1, 1e-2
# How far H is extrapolated, in units of its last change: at first, at most, and how that changes.
_FIRST_LEAP, _LONGEST_LEAP, _GROWTH, _SHRINKAGE = 0.5, 0.95, 1.1, 0.7
# The last iteration's rounding errs by this part of a column's norm, however faint the column.
_COLUMN_ERROR = 0.02
# A component that explains less than this part of the residual is as good as unused.
_UNUSED = 1e-9


def conduct(run: Run, task: pb.GeneralNmfTask) -> Conversation[Outcome]:
    require_partition(run, "nmf", "rows")
    tolerance, most = task.tolerance or _TOLERANCE, task.iterations or _ITERATIONS
    if not 0 < tolerance < 1:
        raise InputError(f"--tol must be above 0 and below 1; it is {tolerance:g}")
    layout = yield from lay_out(run)
    k, d = task.k, layout.shape[1]
    ending.check_count("k", k, d, "columns")
    squares = yield from sums.ask_for_one(run, "columns", pb.SurveyColumns(), (1, d))
    squares = squares[0].astype(np.float64).clip(0)
    if not (energy := float(squares.sum())):
        raise InputError("every entry is zero, so there is nothing to factorise")
    first = yield from start.find(run, layout, k, squares)
    sites = Sites(run, energy, Fit(np.zeros((k, d)), first.tail, np.diag(first.energies)))
    yield from sites.attempt(first.components, _FIRST_PART)
    iterations, converged = yield from _iterate(sites, squares, first.spares, tolerance, most)
    yield from _finish(sites, squares, _GAIN_PART * tolerance)
    step = pb.KeepWeights(undo=sites.must_undo)
    kept = yield from run.ask("keep", step, pb.WeightsKept, last=True)
    run.broadcast = {"H": sites.best.components}
    if not converged:
        run.note(f"NMF was still improving after {most:,} iterations; raise --iterations")
    facts = layout.facts() | ending.error_facts(sites.best.residual, energy)
    facts |= {"k": k, "general": True, "tol": tolerance, "max_iterations": most}
    facts |= {"iterations": iterations, "converged": converged}
    facts["weights"] = [reply.file or None for reply in kept]
    return Outcome("nmf", {"H": sites.best.components}, column_labels(layout), facts)


def _iterate(
    sites: Sites, squares: Array, spares: Array, tolerance: float, most: int
) -> Conversation[tuple[int, bool]]:
    """Returns the number of iterations, and whether the residual settled."""
    residuals, unused = [sites.best.residual], list(spares)
    leap, part, previous = _FIRST_LEAP, _FIRST_PART, None
    least_part = _GAIN_PART * tolerance
    for iteration in range(most):
        if sites.best.residual <= 10 * PRECISION * squares.sum():
            return iteration, True
        wanted = target = _next_components(sites.best, squares)
        idle = np.flatnonzero(sites.best.gram.diagonal() <= _UNUSED * sites.best.residual)
        for row in idle[: len(unused)]:
            target[row], previous = unused.pop(0), None
        if previous is not None:
            wanted = start.unit_rows(np.maximum(target + leap * (target - previous), 0))
        if (yield from sites.attempt(wanted, part)):
            residuals.append(sites.best.residual)
            part = min(max(_GAIN_PART * _gain(residuals), least_part), _FIRST_PART)
            leap, previous = min(leap * _GROWTH, _LONGEST_LEAP), target
            if len(residuals) > _WINDOW and _gain(residuals) < tolerance:
                return iteration + 1, True
        elif previous is not None:
            leap, previous = leap * _SHRINKAGE, None
        elif part > least_part:  # a plain step fails only by rounding, so ask again more finely
            part = max(part / 16, least_part)
            yield from sites.attempt(sites.best.components, part, is_forced=True)
        else:
            return iteration + 1, True
    return most, False


def _gain(residuals: list[float]) -> float:
    """The part of the residual that each of the latest iterations removed."""
    latest = residuals[-1 - _WINDOW :]
    return (latest[0] - latest[-1]) / latest[0] / (len(latest) - 1)


def _finish(sites: Sites, squares: Array, part: float) -> Conversation[None]:
    """One more iteration if some columns were too faint for the rounding so far."""
    noise = math.sqrt(part * sites.best.residual / len(squares))
    fineness = np.where(squares > 0, _COLUMN_ERROR * np.sqrt(squares), noise)
    if not np.any(fineness < noise):
        return
    exponents = np.floor(np.log2(np.minimum(fineness / noise, 1))).astype(np.int32)
    yield from sites.attempt(sites.best.components, part, exponents, is_forced=True)
    wanted = _next_components(sites.best, squares)
    yield from sites.attempt(wanted, part, exponents, with_gradient=False, is_forced=True)


def _next_components(fit: Fit, squares: Array) -> Array:
    """The best H for the fit's weights, but for the damping. An unused component stays as it is."""
    assert fit.gradient is not None
    used = fit.gram.diagonal() > _UNUSED * fit.residual
    gram = fit.gram * np.outer(used, used)
    gram += DAMPING * np.diag(gram.diagonal())
    solved = nonnegative.solve(gram, fit.gradient + gram @ fit.components)
    # No term of a non-negative fit is larger than its column, whatever the rounding says.
    solved[used] = np.minimum(solved[used], np.sqrt(squares / fit.gram.diagonal()[used, None]))
    return start.unit_rows(np.where(solved.any(axis=1, keepdims=True), solved, fit.components))
