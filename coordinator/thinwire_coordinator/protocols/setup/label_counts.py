"""The labels that the sites have between them, from a sum that does not show who has which."""

from thinwire_common import limits
from thinwire_common.errors import LimitError
from thinwire_common.methods.label_table import LabelTable
from thinwire_coordinator.protocols.pooling import pooled
from thinwire_coordinator.protocols.rounds import Conversation, Run

# Room for about 30 labels of 31 bytes. Either grows fourfold when it is too little.
_FIRST_TABLE, _GROWTH = LabelTable(cells=16, digits=16), 4
_LONGEST_LABEL = 2047


def labels(run: Run, what: str, most: int, name: str, **given: str) -> Conversation[list[str]]:
    """`name` is the statistic that counts them in a table."""
    table = _FIRST_TABLE
    while True:
        summed = yield from pooled(run, name, **given, cells=table.cells, digits=table.digits)
        if table.is_too_narrow(summed):
            if run.is_masked and 2 * table.digits > _LONGEST_LABEL:  # zeros cost bytes there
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
