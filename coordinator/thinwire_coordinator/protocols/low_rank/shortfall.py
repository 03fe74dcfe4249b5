"""Why a run has not reached what was asked, and whether a second attempt could."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank import accuracy, zeros
from thinwire_coordinator.protocols.low_rank.claims import Claims
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.setup import deviations_of_sum

# Finer standard deviations are tried in halvings, down to what a double holds of them.
_HALVINGS = 40
# They aim this far below the need: a sketch may double their error, and the need is an estimate.
_SCALE_MARGIN = 4
# An answer is given up only if so many times its cost is left for another attempt.
_BUDGET_MARGIN = 2
# A budget of which so many times the run's cost is left was not what stopped it.
_AMPLE = 100


@dataclass(frozen=True)
class Remedy:
    """How the shares are standardised for another attempt."""

    origin: Array  # is taken from every row before anything else
    scale_error: float  # to aim for, under `sum`


def remedy(claims: Claims, mean: Array | None, spent: float) -> Remedy | None:
    """If centring or scaling is in the way, and can be done better. The last attempt `spent` so
    many bytes."""
    problem = claims.problem
    run, layout = problem.run, problem.layout
    best = claims.with_errors(mean_energy=0, estimate=0).missed()
    spare = run.remaining - _BUDGET_MARGIN * spent
    is_outdated = outdated_servers(run, layout, handshake.GRAM_AND_RESTARTS)
    if len(best) >= len(claims.missed()) or is_outdated or spare < 0:
        return None
    if layout.partition == "rows":
        origin = _origin(claims, mean)
        return Remedy(origin, 0.0) if origin.any() else None
    halved = claims.errors.estimate * 0.5 ** np.arange(1, _HALVINGS)
    enough = (error for error in halved if claims.with_errors(estimate=error).missed() == best)
    error = next(enough, 0.0) / _SCALE_MARGIN
    plan = deviations_of_sum.plan(layout, error)
    entries = plan.rows * problem.d
    fits = entries <= limits.MATRIX_ENTRIES
    fits = fits and problem.s * entries * plan.entry_bytes() < spare
    helps = claims.with_errors(estimate=plan.error).missed() == best
    return Remedy(np.zeros(problem.d), error) if fits and helps else None


def _origin(claims: Claims, mean: Array | None) -> Array:
    """The means of the columns in which they outweigh the whole centred matrix."""
    problem = claims.problem
    if mean is None:
        return np.zeros(problem.d)
    is_large = math.sqrt(problem.n) * np.abs(mean * problem.weights) > claims.known.shares_norm
    is_integer = any(site.is_integer for site in problem.layout.sites)
    return np.asarray((np.rint(mean) if is_integer else mean) * is_large)


def note(claims: Claims) -> str | None:
    if claims.solution.explains_itself or not (missed := claims.missed()):
        return None
    goals = {
        "angle": opt.angle(f"{claims.problem.task.angle:g}"),
        "eps": opt.eps(f"{claims.eps:g}"),
    }
    verb = "were" if len(missed) > 1 else "was"
    return f"{' and '.join(goals[goal] for goal in missed)} {verb} not reached: {_cause(claims)}"


def _cause(claims: Claims) -> str:
    problem, run = claims.problem, claims.problem.run
    exact = claims.with_errors(mean_energy=0, estimate=0)
    if claims.errors.has_lost_columns:
        return (
            "a column varies only in the last digits of the sites' shares, which nearly cancel, "
            f"so {opt.scale} took it for constant"
        )
    if not exact.missed():
        return _of_scale(problem) if claims.errors.estimate else _of_means(problem)
    # A run that is short of bytes also knows too little of the spectrum to blame that.
    if run.remaining > run.spent and exact.if_converged().missed():
        return _of_precision(exact)
    if run.remaining < _AMPLE * run.spent:
        return f"the byte budget ({opt.max_bytes}) does not allow it"
    if problem.task.sketch_size:
        return f"a sketch of the size that {opt.sketch_size} sets is not known to be enough"
    if problem.withholding:
        return "a site withholds raw data, and so also the longer summaries that this needs"
    if problem.layout.unapplied is not None:
        return "the sample of the rows leaves too much in doubt"
    if not _is_resolved(claims):
        return _of_precision(exact)
    return "the iteration stopped gaining, as it can where variances are nearly equal"


def _is_resolved(claims: Claims) -> bool:
    """Whether arithmetic leaves the smallest singular value as many digits as a tie has."""
    error = accuracy.ARITHMETIC * claims.known.shares_norm
    return bool(error < accuracy.TIE * claims.solution.values[-1])


def _of_scale(problem: Problem) -> str:
    lead = (
        f"under {opt.partition('sum')}, {opt.scale} estimates the standard deviations, and finer "
        "ones would"
    )
    if problem.withholding:
        return f"{lead} reveal rows that a site withholds"
    if outdated := outdated_servers(problem.run, problem.layout, handshake.GRAM_AND_RESTARTS):
        return f"{lead} need {opt.eps(0)}, or a newer thinwire at {', '.join(outdated)}"
    if problem.run.spec.max_bytes:
        return f"{lead} not fit the byte budget ({opt.max_bytes})"
    return f"{lead} take too large a message"


def _of_means(problem: Problem) -> str:
    budget = f" within the byte budget ({opt.max_bytes})" * bool(problem.run.spec.max_bytes)
    return (
        "some means are so large beside their columns' spread that double precision cannot centre "
        f"them{budget}; take the offset out at the sites"
    )


def _of_precision(claims: Claims) -> str:
    problem, solution, known = claims.problem, claims.solution, claims.known
    whole = math.sqrt(linalg.energy(solution.values) + solution.residual)
    lead = "the smallest components, or what they leave, are too small for double precision beside"
    if problem.layout.partition == "sum" and known.shares_norm > zeros.MOST_CANCELLATION * whole:
        return f"{lead} the sites' shares, which nearly cancel; take any large offset out of them"
    if _is_resolved(claims) and claims.missed() == ["angle"]:
        return "double precision cannot part the components so finely"
    outdated = outdated_servers(problem.run, problem.layout, handshake.GRAM_AND_RESTARTS)
    if outdated and problem.layout.partition == "rows" and zeros.leaves_nothing(solution, known):
        names = ", ".join(outdated)
        return f"{lead} the largest; to tell whether they are zeros, upgrade thinwire at {names}"
    if (rank := int(np.sum(~accuracy.looks_zero(known)[: problem.k]))) < problem.k:
        return (
            f"{lead} the largest; either the matrix has a rank of only {rank}, or it has a huge "
            "column, row or cell"
        )
    return f"{lead} the largest; ask for fewer, or look for a huge column, row or cell"
