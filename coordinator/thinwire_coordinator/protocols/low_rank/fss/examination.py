"""Has the servers measure the union's top directions against their data, which gives the errors."""

import dataclasses
import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_common.wire.handshake import PROBES
from thinwire_coordinator.protocols.low_rank import accuracy, closing, noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.fss.coresets import Coresets
from thinwire_coordinator.protocols.low_rank.fss.error_budget import Losses
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.problem import (
    MEAN_SLOT,
    ROUND_BYTES,
    Candidate,
    Problem,
    Solution,
    padded,
)
from thinwire_coordinator.protocols.rounds import Conversation

# What the sites dropped is taken to add this part of the most that it could to the next energy.
_LIKELY_GAIN = 0.5


def overhead_bytes(problem: Problem) -> float:
    """What examining costs besides the basis: scalars, a k x k factor, and the cross terms."""
    k = problem.k
    return problem.s * (2 * ROUND_BYTES + 60 + 4.5 * k * (k + 1) + 2 * k * (PROBES + 3))


def examine(
    problem: Problem, coresets: Coresets, union: Union, down_fraction: float
) -> Conversation[tuple[Solution, Losses]]:
    run, k = problem.run, problem.k
    step = pb.Examine(with_cross=True, failure_probability=closing.FAILURE_PROBABILITY / problem.s)
    mean = None
    if coresets.means is not None:
        fine = codec.encode_fine(coresets.means.whole, coresets.means.errors)
        step.mean.CopyFrom(pb.Operand(fine=fine, slot=MEAN_SLOT))
        mean = codec.decode_fine(fine)
    room = problem.room - overhead_bytes(problem) - problem.s * step.ByteSize()
    candidate = Candidate(union.basis, union.values, union.tail, rounding_fraction=down_fraction)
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
    dropped_cross = _total([reply.dropped_cross for reply in evidence], k)
    rounding_cross = _total([reply.rounding_cross for reply in evidence], k)
    dropped, rounded = (np.linalg.norm(cross, axis=1) for cross in (dropped_cross, rounding_cross))
    energies = np.square(values[:, None] * rotation).sum(axis=0)
    allowed = problem.eps * min(union.tail, residual) or math.inf
    solution = Solution(basis, rotation, values, residual, facts, mean)
    known = _uncertainty(problem, union, solution, dropped_cross, rounding_cross)
    return dataclasses.replace(solution, uncertainty=known), Losses(
        dropped=union.dropped_loss(energies, dropped) / allowed,
        up=float(np.sum(rounded**2 / (energies + rounded + 1e-300))) / allowed,
        down=union.loss_of(basis) / allowed,
    )


def _total(terms: list[Matrix], k: int) -> Array:
    return np.asarray(np.sum([codec.decode(term, (k, None)) for term in terms], axis=0))


def _uncertainty(
    problem: Problem, union: Union, solution: Solution, dropped: Array, rounded: Array
) -> Uncertainty:
    """`dropped` and `rounded` sketch how each basis vector is coupled to what lies outside them
    all, by what the sites did not send and by rounding."""
    k, energies = problem.k, solution.values**2
    lower = float(padded(union.values, k + 1)[k] ** 2)
    gain = _LIKELY_GAIN * max(union.strongest_neighbour - lower, 0)
    pulls = noise_model.MARGIN * np.hypot(
        *(np.linalg.norm(solution.rotation @ cross, axis=1) for cross in (dropped, rounded))
    )
    gaps = noise_model.typical_gaps(problem, energies, lower + gain, union.tail)
    outside = accuracy.turn(pulls, gaps)
    rounding = noise_model.rounding_angles(union.basis, solution.basis, solution.rotation)
    shifts = pulls * outside + rounding**2 * energies
    # The neighbour's own coupling to a component is one of many, unless few dimensions are left.
    towards = pulls * outside
    mixing = np.block([[noise_model.overlaps(shifts), towards[:, None]], [towards, 0.0]])
    known = Uncertainty(
        np.append(energies, lower),
        np.append(np.hypot(outside, rounding), 0),
        np.append(shifts, gain),
        mixing,
        (float(energies.sum()) + solution.residual) ** 0.5,
    )
    return known.first(min(k + 1, problem.d))
