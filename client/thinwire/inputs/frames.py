"""The text in a DataFrame: its labels, and the columns that are not numbers."""

from typing import Any

import numpy as np

from thinwire_data.labels.spelling import as_label
from thinwire_data.table import TextColumn


def labels_of(values: Any) -> list[str]:
    """Of a pandas index or column. Stepping through one would widen its single precision."""
    is_narrow = values.dtype.kind == "f" and isinstance(values.dtype, np.dtype)
    return list(map(as_label, values.to_numpy() if is_narrow else values))


def is_text(frame: Any, position: int, kind: Any) -> bool:
    """Text such as "007" is a label, though it would convert."""
    if kind.kind in "biufc":
        return False
    return kind != np.dtype(object) or any(isinstance(v, str) for v in frame.iloc[:, position])


def split_text(data: Any, names: list[str] | None, origin: str) -> tuple[Any, list[TextColumn]]:
    """The columns of numbers of a pandas, Polars or Arrow table, and the others."""
    library = type(data).__module__.partition(".")[0]
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        kinds = enumerate(data.dtypes)
        found = {
            j: (kind, labels_of(data.iloc[:, j])) for j, kind in kinds if is_text(data, j, kind)
        }
    elif library in ("polars", "pyarrow") and names is not None:
        found = _arrow_text(data.to_arrow() if library == "polars" else data)
    else:
        found = {}
    if not found:
        return data, []
    text = []
    for position, (kind, values) in found.items():
        name = names[position] if names else f"#{position + 1}"
        fault = f"{origin}: column {name!r} holds {kind} values, not numbers"
        text.append(TextColumn(name, position, values, fault))
    kept = [position for position in range(data.shape[1]) if position not in found]
    if not kept:
        return np.empty((data.shape[0], 0)), text
    if hasattr(data, "iloc"):
        return data.iloc[:, kept], text
    return data.select([(names or [])[position] for position in kept]), text


def _arrow_text(table: Any) -> dict[int, tuple[Any, list[str]]]:
    from pyarrow import types

    from thinwire_data.labels.arrow import as_text

    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return {
        position: (column.type, as_text(column).to_pylist())
        for position, column in enumerate(table.columns)
        if not any(test(column.type) for test in (*numeric, types.is_null, types.is_nested))
    }
