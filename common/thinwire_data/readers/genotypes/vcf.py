"""The genotypes of a VCF or BCF file, through cyvcf2."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.extras import require
from thinwire_data.genotypes import packing
from thinwire_data.labels.names import counted
from thinwire_data.readers.base.frame import Opening
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.genotypes.cohort import CohortFile, Variant, check_options, cohort_table
from thinwire_data.table import Table

# For no copy, one, two, and no call.
_CODES = np.array(
    [packing.NO_COPY, packing.ONE_COPY, packing.TWO_COPIES, packing.NO_CALL], np.uint8
)
_PIECE_VARIANTS = 256
_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def read_table(opening: Opening) -> Table:
    check_options(opening)
    return cohort_table(opening, [_read(source, opening.notes) for source in opening.sources])


def _read(source: Source, notes: list[str]) -> CohortFile:
    cyvcf2 = require("cyvcf2", "vcf")
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    _check_ending(source)
    try:
        reader = cyvcf2.VCF(str(source.path))
    except Exception as error:  # cyvcf2 raises nothing narrower
        raise InputError(
            f"{source.name} is cut short or damaged in its header. A VCF is plain, gzip or bgzip, "
            "begins with ##fileformat, and names each sample once on a #CHROM line"
        ) from error
    try:
        people = [("", name) for name in reader.samples]
        if not people:
            raise InputError(f"{source.name} has no samples, and so no genotypes")
        variants, pieces, rows, failed = list[Variant](), list[Array](), list[Array](), 0
        for record in _records(reader, source):
            alternatives = ",".join(record.ALT) or "."
            variants.append(
                Variant(record.CHROM, str(record.POS), record.ID or ".", record.REF, alternatives)
            )
            failed += record.FILTER is not None
            rows.append(_codes(record, source))
            if len(rows) == _PIECE_VARIANTS:
                pieces.append(packing.as_bed(np.array(rows)))
                rows.clear()
    finally:
        reader.close()
    pieces.append(packing.as_bed(np.array(rows, np.uint8).reshape(-1, len(people))))
    source.check_unchanged()
    if failed:
        notes.append(f"{source.name}: kept {counted(failed, 'variant')} that failed a FILTER")
    return CohortFile(source.name, people, variants, lambda: pieces)


def _records(reader: Any, source: Source) -> Iterator[Any]:
    place = "its first variant"
    while True:
        try:
            record = next(reader, None)
        except Exception as error:
            raise InputError(f"{source.name} is cut short or damaged at {place}") from error
        if record is None:
            return
        place = f"the variant after {record.CHROM}:{record.POS}"
        yield record


def _codes(record: Any, source: Source) -> Array:
    def refusal(fault: str) -> InputError:
        return InputError(f"{source.name}, variant {record.CHROM}:{record.POS}: {fault}")

    if "GT" not in record.FORMAT:
        raise refusal("it has no GT field; the line is cut short, or holds only dosages")
    # A column for each copy of the chromosome, and one for the phase.
    alleles = record.genotype.array()[:, :-1]
    if alleles.shape[1] > 2:
        raise refusal("a call has more than two alleles, and only diploids are read")
    if alleles.max() > len(record.ALT):
        raise refusal("a call names an allele that the line does not list")
    first, second = alleles[:, 0], alleles[:, -1]
    second = np.where(second == -2, first, second)  # a haploid call counts twice, as in plink
    copies = np.where((first < 0) | (second < 0), 3, (first > 0).astype(np.uint8) + (second > 0))
    return _CODES.take(copies)


def _check_ending(source: Source) -> None:
    """htslib takes a file that stops at the end of a block, or within a call, for a whole one."""
    with source.open() as opened:
        is_compressed, file = opened.is_compressed, opened.raw
        start = file.read(16)
        file.seek(max(source.size - len(_BGZF_END), 0), os.SEEK_SET)
        end = file.read()
    if start.startswith(_BGZF_START) and start[12:14] == b"BC" and end != _BGZF_END:
        raise InputError(f"{source.name} is cut short: it lacks the block that ends a bgzip file")
    if not is_compressed and not start.startswith(b"BCF") and not end.endswith(b"\n"):
        raise InputError(f"{source.name} is cut short: its last line has no end")
