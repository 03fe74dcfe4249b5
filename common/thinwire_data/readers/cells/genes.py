"""Which features of a cell are read, and what they are called."""

from collections import Counter
from dataclasses import replace

import numpy as np

from thinwire_common.arrays import Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import Wording, opt
from thinwire_data.labels.names import counted, listed
from thinwire_data.readers.base.array_frame import ArrayFrame
from thinwire_data.readers.base.frame import Opening

_GENES = "Gene Expression"


def distinct_names(names: list[str], ids: list[str] | None) -> list[str]:
    """Genes that share a symbol get their ids too. Numbering them would depend on their order."""
    counts = Counter(names)
    if ids is None or len(counts) == len(names):
        return names
    pairs = zip(names, ids, strict=True)
    return [name if counts[name] == 1 else f"{name} ({id_})" for name, id_ in pairs]


def check_shape(shape: tuple[int, ...], cells: int, genes: int, origin: str) -> None:
    if tuple(shape) != (cells, genes):
        raise InputError(
            f"{origin} is cut short or damaged: its matrix has {shape[0]:,} cells and "
            f"{shape[1]:,} genes, but {cells:,} cells and {genes:,} genes are named"
        )


def tenx_frame(
    opening: Opening,
    matrix: Block,
    barcodes: list[str],
    names: list[str],
    ids: list[str],
    kinds: list[str] | None,
) -> ArrayFrame:
    """Antibody and guide counts are on other scales than genes, so are read only when asked for."""
    check_shape(matrix.shape, len(barcodes), len(names), opening.origin)
    names = distinct_names(names, ids)
    others = sorted(set(kinds or ()) - {_GENES})
    if kinds and others and _GENES in kinds and opening.options.columns is None:
        kept = np.flatnonzero(np.array(kinds) == _GENES)
        note = (
            f"{opening.origin}: left out {counted(len(names) - len(kept), 'feature')} besides "
            f"genes ({listed(others)}); {opt.columns} can choose them"
        )
        opening.notes.append(Wording(note))
        matrix, names = matrix[:, kept], [names[index] for index in kept]
    return replace(ArrayFrame.holding(opening.source, matrix), names=names, row_labels=barcodes)
