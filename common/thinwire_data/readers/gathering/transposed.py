"""A file that has a column for each sample, read whole and turned."""

from dataclasses import replace

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import marked, opt
from thinwire_data.readers.base.array_frame import ArrayFrame
from thinwire_data.readers.base.column_choice import choose_columns
from thinwire_data.readers.base.frame import Opening, check_fits, reader_of
from thinwire_data.readers.base.text_columns import HoldsTextError, MayHoldText, text_refusal
from thinwire_data.readers.formats import Format
from thinwire_data.readers.gathering.part import Findings, Part
from thinwire_data.readers.gathering.stacking import LabelStack, RowStack
from thinwire_data.readers.options import ReadOptions


def after_turning(options: ReadOptions) -> ReadOptions:
    """The other options speak of the file as it is stored."""
    return ReadOptions(missing=options.missing, target=options.target, skip_footer=0)


def open_turned(found: Format, opening: Opening) -> ArrayFrame:
    options = replace(opening.options, missing="refuse", target=None)
    try:
        return _turned(found, replace(opening, options=options, keeps_gaps=True))
    except HoldsTextError as error:
        if any(source.stamp is None for source in opening.sources):
            raise InputError(marked(error)) from None
        part = _part(found, replace(opening, options=options, notes=[]))
    text = part.frame.find_text(part.choice) if isinstance(part.frame, MayHoldText) else []
    is_first = [part.choice.numbers[column.position] for column in text] == [0]
    if not is_first or "row" in part.choice.labels or text[0].is_mostly_numbers:
        raise InputError(text_refusal(text, can_prepare=False))
    # A first column of text can only be the names of what becomes the columns.
    return _turned(found, replace(opening, options=replace(options, row_id="#1"), keeps_gaps=True))


def _part(found: Format, opening: Opening) -> Part:
    frame = reader_of(found).open_frame(opening)
    choice = choose_columns(frame.schema, opening.options, frame.origin, opening.notes)
    return Part(frame, found, opening.sources, choice, opening.options, keeps_gaps=True)


def _turned(found: Format, opening: Opening) -> ArrayFrame:
    part, notes = _part(found, opening), opening.notes
    stack, labels = RowStack(len(part.choice.numbers), part.dtype), LabelStack()
    labels.begin(opening.origin, part.choice.labels)
    for batch in part.batches(None, Findings(notes)):
        stack.add(batch.numbers)
        labels.add(batch)
        check_fits(2 * stack.nbytes, opening.options.memory, opening.origin)
    if not stack.rows:
        raise InputError(f"{opening.origin} has no rows, so {opt.transpose} leaves no columns")
    matrix = stack.matrix().T
    matrix = np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()
    return replace(
        ArrayFrame.holding(replace(opening.sources[0], name=opening.origin), matrix),
        names=labels.row_ids(False, opening.origin, notes),
        row_labels=part.choice.columns,
        is_transposed=True,
    )
