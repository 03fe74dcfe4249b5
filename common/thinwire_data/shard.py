"""A site's matrix, checked once when it is loaded."""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing
from thinwire_data.genotypes.calls import Calls
from thinwire_data.notes import Quoting, followed_by
from thinwire_data.profile import profile, text_shipping_bytes
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text_columns import text_refusal
from thinwire_data.sources.memory import InMemory, tiles
from thinwire_data.table import BlockSource, Corpus, Table

# Squares of sums of such values still fit in a double.
_LARGEST = 1e60
_SMALLEST = 1e-60
_GAP = f"nan is not a finite number; fill it in, or pass {opt.missing('mean')}"
_ALSO_GAPS = f". Numbers are missing too, which {opt.missing('mean')} would fill in"


@dataclass(frozen=True)
class _Scan:
    stored: int
    is_sparse: bool
    is_integer: bool
    magnitude: float
    checksum: int
    has_gaps: bool = False
    has_infinity: bool = False


class Shard:
    def __init__(self, table: Table, unprepared: bool = False) -> None:
        """`unprepared` allows gaps and text, which a run must then deal with."""
        self.table = table
        self.source = source = source_of(table)
        self.shape = source.shape
        limits.check(f"{table.origin}: the longer side", max(self.shape), limits.DIMENSION)
        scans = [_scan_calls(source)] if isinstance(source, Calls) else [*source.map_blocks(_scan)]
        if any(scan.has_infinity for scan in scans) and (place := first_entry(source, np.isinf)):
            sign = "-" * (place == first_entry(source, np.isneginf))
            raise InputError(f"{self.locate(*place)}: {sign}inf is not a finite number")
        self.has_gaps = any(scan.has_gaps for scan in scans)
        if not unprepared and (refusal := self.refusal()):
            raise InputError(refusal)
        self.stored = sum(scan.stored for scan in scans)
        self.is_sparse = any(scan.is_sparse for scan in scans)
        self.is_integer = all(scan.is_integer for scan in scans)
        self.magnitude = max((scan.magnitude for scan in scans), default=0.0)
        if self.magnitude > _LARGEST or 0 < self.magnitude < _SMALLEST:
            raise InputError(
                f"{table.origin}: the largest value is {self.magnitude:g}; rescale the data so "
                f"that it lies between {_SMALLEST:g} and {_LARGEST:g}"
            )
        self.profile = profile(self.source, self.stored)
        self.columns_fingerprint = hashing.labels_fingerprint(table.columns)
        self.rows_fingerprint = hashing.labels_fingerprint(table.rows)
        self.fingerprint = hashing.derive(
            0,
            *self.shape,
            self.source.dtype.str,
            self.columns_fingerprint,
            self.rows_fingerprint,
            hashing.labels_fingerprint(table.target),
            *(scan.checksum for scan in scans),
            *(hashing.labels_fingerprint([column.name, *column.values]) for column in table.text),
        )

    def refusal(self, fills_gaps: bool = False, can_prepare: bool = True) -> str | None:
        """Why a task cannot take the shard as it is: one message for its text and its gaps."""
        table, has_gaps = self.table, self.has_gaps and not fills_gaps
        if table.text:
            more = _ALSO_GAPS * (has_gaps and can_prepare)
            return followed_by(text_refusal(table.text, can_prepare), more)
        if not has_gaps:
            return None
        if isinstance(self.source, Calls):
            return f"{table.origin} holds genotypes, which need a run's or a model's frequencies"
        if table.gap_refusal:
            return table.gap_refusal
        place = first_entry(self.source, np.isnan)
        return refusal_at(table, *place, _GAP) if place else None

    @property
    def notes(self) -> list[str]:
        if self.source.dtype.kind not in "iu" or self.magnitude <= 2**53:
            return []
        return [
            "whole numbers above 2^53 are rounded to about 16 digits, and the accuracy that is "
            "reported is that of the rounded data; if their last digits matter, take an offset out"
        ]

    @property
    def suits_single_precision(self) -> bool:
        """Sums of fourth powers neither overflow nor vanish in a float32."""
        return 1e-6 < self.magnitude < 1e6

    @functools.cached_property
    def row_keys(self) -> Array:
        """A hash of each row's label."""
        if self.table.rows is None:
            raise InputError(f"{self.table.origin} has no row labels")
        keys = hashing.label_keys(self.table.rows)
        order = np.argsort(keys, kind="stable")
        repeats = order[1:][np.diff(keys[order]) == 0]
        if len(repeats):
            label = self.table.rows[repeats[0]]
            raise InputError(f"{self.table.origin}: the row label {label!r} appears twice")
        return keys

    def locate(self, row: int, column: int) -> str:
        """Names an entry for an error message."""
        return _locate(self.table, row, column, self.table.rows)


