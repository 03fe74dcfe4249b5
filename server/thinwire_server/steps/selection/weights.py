"""The steps of general NMF. The rows' weights W follow from H, and never leave the site."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods import nonnegative
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_data.centred import Centred, centred
from thinwire_data.projection import score_names
from thinwire_data.sources.memory import tiles
from thinwire_server.models import Model
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.selection.row_files import write_rows

_MOST_COMPONENTS = 1 << 12
_LARGEST_EXPONENT = 1000
# A residual under this part of the energy keeps fewer than ten digits as a difference of energies.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class _Components:
    now: Array
    before: Array  # the last move
    energy: float  # of the share, so that it is found once


@answers(pb.FitWeights)
def fit_weights(session: Session, step: pb.FitWeights) -> Matrices:
    units = np.ones(session.share.shape[1])
    if step.HasField("unit_exponents"):
        exponents = codec.decode(step.unit_exponents, (1, len(units)))[0]
        units = np.ldexp(units, exponents.clip(-_LARGEST_EXPONENT, 0).astype(np.int32))
    state = _moved(session, step, units)
    components, k = state.now, len(state.now)
    if not session.masked and session.share.is_spanned_by(k):
        session.reveal("sums that span nearly every row")
    gram, gradient, users = _sums(session, components)
    residual = state.energy - nonnegative.explained(gram, gradient, components)
    gradient -= gram @ components
    if residual < _CANCELLED * state.energy:
        residual, gradient = 0.0, np.zeros(components.shape)
        for part in session.share.map_raw(lambda block, _: _misfit(block, components)):
            residual, gradient = residual + part[0], gradient + part[1]
    # A component that one row alone uses has that row as its sum.
    if session.site.withholds_raw:
        gradient[users == 1], gram[users == 1], gram[:, users == 1] = 0, 0, 0
    elif np.any(users == 1):
        session.reveal("a row that alone uses a component")
    small = np.append(residual, gram[np.triu_indices(k)])
    terms = [session.term(small, step.gram_rounding)]
    if step.HasField("gradient_rounding"):
        terms.append(session.term(gradient / units, step.gradient_rounding))
    return Matrices(matrices=[term.message for term in terms])


@answers(pb.KeepWeights)
def keep_weights(session: Session, step: pb.KeepWeights) -> pb.WeightsKept:
    state = session.recall(_Components)
    components = state.before if step.undo else state.now

    def weights() -> Iterator[Array]:
        return session.share.map(lambda block, _: _weights(block, components))

    file = write_rows(session, "weights", score_names(len(components)), weights)
    session.keep(Model({"H": components}))
    return pb.WeightsKept(file=file)


def _moved(session: Session, step: pb.FitWeights, units: Array) -> _Components:
    state = session.find(_Components)
    move = codec.decode(step.move, (len(state.now) if state else None, len(units)))
    if not 0 < len(move) <= _MOST_COMPONENTS:
        raise InputError(f"NMF takes from 1 to {_MOST_COMPONENTS:,} components")
    if state is None:
        state = _Components(np.zeros(move.shape), np.zeros(move.shape), session.share.energy())
    before = state.before if step.undo else state.now
    now = np.maximum(before + move.astype(np.float64) * units, 0)
    return session.keep(_Components(now, before, state.energy))


def _sums(session: Session, components: Array) -> tuple[Array, Array, Array]:
    """W^T W, W^T A, and how many rows use each component."""

    def work(block: Centred, _: int) -> tuple[Array, Array, Array]:
        weights = _weights(block, components)
        return weights.T @ weights, block.transposed_times(weights).T, (weights > 0).sum(axis=0)

    k = len(components)
    gram, products, users = np.zeros((k, k)), np.zeros(components.shape), np.zeros(k, np.int64)
    for part in session.share.map(work):
        gram, products, users = gram + part[0], products + part[1], users + part[2]
    return gram, products, users


def _misfit(block: Block, components: Array) -> tuple[float, Array]:
    """The residual and W^T (A - W H), free of cancellation.

    Only closely fitted rows are subtracted entry by entry, so the others stay sparse.
    """
    rows = centred(block, None, None, np.float64)
    weights, energies = _weights(rows, components), rows.row_energies()
    gains = 2 * rows.times(components.T) - weights @ (components @ components.T)
    residuals = energies - np.vecdot(weights, gains)
    is_close = residuals < _CANCELLED * energies
    loose = np.where(is_close[:, None], 0, weights)
    gradient = rows.transposed_times(loose).T - loose.T @ loose @ components
    close, weights = block[is_close], weights[is_close]
    residual = float(residuals[~is_close].sum())
    for tile in tiles(close):
        misfit = dense(close[tile]) - weights[tile] @ components
        residual += float(np.vdot(misfit, misfit))
        gradient += weights[tile].T @ misfit
    return residual, gradient


def _weights(block: Centred, components: Array) -> Array:
    return nonnegative.solve(components @ components.T, block.times(components.T).T).T
