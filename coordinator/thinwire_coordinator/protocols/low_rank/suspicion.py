"""A result that says more about one column's units than about the data."""

from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.mentions import opt

_NEARLY_ALL = 0.9
# Of two columns, one often is the larger by far.
_FEWEST_COLUMNS = 3


def dominant_column(
    components: Array, ratios: Sequence[float], columns: list[str] | None, is_centred: bool
) -> str | None:
    """A note, if the components alone show that one column carries nearly everything."""
    parts = np.einsum("i,ij,ij->j", np.asarray(ratios), components, components)
    top = int(parts.argmax())
    if len(parts) < _FEWEST_COLUMNS or parts[top] < _NEARLY_ALL:
        return None
    return (
        f"column {repr(columns[top]) if columns else top + 1} carries "
        f"{min(int(100 * parts[top]), 99)}% or more of the "
        f"{'variance' if is_centred else 'sum of squares'}; if it is an id, pass {opt.row_id} or "
        f"{opt.drop}; if it has a code for gaps, {opt.missing_words}; if it has larger units, "
        f"{opt.scale}"
    )
