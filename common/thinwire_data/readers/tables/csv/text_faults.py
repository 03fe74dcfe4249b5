"""What to tell the owner of a text file or a sheet about text where a number should be."""

import re
from typing import Any

from thinwire_common.mentions import opt
from thinwire_data.labels.names import name_key
from thinwire_data.labels.spelling import PADDING
from thinwire_data.notes import Quoting
from thinwire_data.readers.base.column_choice import ColumnChoice
from thinwire_data.readers.base.spelling import Kind, kind_of
from thinwire_data.readers.options import ReadOptions


def text_fault(
    place: str,
    choice: ColumnChoice,
    position: int,
    cells: Any,
    row: int,
    options: ReadOptions,
    top_line: int | None,
) -> Quoting:
    """`cells` are an Arrow array. `top_line` is the line of the first, if they begin the table."""
    cell = cells[row].as_py().strip(PADDING)
    name = choice.names[position] if choice.names else None
    kinds = [kind_of(other.strip()) for other in cells[:200].to_pylist()]
    if name and name_key(cell) == name_key(name):
        advice = "the header is repeated here: give the files as a folder or glob instead"
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        advice = "write a negative with a leading minus"
    elif kinds.count(Kind.TEXT) <= kinds.count(Kind.NUMBER):
        advice = f"correct it, or list it in {opt.missing_words} and choose a {opt.missing} policy"
        if row == 0 and top_line is not None:
            advice += f"; if this line holds units, pass {opt.skip_lines(top_line)} and {opt.names}"
        elif row == len(cells) - 1:
            advice += f"; if this line is below the table, pass {opt.skip_footer}"
    elif options.long or options.format == "counts":
        advice = "this column must hold the amounts, as bare numbers"
    else:
        shown = repr(name) if name else position + 1
        advice = f"this column holds text: pass {opt.row_id(shown)} or {opt.drop(shown)}"
        advice += f" (a log needs {opt.long})"
    where, fault = f"{place}, {choice.title(position)}", f"is not a number; {advice}"
    return Quoting(f"{where}: {cell[:60]!r} {fault}", f"{where}: the cell {fault}")
