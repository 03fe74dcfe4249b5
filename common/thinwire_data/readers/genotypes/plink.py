"""PLINK's .bed, with its .bim and .fam.

The .bed holds the calls at two bits already, so they are only regrouped, and never unpacked.
"""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.frame import Opening
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.genotypes.cohort import CohortFile, Variant, check_options, cohort_table
from thinwire_data.table import Table

_MARK = b"\x6c\x1b"
_BY_VARIANT = b"\x01"
# Small enough to be regrouped in the cache. A piece is whole groups of four variants.
_PIECE_BYTES = 1 << 19


def read_table(opening: Opening) -> Table:
    check_options(opening)
    beds = dict.fromkeys(_bed_of(source) for source in opening.sources)
    return cohort_table(opening, [_open(bed) for bed in beds])


def _bed_of(source: Source) -> Path:
    path = Path(source.name)
    return path.with_suffix(".bed") if path.suffix in (".bim", ".fam") else path


def _open(path: Path) -> CohortFile:
    bed = Source.of(path)
    with bed.open() as opened:
        head, is_compressed = opened.content.read(3), opened.is_compressed
    if is_compressed:
        raise InputError(f"{path} is compressed; unpack it beside its .bim and .fam")
    if head[:2] != _MARK:
        raise InputError(
            f"{path} does not begin as a PLINK .bed does: it is damaged, or a table of text (then "
            f"pass {opt.format('csv')})"
        )
    if head[2:] != _BY_VARIANT:
        raise InputError(f"{path} is not a .bed with a row a variant; run plink2 --make-bed on it")
    people = [(cells[0], cells[1]) for cells in _lines(path, ".fam")]
    variants = [_variant(path, *pair) for pair in enumerate(_lines(path, ".bim"), 1)]
    width = -(-len(people) // 4)
    if bed.size != (needed := 3 + width * len(variants)):
        raise InputError(
            f"{path} has {bed.size:,} bytes, but the {len(people):,} people of its .fam and the "
            f"{len(variants):,} variants of its .bim need {needed:,}; one of the three is cut "
            "short, or they do not belong together"
        )
    return CohortFile(bed.name, people, variants, functools.partial(_calls, bed, len(people)))


def _variant(bed: Path, line: int, cells: list[str]) -> Variant:
    chromosome, id_, _, position, counted, other = cells
    if not position.removeprefix("-").isdecimal():
        raise InputError(
            f"{bed.with_suffix('.bim')}, line {line:,}: the position {position!r} is not a whole "
            "number"
        )
    return Variant(chromosome, str(max(int(position), 0)), id_, other, counted)


def _lines(bed: Path, suffix: str) -> Iterator[list[str]]:
    path = bed.with_suffix(suffix)
    if not path.exists():
        raise InputError(f"{bed} needs {path} beside it, and there is no such file")
    with Source.of(path).open() as opened:
        for number, line in enumerate(opened.content, 1):
            cells = line.decode("utf-8-sig" if number == 1 else "utf-8", "backslashreplace").split()
            if cells and len(cells) != 6:
                raise InputError(
                    f"{path}, line {number:,}: it has {len(cells)} fields, and a {suffix} has 6"
                )
            if cells:
                yield cells


def _calls(bed: Source, people: int) -> Iterator[Array]:
    width = -(-people // 4)
    with bed.open() as opened:
        opened.content.read(3)
        while data := opened.content.read(max(_PIECE_BYTES // max(4 * width, 1), 1) * 4 * width):
            bed.check_unchanged()
            yield np.frombuffer(data, np.uint8).reshape(-1, width)
    bed.check_unchanged()
