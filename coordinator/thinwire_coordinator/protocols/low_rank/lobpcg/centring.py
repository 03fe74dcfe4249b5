"""Has stacked shares subtract their common mean: roughly, unless a search needs it exact."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.problem import MEAN_SLOT, Problem
from thinwire_coordinator.protocols.masked import moments
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

# A mean that is off by this many standard deviations adds only the square to A^T A, which is
# single precision's own error.
_ROUGH = pb.MeanRounding(error=1e100, deviations=2.0**-12)
# Under masks the deviations are not known yet. This part of a typical mean is fine enough unless
# the means are some tens of deviations from zero.
_ROUGH_MASKED = 2.0**-17


@dataclass(frozen=True)
class Centring:
    mean: Array | None  # if the servers hold it
    energy: float  # the sum of the shares' energies
    shares_norm: float  # above the norm of any share, and of the matrix
    error: float = 0.0  # that the mean's rounding leaves in A^T A between two unit vectors


def needs_common_mean(problem: Problem) -> bool:
    return problem.task.centre and problem.layout.partition == "rows"


def begin(problem: Problem) -> Conversation[Centring]:
    if needs_common_mean(problem):
        return (yield from _subtract_mean(problem, is_exact=problem.lossless))
    if problem.run.is_masked:
        energy = yield from moments.energy(problem.run)
    else:
        replies = yield from problem.run.ask("energy", pb.Moments(), pb.ColumnMoments)
        energy = sum(reply.energy for reply in replies)
    overlapping = problem.s if problem.layout.partition == "sum" else 1
    return Centring(None, energy, math.sqrt(overlapping * energy))


def exactly(problem: Problem, before: Centring) -> Conversation[Centring]:
    return (yield from _subtract_mean(problem, is_exact=True)) if before.error else before


def _subtract_mean(problem: Problem, is_exact: bool) -> Conversation[Centring]:
    subtract = _masked if problem.run.is_masked else _open
    mean, energy, error = yield from subtract(problem, is_exact)
    return Centring(mean, energy, math.sqrt(energy), problem.n * error**2)


def _open(problem: Problem, is_exact: bool) -> Conversation[tuple[Array, float, float]]:
    """The mean, the energy about it, and the largest error of a column's mean, as scaled."""
    run, layout, known = problem.run, problem.layout, problem.known
    rounding = standardise.EXACT if is_exact else _ROUGH
    means, energy = yield from standardise.fetch_means(run, layout, rounding)
    if not known.is_centred:  # or the energies that come with the means are about another one
        offsets = (np.array(means.own) - means.whole) * problem.weights
        known.energy = energy + float(layout.counts @ np.vecdot(offsets, offsets))
    fine = codec.encode_fine(means.whole, means.errors)
    yield from run.tell("centre", pb.Standardise(mean=fine, mean_slot=MEAN_SLOT))
    known.is_centred, known.spectra = True, None
    # The sites have rounded their means, and the coordinator has rounded again.
    return codec.decode_fine(fine), known.energy, 2 * float(np.max(means.errors * problem.weights))


def _masked(problem: Problem, is_exact: bool) -> Conversation[tuple[Array, float, float]]:
    run, known = problem.run, problem.known
    if known.exact_mean is None and not is_exact:
        mean, error = yield from moments.rough_means(run, problem.layout, _ROUGH_MASKED)
        mean = yield from standardise.subtract(run, mean, error, MEAN_SLOT)
        energy = yield from moments.energy(run, single=True)
        if problem.n * problem.d * error**2 <= _ROUGH.deviations**2 * energy:
            return mean, energy, 2 * error
    if known.exact_mean is None:
        mean = yield from moments.means(run, problem.layout)
        known.exact_mean = yield from standardise.subtract(run, mean, 0.0, MEAN_SLOT)
    return known.exact_mean, (yield from moments.energy(run)), 0.0
