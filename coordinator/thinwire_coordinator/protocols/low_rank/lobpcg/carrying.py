"""Starts that carry one search's Ritz vectors into the next."""

import dataclasses

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.lobpcg import start
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Ending, Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import ROUNDOFF
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Scales, Start
from thinwire_coordinator.protocols.low_rank.problem import SEARCH_SLOT


def as_they_are(outcome: Outcome, first: int = 0, wanted: int | None = None) -> Start:
    """From the `first` on. The servers hold the basis, so only coefficients travel."""
    search = outcome.search
    own = outcome.ritz.coefficients[search.right][first:]
    coefficients = np.pad(own, ((0, 0), (len(search.locked), 0)))
    sent = codec.round_matrix(coefficients, search.rounding(np.array([ROUNDOFF]), own.shape[1]))
    errors, scales = outcome.verdict.likely.outside[first:], _scales(outcome, first)
    carried = start.from_vectors(sent.values @ search.right.spanned, errors, wanted, scales)
    operand = pb.Operand(value=sent.message, combines_slot=SEARCH_SLOT)
    return dataclasses.replace(carried, operand=operand)


def beyond_wanted(outcome: Outcome) -> Start:
    """For the search that follows their locking."""
    count, search = outcome.goal.count, outcome.search
    rest = as_they_are(outcome, count, search.problem.k - len(search.locked) - count)
    # They may be little but the noise of the locked ones, so each is made as random as it is wrong.
    return dataclasses.replace(rest, random_lengths=np.maximum(rest.random_lengths, rest.errors))


def for_double_precision(outcome: Outcome, before: Start) -> Start:
    """The parties' copies of the basis agree only to single precision, so the vectors travel."""
    search, values = outcome.search, outcome.ritz.values
    # Rounding that lengthened their residuals would have to be worked off again.
    shortest = np.min([own.lengths for own in outcome.residuals.values()], axis=0)
    lengths = np.maximum(shortest, outcome.verdict.floors)
    errors = lengths / np.maximum(2 * values, lengths).clip(1e-300)
    vectors = linalg.orthonormalise(outcome.ritz.coefficients[search.right] @ search.right.basis)
    is_complete = outcome.is_complete and outcome.ending is Ending.SETTLED
    wanted = None if is_complete else search.problem.k
    again = start.from_vectors(vectors, errors, wanted, _scales(outcome))
    of_images = np.minimum(again.errors, again.image_errors)
    return dataclasses.replace(again, image_errors=of_images, is_from_gram=before.is_from_gram)


def _scales(outcome: Outcome, first: int = 0) -> Scales:
    values = np.sqrt(outcome.verdict.likely.energies)
    last = outcome.search.problem.k - len(outcome.search.locked) - 1
    return Scales(float(values[first]), float(values[last]), outcome.goal.tail)
