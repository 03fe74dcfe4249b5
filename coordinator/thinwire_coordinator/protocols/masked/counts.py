"""Masked sums of counts, whose bound is known, and the labels that the sites have between them."""

import numpy as np
from google.protobuf.message import Message

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, LimitError
from thinwire_common.methods.label_table import LARGEST_DIGIT, LabelTable
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.preparation_pb2 import TallyLabels
from thinwire_coordinator.protocols.masked import forms
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation, Run

# Room for about 30 labels of 31 bytes. Either grows fourfold when it is too little.
_FIRST_TABLE, _GROWTH = LabelTable(cells=16, digits=16), 4
_LONGEST_LABEL = 2047


def form(most: int) -> TermForm:
    """For whole numbers whose sum is at most this."""
    return forms.plain(0, most.bit_length() + 1)


def total(
    run: Run, name: str, step: Message, most: int, *, side_by_side: bool = False
) -> Conversation[Array]:
    """Exact, in one round. `side_by_side` says that each site has a stretch of the columns."""
    blank = TermForm(own_axis=2, whole_length=run.columns) if side_by_side else TermForm()
    sums = Sums(run, name, [step] * len(run.servers), [blank], setup=False)
    return np.asarray((yield from sums.totals({0: form(most)}))[0], np.int64)


def labels(
    run: Run, what: str, column: str | None, rows: int, most: int
) -> Conversation[list[str]]:
    """The different values of a column, or else of the target, in all the sites' `rows` rows."""
    table = _FIRST_TABLE
    while True:
        step = TallyLabels(column=column, cells=table.cells, digits=table.digits)
        summed = yield from total(run, "labels", step, rows * LARGEST_DIGIT)
        if summed.shape != table.shape:
            raise CorruptError(f"the servers' tables of {what} have the wrong shape")
        if table.is_too_narrow(summed):
            if 2 * table.digits > _LONGEST_LABEL:
                raise LimitError(
                    f"under masks, {what} are limited to {_LONGEST_LABEL:,} bytes each"
                )
            table = LabelTable(table.cells, _GROWTH * table.digits)
        elif (found := table.labels(summed)) is not None:
            limits.check(f"the number of {what}", len(found), most)
            return found
        elif table.cells > _GROWTH * most:
            raise LimitError(f"there are more than {most:,} {what}")
        else:
            table = LabelTable(_GROWTH * table.cells, table.digits)
