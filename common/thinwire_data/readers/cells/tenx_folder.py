"""Cell Ranger's folders: a Matrix Market file of genes by cells, between two lists of labels."""

from pathlib import Path

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.spelling import trim
from thinwire_data.readers.arrays import matrix_market
from thinwire_data.readers.base.array_frame import ArrayFrame
from thinwire_data.readers.base.frame import Opening
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text import TextFile
from thinwire_data.readers.cells.genes import tenx_frame


def recognises(sources: list[Source]) -> bool:
    return bool(companions(sources[0]))


def companions(source: Source) -> list[Path]:
    return [path for path in _lists(source) if path]


def open_frame(opening: Opening) -> ArrayFrame:
    barcodes, features = _lists(opening.source)
    if barcodes is None or features is None:
        lacking = "features.tsv (or genes.tsv)" if barcodes else "barcodes.tsv"
        raise InputError(
            f"{opening.origin} is taken for a 10x matrix, but has no {lacking} beside it; "
            f"{opt.format('mtx')} reads the bare matrix, with genes as rows"
        )
    matrix = matrix_market.read_matrix(opening).T
    genes = _lines(features, opening)
    return tenx_frame(
        opening,
        matrix if isinstance(matrix, np.ndarray) else matrix.tocsr(),
        [fields[0] for fields in _lines(barcodes, opening)],
        [fields[:2][-1] for fields in genes],
        [fields[0] for fields in genes],
        [fields[2] for fields in genes] if all(len(fields) > 2 for fields in genes) else None,
    )


def _lists(source: Source) -> tuple[Path | None, Path | None]:
    """The barcodes and the features. Archives put a sample's name before all three names."""
    matrix = source.path or Path()
    prefix, found, _ = matrix.name.rpartition("matrix.mtx")

    def beside(*stems: str) -> Path | None:
        names = (f"{prefix}{stem}.tsv{packed}" for stem in stems for packed in ("", ".gz"))
        return next(filter(Path.is_file, map(matrix.with_name, names)), None) if found else None

    return beside("barcodes"), beside("features", "genes")


def _lines(path: Path, opening: Opening) -> list[list[str]]:
    chunks = TextFile(Source.of(path), opening.options.encoding, opening.notes).chunks()
    text = b"".join(chunk.data for chunk in chunks).decode(errors="replace")
    return [list(map(trim, line.split("\t"))) for line in text.split("\n") if line.strip()]
