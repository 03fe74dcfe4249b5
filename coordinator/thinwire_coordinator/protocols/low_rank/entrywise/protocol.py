"""PCA or SVD of f(A_1 + ... + A_s), after Woodruff and Zhong (2016). It sends real rows.

    up    the total weight of the rows of f(A_t)
    up    the positions of a batch of rows, drawn by weight
    down  every site's positions
    up    A_t's part of those rows; the coordinator adds them up and applies f
    down  the top k right singular vectors of the weighted sample

For a concave f and shares of 0 or more, f(A_1) + ... + f(A_s) is between f of the sum and s times
that, entry by entry. So rows are drawn in rough proportion to their squared norms after f.
Clipping takes signed shares too. Only the upper bound then holds, and the sample checks the other.

Guarantee: an error beyond the best of eps ||f(A)||^2, from poly(s k / eps) rows.
Cost: about s k / eps rows, and s k d numbers for the model.

Departure: batches go on until the error is within eps of the tail, by this test. The fit from
before a batch has not seen its rows, so they give its true residual. The fit that includes them
does better on them, on average, than the best answer does. The gap between the two thus overstates
the error of the earlier fit, and the later one is returned.

That test knows only the kinds of row that were drawn. So eps counts as reached only if a kind that
was missed could not matter either: see `Unseen`. A few more batches are drawn if they settle that.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, LimitError, PeerError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_common.v1.core_steps_pb2 import FineVector
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank import closing, costs, noise_model
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.entrywise import fitting
from thinwire_coordinator.protocols.low_rank.entrywise.fitting import Fit, Unseen
from thinwire_coordinator.protocols.low_rank.entrywise.sample import Sample
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Problem, Solution, changed
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_data.prepare.recipe import Recipe

NAME = "row-sampling"
REASON = "no site can form a row of a function of the sum"
# If the user chose no accuracy. The rows revealed grow as 1 / eps, so it is coarser than usual.
_USUAL_EPS = 0.05

_WHAT = f"{opt.entrywise} under {opt.partition('sum')}"
# The first batch has (k + this) / eps rows, so that even for k = 1 the test has enough of them.
_SPARE_ROWS = 4
# Each later batch is this part of the sample.
_GROWTH = 0.5
# Standard errors that are added to the gap. The gap itself is about three times the error.
_MARGIN = 1.0
# Rows are drawn to rule out a missed kind only if this many first batches would do in all.
_MOST_BATCHES_FOR_UNSEEN = 3
# The largest eps that is advised. Python takes 0.01 for no choice.
_FINE_EPS = 0.009
# For the predicted cost.
_TYPICAL_BATCHES = 3
# Drawn rows are longer than the average, and a batch can turn out larger than was asked.
_FIRST_ROWS_MARGIN, _ROWS_MARGIN = 4.0, 1.5
# Of eps, for rounding the components and for the mean.
_ROUNDING_FRACTION, _MEAN_FRACTION = 0.02, 0.002


@dataclass(frozen=True)
class Answer:
    solution: Solution
    column_means: Array
    mean: FineVector | None  # a PCA's, as the model has it


@dataclass(frozen=True)
class _Measure:
    residual: float
    spread: float  # its standard error
    is_within_eps: bool  # on the kinds of row that were drawn
    doubt: Unseen | None = None  # if a missed kind could matter
    can_settle_doubt: bool = False


def as_it_can_be_done(task: LowRankTask) -> LowRankTask:
    every_row = "only every row of the sum could give that; add the files up on one machine"
    for flag, is_given, why in (
        (opt.eps(0), not task.eps, every_row),
        (opt.start, task.HasField("start"), "a sample of rows needs no start"),
        (opt.angle, task.angle, f"a sample of rows bounds no angle; choose an {opt.eps}"),
        (opt.scale, task.scale, "a sample of rows misses the spread of a rare column"),
        (opt.protocol, task.protocol not in ("", "auto"), "it has a protocol of its own"),
    ):
        if is_given:
            raise InputError(f"{flag} does not go with {_WHAT}: {why}")
    if task.accuracy_is_open:
        return changed(task, eps=max(task.eps, _USUAL_EPS), accuracy_is_open=False)
    return task


def check_sites(problem: Problem) -> None:
    if why := problem.objection_to_real_rows(_WHAT):
        raise RefusedError(why)
    if names := outdated_servers(problem.run, problem.layout, handshake.ROW_SAMPLES):
        raise PeerError(
            f"server {', '.join(names)} runs a thinwire that is too old for {_WHAT}; "
            "upgrade it there"
        )


def solve(problem: Problem, recipe: Recipe) -> Conversation[Answer]:
    run, sample = problem.run, Sample(problem, recipe)
    yield from sample.weigh()
    spent, row_bytes = run.spent, _FIRST_ROWS_MARGIN * costs.bytes_a_row(problem)
    model_bytes = min(_model_cost(problem).bytes, problem.room / 2)
    found: Fit | None = None
    measure, wanted = None, _first_batch(problem)
    while not (measure and measure.is_within_eps) or measure.can_settle_doubt:
        # Under a byte budget, the first batch leaves room for a second to measure it.
        room = (problem.room - model_bytes - costs.rounds(problem, 4).bytes) / (1 if found else 2)
        count = int(min(wanted, room / max(row_bytes, 1)))
        if measure and count < wanted / 2:
            break
        if count < min(2 * problem.k, wanted):
            raise LimitError(limits.BUDGET_TOO_SMALL)
        yield from sample.add_batch(count)
        if recipe.floor() is None and sample.shows_cancellation:
            raise InputError(
                f"{_WHAT} cannot be done on shares that largely cancel, since no site can tell "
                f"which rows matter; a sample of {sample.size:,} rows has shown that these do"
            )
        earlier, found = found, fitting.fit(problem, sample.rows, sample.multiplicities(), found)
        if earlier or sample.is_whole:
            measure = _measure(problem, sample, earlier, found)
        row_bytes = _ROWS_MARGIN * (run.spent - spent) / max(sample.size, 1)
        wanted = math.ceil(_GROWTH * max(sample.size, _first_batch(problem)))
    assert found is not None, "a measure is of a fit"
    return _answer(problem, sample, found, measure)


def plan(problem: Problem) -> dict[str, object]:
    count = min(_first_batch(problem) * (1 + _GROWTH) ** (_TYPICAL_BATCHES - 1), problem.n)
    rows = Cost(0, _ROWS_MARGIN * count * costs.bytes_a_row(problem))
    cost = costs.rounds(problem, 2 + 2 * _TYPICAL_BATCHES) + rows + _model_cost(problem)
    return costs.in_a_plan(problem, NAME, cost, None, sends_rows=True)


def _first_batch(problem: Problem) -> int:
    return math.ceil((problem.k + _SPARE_ROWS) / problem.eps)


def _model_cost(problem: Problem) -> Cost:
    return costs.model(problem, _ROUNDING_FRACTION) + costs.means(problem)


def _measure(problem: Problem, sample: Sample, earlier: Fit | None, found: Fit) -> _Measure:
    seen = found.residuals(sample.rows)
    if earlier is None or sample.is_whole:
        return _Measure(float(seen.sum()), 0.0, True)
    stands_for, unseen = sample.fresh_multiplicities(), earlier.residuals(sample.rows)
    least, gap = float(sample.multiplicities() @ seen), float(stands_for @ (unseen - seen))
    allowed = problem.eps * least + fitting.HIDDEN * linalg.energy(found.values)
    is_within_eps = gap + _MARGIN * sample.standard_error(unseen - seen, stands_for) <= allowed
    # A byte budget can leave so few rows that they pass by luck.
    is_within_eps &= sample.size >= _first_batch(problem)
    residual, spread = least + max(gap, 0), sample.standard_error(unseen, stands_for)
    missed = Unseen.beside(found, sample.unseen_energy)
    if (excess := missed.excess(allowed)) <= 1:
        return _Measure(residual, spread, is_within_eps)
    needed = min(excess * sample.size, problem.n)
    can_settle = needed <= _MOST_BATCHES_FOR_UNSEEN * _first_batch(problem)
    # Their energy is a bound, which is taken as two standard errors.
    spread = math.hypot(spread, missed.energy / 2)
    return _Measure(residual, spread, is_within_eps, missed, can_settle)


def _tell_of_doubt(problem: Problem, doubt: Unseen, residual: float) -> None:
    every_row = min((problem.k + _SPARE_ROWS) / problem.n, _FINE_EPS)
    remedy = (
        f"A larger {opt.max_bytes} may lessen the doubt"
        if problem.run.spec.max_bytes
        else (
            f"A smaller {opt.eps} lessens the doubt by revealing more rows, and "
            f"{opt.eps(f'{every_row:.1g}')} ends it by revealing up to all of them"
        )
    )
    problem.run.note(
        f"eps = {problem.eps:g} is not assured: the sample may have missed a few unusual rows, "
        f"which could change the components and add {doubt.harm:.2g} to a residual of "
        f"{residual:.2g}. The error bars allow for them. {remedy}"
    )


def _answer(problem: Problem, sample: Sample, found: Fit, measure: _Measure) -> Answer:
    k, n, stands_for = problem.k, problem.n, sample.multiplicities()
    known = fitting.uncertainty(problem, found, sample.rows, stands_for)
    candidate = Candidate(
        found.basis[:k],
        found.values,
        measure.residual,
        rounding_fraction=_ROUNDING_FRACTION,
        uncertainty=known,
    )
    mean_bytes = costs.means(problem).bytes
    operand, basis = closing.broadcast(problem, candidate, 0.9 * problem.room - mean_bytes)
    outside = noise_model.rounding_angles(candidate.basis, basis, np.eye(k))
    rounding_loss = linalg.energy(outside * found.values[:k])
    # A byte budget can make rounding cost more than its part.
    allowed = problem.eps * measure.residual / 2 + fitting.HIDDEN * linalg.energy(found.values)
    is_reached = measure.is_within_eps and not measure.doubt and rounding_loss <= allowed
    estimates = ["residual", "explained_variance_ratio", "singular_values", "explained_variance"]
    how = f"each site sent its part of them to the coordinator, for an eps of {problem.eps:g}"
    facts = problem.disclose_rows(sample.size, how) | {
        "eps_reached": bool(is_reached),
        "residual_spread": measure.spread,
        "estimates": [] if sample.is_whole else estimates + ["mean"] * problem.task.centre,
        "sketch_sizes": [sample.size],
    }
    residual = measure.residual + rounding_loss
    solution = Solution(basis, np.eye(k), found.values[:k], residual, facts, unsent=operand)
    # The rounded vectors are not measured again, so the sample's errors of order and size remain.
    settled = noise_model.settled(problem, candidate, solution)
    assert settled.uncertainty is not None, "settling finds it"
    within = np.zeros_like(known.mixing)
    within[:k, :k] = known.mixing[:k, :k]
    uncertainty = settled.uncertainty.plus(0.0, 0.0, within)
    if measure.doubt:
        uncertainty = measure.doubt.widen(uncertainty)
        _tell_of_doubt(problem, measure.doubt, residual)
    solution = dataclasses.replace(
        settled, uncertainty=uncertainty, explains_itself=bool(measure.doubt)
    )
    means = fitting.column_means(sample.rows, stands_for, n, problem.task.centre)
    error = math.sqrt(_MEAN_FRACTION * problem.eps * residual / (n * problem.d))
    mean = codec.encode_fine(means, 0.0 if problem.lossless else error)
    return Answer(solution, means, mean if problem.task.centre else None)