class TextShard:
    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus
        self._sources = [Source.of(path) for path in corpus.paths]
        checksum = 0
        for path in corpus.paths:
            with path.open("rb") as file:
                while data := file.read(1 << 20):
                    checksum = zlib.crc32(data, checksum)
        self.fingerprint = hashing.derive(checksum, corpus.encoding)
        self.shipping_bytes = sum(map(text_shipping_bytes, corpus.paths))

    def check_unchanged(self) -> None:
        for source in self._sources:
            source.check_unchanged()


Dataset = Shard | TextShard


def as_dataset(content: Table | Corpus) -> Dataset:
    return Shard(content, unprepared=True) if isinstance(content, Table) else TextShard(content)


def first_entry(source: BlockSource, test: Callable[[Array], Array]) -> tuple[int, int] | None:
    """The row and column of the first stored value that passes."""

    def find(block: Block, start: int) -> tuple[int, int] | None:
        if sp.issparse(block):
            for entry in np.flatnonzero(test(block.data))[:1]:
                row = int(np.searchsorted(block.indptr, entry, "right")) - 1
                return start + row, int(block.indices[entry])
            return None
        for rows in tiles(block):
            for row, column in np.argwhere(test(block[rows]))[:1].tolist():
                return start + rows.start + row, column
        return None

    return next(filter(None, source.map_blocks(find)), None)


def refusal_at(table: Table, row: int, column: int, fault: str) -> Quoting:
    whole, bare = (f"{_locate(table, row, column, rows)}: {fault}" for rows in (table.rows, None))
    return Quoting(whole, bare)


def _locate(table: Table, row: int, column: int, rows: list[str] | None) -> str:
    def name(index: int, labels: list[str] | None) -> str:
        return f"{index + 1}" + (f" ({labels[index]!r})" if labels else "")

    place = f"row {name(row, rows)}, column {name(column, table.columns)}"
    return f"{table.origin}, {place}, counting from 1"


def source_of(table: Table) -> BlockSource:
    matrix: Block = table.matrix
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError(f"{table.origin} holds values of type {matrix.dtype}, not real numbers")
    if len(matrix.shape) != 2:
        raise InputError(f"{table.origin} has {len(matrix.shape)} dimensions; a matrix has 2")
    if sp.issparse(matrix):
        # Repeated entries are added in a type wide enough for their sum.
        if not getattr(matrix, "has_canonical_format", True):
            matrix = matrix.astype(np.float64 if matrix.dtype.kind == "f" else np.int64)
        matrix = sp.csr_array(matrix)
        matrix.sum_duplicates()
        return InMemory(matrix)
    return InMemory(np.asarray(matrix)) if isinstance(matrix, np.ndarray) else matrix


def _scan(block: Block, _: int) -> _Scan:
    is_sparse = sp.issparse(block)
    values = block.data[:, None] if is_sparse else block
    checksum, magnitude, is_integer, has_gaps = 0, 0.0, True, False
    if is_sparse:
        checksum = zlib.crc32(block.indices.tobytes(), zlib.crc32(block.indptr.tobytes()))
    for rows in tiles(values) if values.size else ():
        tile = np.ascontiguousarray(values[rows])
        low, high = float(tile.min()), float(tile.max())
        if not np.isfinite([low, high]).all():
            if np.isinf(tile).any():
                return _Scan(0, is_sparse, False, 0, 0, has_infinity=True)
            has_gaps, known = True, np.nan_to_num(tile)
            low, high = float(known.min()), float(known.max())
        magnitude = max(magnitude, high, -low)
        checksum = zlib.crc32(tile.data, checksum)
        if tile.dtype.kind == "f" and is_integer:
            is_integer = magnitude <= 2**53 and bool(np.all(tile == np.rint(tile)))
    return _Scan(values.size, is_sparse, is_integer, magnitude, checksum, has_gaps)


def _scan_calls(calls: Calls) -> _Scan:
    """Until they are scaled they count as having gaps, so that no task takes them as they are."""
    magnitude = float(np.nanmax(np.abs(calls.values), initial=0))
    checksum = zlib.crc32(calls.values.tobytes(), calls.packed.checksum)
    has_gaps = bool(np.isnan(calls.values).any())
    return _Scan(calls.shape[0] * calls.shape[1], False, False, magnitude, checksum, has_gaps)
