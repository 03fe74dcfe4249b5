"""What looks wrong in a site's table: ids or totals read as features, labels that nearly match."""

import re
from dataclasses import replace

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.mentions import Wording, opt
from thinwire_data.labels import near
from thinwire_data.labels.names import name_key
from thinwire_data.notes import Quoting
from thinwire_data.table import RowHint, Table

# Such a name is enough.
ID_NAME = re.compile(r"index|(.*[ _.])?id")
# These are ids only if their values are too. R calls row numbers X, X.1 or ...1.
_ID_LIKE = re.compile(
    r"x(\.\d+)?|\.\.\.\d+|v1|level_\d|#|.*id|mrn|(.*[ _.])?(no|nr|num|number|key|code)\.?"
    r"|row(\.?names?)?|rownum(ber)?|(patient|subject|participant|sample|record|case|customer)\w{0,6}"
)
_TOTAL_NAME = re.compile(r"(grand |row )?(totals?|sum)")
# Fewer whole numbers are all different by chance.
_FEWEST_ROWS = 8


def id_note(origin: str, title: str) -> str:
    return Wording(
        f"{origin}: {title} is read as a feature; if it labels the rows, pass {opt.row_id} or "
        f"{opt.drop}"
    )


def near_notes(labels: list[str] | None, what: str, origin: str) -> list[str]:
    """On the labels of one site that nearly match each other."""
    if not labels or not near.may_nearly_match(near.styles_of(labels)):
        return []
    if not (groups := near.near_groups(labels)):
        return []
    count = sum(map(len, groups))
    note = f"{origin}: {count:,} {what} nearly match others but count as different, such as "
    outlines = near.in_words([near.outline(label) for label in groups[0]])
    return [
        Quoting(
            f"{note}{near.in_words(groups[0])}; if they are the same, spell them alike",
            f"{note}{outlines} (with 9, A and a in place of digits and letters)",
        )
    ]


def with_suspicions(table: Table, advise: bool = True) -> Table:
    """The table with a hint for each column that may identify its rows; `advise` adds notes."""
    hints, notes = list(table.row_hints), list(table.notes)
    matrix = table.matrix
    if isinstance(matrix, np.ndarray) and len(matrix) >= _FEWEST_ROWS and not table.is_scientific:
        start = matrix[:_FEWEST_ROWS].astype(np.float64)
        counts_up = (np.diff(start, axis=0) == 1).all(axis=0)
        for column, name in enumerate(table.columns or ()):
            key, values = name_key(name), matrix[:, column]
            is_numbering = counts_up[column] and column == 0 and (np.diff(values) == 1).all()
            is_named = ID_NAME.fullmatch(key) or _ID_LIKE.fullmatch(key)
            if is_numbering or (is_named and _are_ids(values)):
                hints.append(RowHint(name, values, is_binding=False))
                if advise and not ID_NAME.fullmatch(key):
                    notes.append(id_note(table.origin, f"column {name!r}"))
            if advise and _TOTAL_NAME.fullmatch(key) and _adds_up(matrix, column):
                note = (
                    f"{table.origin}: column {name!r} is the sum of the others, and is read as a "
                    f"feature; {opt.drop} leaves it out"
                )
                notes.append(Wording(note))
    if table.rows is not None:
        return replace(table, notes=notes, row_hints=[])
    for text in table.text:
        if not text.is_mostly_numbers and len(set(text.values)) == len(text.values) >= _FEWEST_ROWS:
            is_id = ID_NAME.fullmatch(key := name_key(text.name)) or _ID_LIKE.fullmatch(key)
            hints.append(RowHint(text.name, text.values, is_binding=bool(is_id)))
    return replace(table, notes=notes, row_hints=hints)


def _are_ids(values: Array) -> bool:
    return bool((values == np.rint(values)).all()) and len(np.unique(values)) == len(values)


def _adds_up(matrix: Array, column: int) -> bool:
    whole = np.nansum(matrix, axis=1, dtype=np.float64)
    return matrix.shape[1] > 2 and np.allclose(whole, 2.0 * matrix[:, column], rtol=1e-3, atol=0)
