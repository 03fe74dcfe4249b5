"""General NMF, A ~ W H with W, H >= 0, by alternating non-negative least squares. Rows only.

    up    the columns' sums of squares
    both  three products with A^T A, for a start: see `general.start`
    down  a move of H; each site then finds its rows' best weights W_t
    up    the residual, W_t^T W_t and W_t^T (A_t - W_t H), from whose sums the best H follows

Every reply is a term of a sum, so the run can be masked, and W stays at the sites. H is carried on
past its best, along its last change, and a move that raises the residual is undone. Cost: 2 s k d
rounded numbers an iteration, whatever the number of rows. Like any NMF this finds a local optimum;
the error reported is that of the H returned.

A few heavy rows, columns or cells can hold nearly all the energy, and the answer then lies in what
they leave. So rounding, damping and stopping all go by the residual, and components that are far
smaller than the first wait until the larger ones are fitted.
"""

import math
from collections.abc import Iterable

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods import nonnegative
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.selection.general import start
from thinwire_coordinator.protocols.selection.general.fits import FLOOR, OLDER_FLOOR, Fit, Sites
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
# A component enters once the residual is within this factor of the SVD's before that component.
# Any sooner, heavy rows would take it up for their own misfit, and alternation cannot free it.
_ENTRY = 30
# It also enters when the larger components have stopped gaining this part of the residual.
_EARLY_TOLERANCE = 1e-2
_AT_THE_LIMIT = (
    "NMF stopped at the limit of double precision, and may not have converged: either fewer "
    "components fit the data exactly, or some rows or columns are so large that they hide the rest"
)


