"""The table of file formats. It imports no reader, since the command line needs it at start-up.

A reader is one entry in `FORMATS`, and one module that has the functions of `base.frame.Reader`.
"""

from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Format:
    name: str  # as --format takes it
    module: str  # within this package
    suffixes: tuple[str, ...]  # in lower case; they also tell which files of a folder are data
    _: KW_ONLY
    marks: tuple[bytes, ...] = ()  # what a file begins with, once it is decompressed
    text_marks: tuple[str, ...] = ()  # the same in lower case, for text in any encoding
    # The formats that its files pass for, as a workbook does for any zip archive. Its module is
    # asked whether it recognises each such file, or with `joins_files` the shard that has one.
    refines: tuple[str, ...] = ()
    from_pipe: bool = False  # it is read in one pass
    in_blocks: bool = False  # it knows its rows and can be read repeatedly, so may stay on disk
    has_members: bool = False  # FILE:NAME names one of its arrays
    has_records: bool = False  # it can hold keys beside their counts
    has_totals: bool = False  # people edit it, and may have put a row of totals last
    joins_files: bool = False  # all the files of a shard are opened together, as one frame
    is_log: bool = False  # a column that a site lacks is zero there
    # Its module's `companions(source)` lists the files that are read along with one of its own.
    has_companions: bool = False
    reads_whole: bool = False  # it makes the table itself, from all the files of the shard
    has_nulls: bool = False  # even its columns of integers may have gaps
    is_scientific: bool = False  # see Table


# What a file is taken for when nothing says otherwise.
CSV = Format(
    "csv",
    "tables.csv.delimited",
    (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".psv"),
    from_pipe=True,
    has_records=True,
    has_totals=True,
)

FORMATS = (
    CSV,
    Format(
        "parquet",
        "tables.parquet",
        (".parquet", ".pq", ".parq"),
        marks=(b"PAR1\x15",),
        in_blocks=True,
        has_records=True,
        has_nulls=True,
    ),
    Format(
        "excel",
        "tables.excel",
        (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        marks=(b"\xd0\xcf\x11\xe0",),
        refines=("npz",),
        has_members=True,
        has_records=True,
        has_totals=True,
    ),
    Format("npy", "arrays.npy", (".npy",), marks=(b"\x93NUMPY",), in_blocks=True),
    Format("npz", "arrays.npz", (".npz",), marks=(b"PK\x03\x04",), has_members=True),
    Format(
        "mtx",
        "arrays.matrix_market",
        (".mtx", ".mm"),
        text_marks=("%%matrixmarket",),
        from_pipe=True,
    ),
    Format(
        "libsvm",
        "arrays.libsvm",
        (".libsvm", ".svm", ".svmlight"),
        from_pipe=True,
        joins_files=True,
        is_log=True,
    ),
    Format(
        "hdf5",
        "arrays.hdf5",
        (".h5", ".hdf5", ".hdf", ".he5"),
        marks=(b"\x89HDF\r\n",),
        in_blocks=True,
        has_members=True,
    ),
    Format(
        "matlab",
        "arrays.matlab",
        (),
        marks=(b"MATLAB 7.3 MAT-file",),
        in_blocks=True,
        has_members=True,
    ),
    Format(
        "netcdf",
        "grids.netcdf",
        (".nc", ".nc4", ".cdf"),
        marks=(b"CDF\x01", b"CDF\x02", b"CDF\x05"),
        refines=("hdf5",),
        in_blocks=True,
        has_members=True,
        is_scientific=True,
    ),
    Format(
        "h5ad",
        "cells.h5ad",
        (".h5ad",),
        refines=("hdf5",),
        in_blocks=True,
        has_members=True,
        is_scientific=True,
    ),
    Format(
        "10x-h5", "cells.tenx_hdf5", (), refines=("hdf5",), has_members=True, is_scientific=True
    ),
    Format(
        "10x-mtx",
        "cells.tenx_folder",
        (),
        refines=("mtx",),
        has_companions=True,
        is_scientific=True,
    ),
    Format(
        "plink", "genotypes.plink", (".bed", ".bim", ".fam"), marks=(b"\x6c\x1b",), reads_whole=True
    ),
    Format(
        "vcf",
        "genotypes.vcf",
        (".vcf", ".vcf.bgz", ".bcf"),
        marks=(b"BCF\x02",),
        text_marks=("##fileformat=vcf",),
        reads_whole=True,
    ),
)
BY_NAME = {entry.name: entry for entry in FORMATS}

# "counts" is any table, read as keys and their counts; "text" is a corpus, and no table at all.
FORMAT_CHOICES = ("auto", *BY_NAME, "counts", "text")

# Files that no reader takes, by what they begin with, and what to tell their owner.
FOREIGN_MARKS = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as .npy or Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as .npy or Parquet",
    b"ARROW1\0": "an Arrow (Feather) file; save the data as Parquet",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
    b"MATLAB 5.0 MAT-file": "a MATLAB file of an older kind; save it with -v7.3",
    b"%PDF-": "a PDF document, not a table",
}
