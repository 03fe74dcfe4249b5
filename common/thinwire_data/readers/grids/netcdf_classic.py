"""Checks that a NetCDF-3 file is as long as its header says.

The NetCDF library reads zeros past the end of such a file, and can abort on a damaged header.
"""

import math
from typing import BinaryIO

from thinwire_common.errors import InputError

# By the number of a type, from 1.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def check_length(file: BinaryIO, size: int, origin: str) -> None:
    try:
        needed = _Header(file, size).end_of_data()
    except (EOFError, LookupError) as error:
        raise InputError(f"{origin} is cut short or damaged in its NetCDF header") from error
    if size < needed:
        raise InputError(f"{origin} is cut short: {size:,} bytes, not {needed:,}")


class _Header:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        version = self._number(4) & 0xFF
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def end_of_data(self) -> int:
        records = self._count()
        lengths = [self._dimension() for _ in self._list()]
        self._attributes()
        fixed, in_records = list[tuple[int, int]](), list[tuple[int, int]]()
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()
            start = self._number(self._offset_bytes)
            (in_records if shape[:1] == [0] else fixed).append((start, size))
        # A lone variable's records are not padded.
        stride = sum(size + -size % 4 * (len(in_records) > 1) for _, size in in_records)
        ends = [start + (records - 1) * stride + size for start, size in in_records if records]
        return max([0, *ends, *(start + size for start, size in fixed)])

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())

    def _list(self) -> range:
        self._number(4)
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, size: int) -> int:
        if len(data := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        if self._file.tell() + size > self._size:
            raise EOFError
        self._file.seek(size + -size % 4, 1)
