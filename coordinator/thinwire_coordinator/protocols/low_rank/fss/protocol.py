"""Row coresets (Feldman, Schmidt and Sohler), grown as far as the evidence calls for. Rows only.

    up    the spectrum of each share, which sets the error budget
    up    its top m scaled right singular vectors, and its means
    down  V, the top k right singular vectors of their union
    up    the k x k factor of A_t V, the residual, and a sketch of what V missed

Guarantee: m = k + k / eps gives ratio <= 1 + eps for any data. Real data needs little more than k,
so m starts there. More directions, or finer bits, are asked for while a direction that no site sent
could matter, or the measured cross terms say that V is off. Cost: s (m + k + 2) d numbers.

Departures: a large share finds its directions by a randomized method; shares are centred on their
own means, and the sites' offsets from the global mean join the union as s more rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import closing, costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.fss.coresets import Coresets, Wish, surveyed_directions
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.problem import (
    MEAN_SLOT,
    ROUND_BYTES,
    Candidate,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation

# How eps is shared out. What is left over covers the error of the estimates.
_DOWN_SHARE = 0.3
_UP_SHARE = 0.18
_DROPPED_SHARE = 0.6
_ACCEPTED = 0.95

_GROWTH = 1.4
_PROBE_ROWS = 10
_MOST_ATTEMPTS = 40


@dataclass(frozen=True)
class _Verdict:
    solution: Solution
    # Estimated losses, as shares of what eps allows.
    dropped: float
    up: float
    down: float

    @property
    def is_good(self) -> bool:
        return self.dropped + self.up + self.down <= _ACCEPTED


def solve(problem: Problem) -> Conversation[Solution]:
    coresets, wish = Coresets(problem), first_wish(problem)
    down_share = _DOWN_SHARE
    for _ in range(_MOST_ATTEMPTS):
        before = problem.run.spent
        union, wish = yield from _gather(problem, coresets, wish)
        verdict = yield from _examine(problem, coresets, union, down_share)
        bound = verdict.solution.facts["ratio_bound"]
        proved = bound is not None and bound <= 1 + problem.eps
        reached = proved or (verdict.is_good and not problem.task.certify)
        stuck = problem.task.sketch_size and verdict.dropped > _DROPPED_SHARE
        if reached or stuck or problem.room < problem.run.spent - before:
            break
        if problem.task.certify:
            wish = Wish(
                _grown(problem, wish, 2), min(wish.share / 4, problem.eps / 100), exact=True
            )
            down_share = min(down_share, 0.1)
            continue
        if verdict.dropped > _DROPPED_SHARE or max(verdict.up, verdict.down) < 0.2:
            wish = Wish(_grown(problem, wish, _GROWTH**2), wish.share)
        wish = Wish(wish.directions, wish.share / (4 if verdict.up > 0.15 else 1))
        down_share /= 2
    verdict.solution.facts.update(eps_reached=reached, sketch_sizes=[coresets.most_directions])
    return verdict.solution


def first_wish(problem: Problem) -> Wish:
    directions, share = problem.task.sketch_size or math.ceil(1.2 * problem.k) + 1, _UP_SHARE
    surveyed = surveyed_directions(directions)
    if problem.busy_columns < problem.d / 4 and not problem.run.spec.max_bytes:
        # Such coresets are mostly zeros: cheap to send and slow to send again. And what rounds to
        # zero at every site is one error, not s independent ones.
        directions, share = problem.task.sketch_size or surveyed - 1, share / 2
    return Wish(directions, share, problem.task.certify, surveyed)


def _gather(problem: Problem, coresets: Coresets, wish: Wish) -> Conversation[tuple[Union, Wish]]:
    """Grow the coresets until their union looks good enough to be worth a broadcast."""
    while True:
        before = problem.run.spent
        room = problem.room - _closing_bytes(problem)
        union = yield from coresets.fetch(wish, 0.52 * room)
        allowed = _DROPPED_SHARE * problem.eps * union.tail
        if union.expected_loss() <= allowed or _grown(problem, wish, _GROWTH) == wish.directions:
            return union, wish
        if problem.room - _closing_bytes(problem) < 2 * (problem.run.spent - before):
            return union, wish
        # The loss falls about as the square of the number of directions.
        factor = min(1.1 * math.sqrt(union.expected_loss() / (allowed or 1e-300)), _GROWTH**2)
        directions = _grown(problem, wish, factor)
        if factor < _GROWTH**2 and wish.directions < coresets.on_hand:
            directions = min(
                directions, coresets.on_hand
            )  # a new survey costs passes over the data
        wish = Wish(directions, wish.share, wish.exact)


def _grown(problem: Problem, wish: Wish, factor: float) -> int:
    most = max(min(problem.d, int(problem.layout.counts.max())), wish.directions)
    return problem.task.sketch_size or min(math.ceil(factor * wish.directions), most)


def _closing_bytes(problem: Problem) -> float:
    """What examining costs besides the basis."""
    k = problem.k
    return problem.s * (2 * ROUND_BYTES + 60 + 4.5 * k * (k + 1) + 2 * k * (_PROBE_ROWS + 3))


def _examine(
    problem: Problem, coresets: Coresets, union: Union, down_share: float
) -> Conversation[_Verdict]:
    run, k = problem.run, problem.k
    step = pb.Examine(with_cross=True, failure_probability=closing.FAILURE_PROBABILITY / problem.s)
    mean = None
    if coresets.means is not None:
        fine = codec.encode_fine(coresets.means.whole, coresets.means.errors)
        step.mean.CopyFrom(pb.Operand(fine=fine, slot=MEAN_SLOT))
        mean = codec.decode_fine(fine)
    room = problem.room - _closing_bytes(problem) - problem.s * step.ByteSize()
    candidate = Candidate(union.basis, union.values, union.tail, rounding_share=down_share)
    operand, basis = closing.broadcast(problem, candidate, room)
    step.basis.CopyFrom(operand)
    evidence = yield from run.ask("examine", step, pb.Evidence)
    values, rotation = closing.rotation_of(evidence, k)
    residual = sum(reply.residual for reply in evidence)
    optimum = max(
        sum(reply.own_tail for reply in evidence),
        max(math.sqrt(union.lower_bound()) - coresets.mean_noise, 0) ** 2
        + sum(reply.dropped_tail for reply in evidence),
    )
    certain = all(reply.is_certain for reply in evidence)
    facts = closing.bound_facts(evidence, optimum, residual + linalg.energy(values), certain)
    dropped = _row_norms([codec.decode(reply.dropped_cross, (k, None)) for reply in evidence])
    rounded = _row_norms([codec.decode(reply.rounding_cross, (k, None)) for reply in evidence])
    energies = np.square(values[:, None] * rotation).sum(axis=0)
    allowed = problem.eps * min(union.tail, residual) or math.inf
    return _Verdict(
        Solution(basis, rotation, values, residual, facts, mean),
        dropped=union.dropped_loss(energies, dropped) / allowed,
        up=float(np.sum(rounded**2 / (energies + rounded + 1e-300))) / allowed,
        down=union.loss_of(basis) / allowed,
    )


def _row_norms(parts: list[Array]) -> Array:
    return np.asarray(np.linalg.norm(np.sum(parts, axis=0), axis=1))


def cost(problem: Problem) -> Cost:
    wish = first_wish(problem)
    directions = min(1.15 * wish.directions, problem.d)
    if problem.task.certify:
        directions = min(problem.k / problem.eps, problem.d)
    sent = np.minimum(problem.layout.counts, directions).mean()
    share = problem.eps / 100 if problem.task.certify else wish.share * problem.s
    coresets = costs.wide_vectors(problem, sent, share)
    return costs.rounds(problem, 4) + coresets + costs.means(problem) + costs.model(problem, 0.3)


PROTOCOL = Protocol(
    solve,
    cost,
    partitions=("rows",),
    fits_a_budget=True,
    certifies=True,
    finds_mean=True,
    default_reason="each site holds whole rows, so a few of its directions suffice",
)
