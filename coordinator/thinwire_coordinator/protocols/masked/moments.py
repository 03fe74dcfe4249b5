"""The whole matrix's column statistics and energy, as masked sums."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.masks_pb2 import ColumnSums
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup.layout import Layout


def means(run: Run, layout: Layout, error: float = 0.0) -> Conversation[Array]:
    """Each to within about `error`; exact if that is 0."""
    n, step = layout.shape[0], ColumnSums(kind=ColumnSums.KIND_VALUES)
    rounding = Rounding(errors=[n * error / math.sqrt(len(run.servers))]) if error else None
    return np.asarray((yield from _by_column(run, layout, "means", step, rounding)).values[0] / n)


def rough_means(run: Run, layout: Layout, part: float) -> Conversation[tuple[Array, float]]:
    """To within this part of a typical mean, and that error."""
    n, step = layout.shape[0], ColumnSums(kind=ColumnSums.KIND_VALUES, single=True)
    rounding = Rounding(errors=[part], relative=True, dither_seed=run.seed("means") % 0xFFFF + 1)
    total = yield from _by_column(run, layout, "means", step, rounding)
    return total.values[0] / n, math.sqrt(total.noise) / n


def squares(run: Run, layout: Layout) -> Conversation[Array]:
    """About the columns' means, which stacked shares must have been sent. Not for a sum."""
    step = ColumnSums(kind=ColumnSums.KIND_SQUARES)
    return np.asarray((yield from _by_column(run, layout, "squares", step)).values[0].clip(0))


def sizes(run: Run, layout: Layout) -> Conversation[Array]:
    """How large the values of each column are in the shares of a sum, before they cancel."""
    step = ColumnSums(kind=ColumnSums.KIND_SIZES)
    return np.asarray((yield from _by_column(run, layout, "sizes", step)).values[0])


def energy(run: Run, single: bool = False) -> Conversation[float]:
    """The sum of the shares' energies."""
    step = ColumnSums(kind=ColumnSums.KIND_ENERGY, single=single)
    return max(float((yield from sums.ask_for_one(run, "energy", step, (1, 1)))[0, 0]), 0.0)


def fit(run: Run, basis: Operand, count: int) -> Conversation[tuple[Array, float]]:
    """Of stacked shares: the energy along each of the orthonormal vectors, and outside them."""
    step = ColumnSums(kind=ColumnSums.KIND_FIT, basis=basis)
    energies = (yield from sums.ask_for_one(run, "measure", step, (1, count + 1)))[0].clip(0)
    return energies[:-1], float(energies[-1])


def _by_column(
    run: Run, layout: Layout, name: str, step: ColumnSums, rounding: Rounding | None = None
) -> Conversation[sums.Total]:
    axis = 1 if layout.partition == "columns" else None
    (total,) = yield from sums.ask(run, name, [step] * len(run.servers), [axis], [rounding])
    return total