def conduct(run: Run, task: pb.GeneralNmfTask) -> Conversation[Outcome]:
    require_partition(run, "nmf", "rows")
    tolerance, most = task.tolerance or _TOLERANCE, task.iterations or _ITERATIONS
    if not 0 < tolerance < 1:
        raise InputError(f"{opt.tol} must be above 0 and below 1; it is {tolerance:g}")
    layout = yield from lay_out(run)
    k, d = task.k, layout.shape[1]
    ending.check_count(opt.k, k, d, "columns")
    squares = yield from sums.ask_for_one(run, "columns", pb.SurveyColumns(), (1, d))
    squares = squares[0].astype(np.float64).clip(0)
    if not (energy := float(squares.sum())):
        raise InputError("every entry is zero, so there is nothing to factorise")
    first = yield from start.find(run, layout, k, squares)
    older = outdated_servers(run, layout, handshake.FAINT_RESIDUALS)
    guess = Fit(np.zeros((k, d)), first.tails[_ready(first, energy)], np.diag(first.energies))
    sites = Sites(run, energy, OLDER_FLOOR if older else FLOOR, guess)
    early = yield from _bring_in(sites, squares, first, most // 2)
    late, settled = yield from _iterate(sites, squares, first.spares, tolerance, most - early)
    doubt = _doubt(sites, squares, first, tolerance, older)
    if not settled:
        doubt = f"NMF was still improving after {most:,} iterations; raise {opt.iterations}"
    yield from _finish(sites, squares, tolerance)
    step = pb.KeepWeights(undo=sites.must_undo)
    kept = yield from run.ask("keep", step, pb.WeightsKept, last=True)
    run.broadcast = {"H": sites.best.components}
    if doubt:
        run.note(doubt)
    residual = max(sites.best.residual, sites.least_residual if older else 0)
    facts = layout.facts() | ending.error_facts(residual, energy)
    facts |= {"k": k, "general": True, "tol": tolerance, "max_iterations": most}
    facts |= {"iterations": early + late, "converged": not doubt}
    facts["weights"] = [reply.file or None for reply in kept]
    return Outcome("nmf", {"H": sites.best.components}, layout.labels, facts)


def _ready(first: start.Start, residual: float) -> int:
    """How many components are large enough to enter a fit with this residual."""
    return 1 + int(np.sum(residual <= _ENTRY * first.tails[1:-1]))


def _bring_in(sites: Sites, squares: Array, first: start.Start, most: int) -> Conversation[int]:
    """Enters the components by falling size, mostly all at once. Returns the iterations spent."""
    k, spent = len(first.components), 0
    count = _ready(first, squares.sum())
    while True:
        held = sites.best.components
        is_new = (np.arange(k) < count) & ~held.any(axis=1)
        wanted = np.where(is_new[:, None], first.components, held)
        yield from sites.attempt(wanted, _FIRST_PART, leeway=math.inf)
        if count == k:
            return spent
        goal = _ENTRY * first.tails[count]
        spent += (yield from _iterate(sites, squares, [], _EARLY_TOLERANCE, most - spent, goal))[0]
        count = max(_ready(first, sites.best.residual), count + 1) if spent < most else k


def _iterate(
    sites: Sites,
    squares: Array,
    spares: Iterable[Array],
    tolerance: float,
    most: int,
    goal: float = 0,
) -> Conversation[tuple[int, bool]]:
    """Returns the number of iterations, and whether the residual settled or reached `goal`."""
    residuals, unused = [sites.best.residual], list(spares)
    leap, part, previous = _FIRST_LEAP, _FIRST_PART, None
    least_part = _GAIN_PART * tolerance
    for iteration in range(most):
        if sites.best.residual <= max(sites.least_residual, goal):
            return iteration, True
        wanted = target = _next_components(sites.best, squares)
        for row in np.flatnonzero(~sites.best.is_used)[: len(unused)]:
            target[row], previous = unused.pop(0), None
        if previous is not None:
            wanted = start.unit_rows(np.maximum(target + leap * (target - previous), 0))
        if (yield from sites.attempt(wanted, part)):
            residuals.append(sites.best.residual)
            part = min(max(_GAIN_PART * _gain(residuals), least_part), _FIRST_PART)
            leap, previous = min(leap * _GROWTH, _LONGEST_LEAP), target
            is_slow = len(residuals) > _WINDOW and _gain(residuals) < tolerance
            if is_slow and _promise(sites.best, squares) < tolerance * sites.best.residual:
                return iteration + 1, True
        elif previous is not None:
            leap, previous = leap * _SHRINKAGE, None
        elif part > least_part:  # a plain step fails only by rounding, so ask again more finely
            part = max(part / 16, least_part)
            yield from sites.attempt(sites.best.components, part, leeway=math.inf)
        else:
            return iteration + 1, True
    return most, False


def _gain(residuals: list[float]) -> float:
    """The part of the residual that each of the latest iterations removed."""
    latest = residuals[-1 - _WINDOW :]
    return (latest[0] - latest[-1]) / latest[0] / (len(latest) - 1)


def _promise(fit: Fit, squares: Array) -> float:
    """How much of the residual the next H would remove, even if the weights stayed."""
    assert fit.gradient is not None
    return nonnegative.explained(fit.gram, fit.gradient, _solved(fit, squares) - fit.components)


def _doubt(
    sites: Sites, squares: Array, first: start.Start, tolerance: float, older: list[str]
) -> str | None:
    """Why a residual that has stopped falling may not be at a minimum."""
    fit, allowed = sites.best, tolerance * sites.best.residual
    if older and allowed < sites.least_residual:
        return (
            "NMF may not have converged, and its error is rough: it is too small beside the data "
            f"for server {', '.join(older)} to measure; upgrade thinwire there"
        )
    if fit.residual <= sites.least_residual:
        # An exact fit by fewer than k components looks the same as heavy rows that hide the rest.
        return None if first.has_rank_k else _AT_THE_LIMIT
    if not fit.is_used.all():
        return (
            "NMF could not fit every component: no row uses one of them, or only a row that its "
            "site withholds"
        )
    grams = fit.gram, fit.components @ fit.components.T
    is_blurred = allowed < nonnegative.RIDGE * squares.sum() and any(map(_is_singular, grams))
    return _AT_THE_LIMIT if is_blurred or _promise(fit, squares) >= allowed else None


def _is_singular(gram: Array) -> bool:
    """Whether the solver's ridge outweighs the data in some direction."""
    norms = np.sqrt(gram.diagonal())
    return bool(np.linalg.eigvalsh(gram / norms / norms[:, None])[0] < nonnegative.RIDGE)


def _finish(sites: Sites, squares: Array, tolerance: float) -> Conversation[None]:
    """One more iteration if some columns were too faint for the rounding so far."""
    part = _GAIN_PART * tolerance
    noise = math.sqrt(part * sites.best.residual / len(squares))
    fineness = np.where(squares > 0, _COLUMN_ERROR * np.sqrt(squares), noise)
    if not np.any(fineness < noise):
        return
    exponents = np.floor(np.log2(np.minimum(fineness / noise, 1))).astype(np.int32)
    yield from sites.attempt(sites.best.components, part, exponents, leeway=math.inf)
    wanted = _next_components(sites.best, squares)
    yield from sites.attempt(wanted, part, exponents, with_gradient=False, leeway=tolerance)


def _next_components(fit: Fit, squares: Array) -> Array:
    return start.unit_rows(_solved(fit, squares))


def _solved(fit: Fit, squares: Array) -> Array:
    """The best H for the fit's weights, but for the damping. An unused component stays as it is."""
    assert fit.gradient is not None
    used = fit.is_used
    gram = fit.gram * np.outer(used, used)
    gram += np.diag(fit.damping * used)
    # The solver's ridge is to draw H towards where it is, like the damping, and not towards zero.
    held = (gram + nonnegative.RIDGE * np.diag(gram.diagonal())) @ fit.components
    solved = nonnegative.solve(gram, fit.gradient + held)
    # No term of a non-negative fit is larger than its column, whatever the rounding says.
    solved[used] = np.minimum(solved[used], np.sqrt(squares / fit.gram.diagonal()[used, None]))
    return np.where(solved.any(axis=1, keepdims=True), solved, fit.components)
