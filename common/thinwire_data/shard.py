"""A site's matrix, checked once when it is loaded."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.numerics import hashing
from thinwire_data.profile import profile
from thinwire_data.sources.memory import InMemory, tiles
from thinwire_data.table import BlockSource, Corpus, Table

# Squares of sums of such values still fit in a double.
_LARGEST = 1e60
_SMALLEST = 1e-60


@dataclass(frozen=True)
class _Scan:
    stored: int
    is_sparse: bool
    is_integer: bool
    magnitude: float
    checksum: int
    bad_entry: tuple[int, int, float] | None


class Shard:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.source = _source(table)
        self.shape = self.source.shape
        limits.check(f"{table.origin}: the longer side", max(self.shape), limits.DIMENSION)
        scans = list(self.source.map_blocks(_scan))
        for scan in scans:
            if scan.bad_entry:
                row, column, value = scan.bad_entry
                raise InputError(f"{self.locate(row, column)}: {value} is not a finite number")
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
        self.columns_fingerprint = _labels_fingerprint(table.columns)
        self.rows_fingerprint = _labels_fingerprint(table.rows)
        self.fingerprint = hashing.derive(
            0,
            *self.shape,
            self.source.dtype.str,
            self.columns_fingerprint,
            self.rows_fingerprint,
            _labels_fingerprint(table.target),
            *(scan.checksum for scan in scans),
        )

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

        def name(index: int, labels: list[str] | None) -> str:
            return f"{index + 1}" + (f" ({labels[index]!r})" if labels else "")

        return (
            f"{self.table.origin}, row {name(row, self.table.rows)}, "
            f"column {name(column, self.table.columns)}, counting from 1"
        )


class TextShard:
    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus
        checksum = 0
        for path in corpus.paths:
            with path.open("rb") as file:
                while data := file.read(1 << 20):
                    checksum = zlib.crc32(data, checksum)
        self.fingerprint = hashing.derive(checksum, corpus.encoding)


Dataset = Shard | TextShard


def as_dataset(content: Table | Corpus) -> Dataset:
    return Shard(content) if isinstance(content, Table) else TextShard(content)


def _source(table: Table) -> BlockSource:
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


def _scan(block: Block, start: int) -> _Scan:
    is_sparse = sp.issparse(block)
    values = block.data[:, None] if is_sparse else block
    checksum, magnitude, is_integer = 0, 0.0, True
    if is_sparse:
        checksum = zlib.crc32(block.indices.tobytes(), zlib.crc32(block.indptr.tobytes()))
    for rows in tiles(values) if values.size else ():
        tile = np.ascontiguousarray(values[rows])
        low, high = float(tile.min()), float(tile.max())
        if not np.isfinite([low, high]).all():
            row, column = map(int, np.argwhere(~np.isfinite(tile))[0])
            value, row = float(tile[row, column]), row + rows.start
            if is_sparse:
                column = int(block.indices[row])
                row = int(np.searchsorted(block.indptr, row, "right")) - 1
            return _Scan(0, is_sparse, False, 0, 0, (start + row, column, value))
        magnitude = max(magnitude, high, -low)
        checksum = zlib.crc32(tile.data, checksum)
        if tile.dtype.kind == "f" and is_integer:
            is_integer = magnitude <= 2**53 and bool(np.all(tile == np.rint(tile)))
    return _Scan(values.size, is_sparse, is_integer, magnitude, checksum, None)


def _labels_fingerprint(labels: list[str] | None) -> int:
    if labels is None:
        return 0
    return hashing.digest("\0".join(labels).encode(errors="surrogatepass")) or 1
