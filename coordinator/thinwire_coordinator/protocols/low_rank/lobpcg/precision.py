"""Whether single precision is worth a try, and whether its answer stands."""

import dataclasses
import math

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.low_rank.lobpcg import carrying
from thinwire_coordinator.protocols.low_rank.lobpcg.centring import Centring
from thinwire_coordinator.protocols.low_rank.lobpcg.deflation import Locked, resolvable
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import SINGLE, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import judge
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.rounds import Conversation

# Beyond this range of norms, single precision's squares overflow or vanish.
_RANGE = 1e-8, 1e12


def suits_single(problem: Problem, centre: Centring, first: Start) -> bool:
    if problem.lossless or not _RANGE[0] < centre.shares_norm < _RANGE[1]:
        return False
    # The shares of a sum may cancel, and their own size then sets the error.
    top = centre.shares_norm if problem.layout.partition == "sum" else first.scales.top
    values = np.array([top, first.scales.kth]) ** (2 if problem.layout.partition == "rows" else 1)
    return not first.scales.kth or resolvable(values) == len(values)


def with_worst_arithmetic(outcome: Outcome, error: float = 0.0) -> Outcome:
    """A search steers by the errors that are likely. What it claims allows for the worst."""
    error = math.hypot(error, outcome.search.worst_arithmetic(outcome.ritz))
    verdict = judge(outcome.search, outcome.goal, outcome.ritz, outcome.residuals, error)
    return dataclasses.replace(outcome, verdict=verdict)


def confirmed(outcome: Outcome, centre: Centring) -> Conversation[Outcome]:
    """Of a search in single precision. Between close neighbours its worst error would be too much,
    and their Rayleigh-Ritz problem is then measured once more in double."""
    checked = with_worst_arithmetic(outcome, centre.error)
    # The vectors themselves stay in single precision, and eps must allow for what that loses.
    lost = SINGLE**2 * float(outcome.ritz.values[: outcome.goal.count].sum())
    can_help = not outcome.search.terms.two_sided and lost < outcome.goal.eps * checked.verdict.tail
    if checked.is_sound or not (outcome.is_sound and can_help):
        return checked
    return with_worst_arithmetic((yield from _in_double(outcome, centre)), centre.error)


def _in_double(outcome: Outcome, centre: Centring) -> Conversation[Outcome]:
    before, size = outcome.search, len(outcome.ritz.values)
    first = carrying.as_they_are(outcome)
    search = Search(
        before.problem, first, Locked.nothing(before.problem), False, centre.shares_norm
    )
    search.direction_energies = {search.right: before.direction_energies[before.right]}
    vectors = search.right.straightened(first.vectors)
    assert vectors is not None, "Ritz vectors are orthonormal"
    yield from search.extend(search.right, first.operand, vectors)
    ritz = search.ritz(size)
    # The parties' copies of the vectors differ by single precision's error, in no one direction.
    drift = SINGLE * ritz.values / math.sqrt(before.problem.d)
    ritz = dataclasses.replace(ritz, errors=np.hypot(ritz.errors, drift))
    rotation = ritz.coefficients[search.right]
    received = linalg.project_out(rotation @ outcome.residuals[before.right].received, vectors)
    residuals = {search.right: search.residuals(search.right, rotation, received)}
    return dataclasses.replace(outcome, search=search, ritz=ritz, residuals=residuals)
