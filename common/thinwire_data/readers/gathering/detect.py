"""From a file to its format."""

import re
from pathlib import Path

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.frame import reader_of
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text import decode_start
from thinwire_data.readers.formats import BY_NAME, CSV, FOREIGN_MARKS, FORMATS, Format
from thinwire_data.readers.options import ReadOptions

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_DETECTING = ("auto", "counts")
_LIBSVM_LINE = re.compile(r"^ *[-+\d.,e]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+\d.eE]+(\s|$)", re.MULTILINE)


def detect_formats(sources: list[Source], options: ReadOptions) -> list[Format]:
    """The format of each file of a shard."""
    formats = [_format_of(source, options) for source in sources]
    if options.format in _DETECTING:
        if joined := _refined(sources, formats, joins_files=True):
            formats = [joined] * len(sources)
        pairs = zip(sources, formats, strict=True)
        formats = [_refined([one], [found], joins_files=False) or found for one, found in pairs]
    for source, found in zip(sources, formats, strict=True):
        if source.stamp is not None and source.member is not None and not found.has_members:
            raise InputError(f"{source.name}: a {found.name} file holds no named arrays")
    return formats


def by_suffix(path: Path) -> Format | None:
    name = path.name.lower()
    if name.endswith(PACKED_SUFFIXES):
        name = name.rpartition(".")[0]
    return next((entry for entry in FORMATS if name.endswith(entry.suffixes)), None)


def _format_of(source: Source, options: ReadOptions) -> Format:
    given = BY_NAME.get(options.format, CSV)
    if source.stamp is not None:
        return _by_content(source, options) if options.format in _DETECTING else given
    if options.format == "text" or not given.from_pipe:
        raise InputError(f"{source.name}: {opt.format(options.format)} needs a file, not a pipe")
    return given


def _by_content(source: Source, options: ReadOptions) -> Format:
    """Content decides before the name does, since exports are often misnamed."""
    with source.open() as opened:
        head = opened.content.read(4096)
    for entry in FORMATS:
        if head.startswith(entry.marks):
            return entry
    for mark, what in FOREIGN_MARKS.items():
        if head.startswith(mark):
            raise InputError(f"{source.name} is {what}")
    text = decode_start(head, options.encoding).lstrip()
    for entry in FORMATS:
        if text.lower().startswith(entry.text_marks):
            return entry
    named = by_suffix(source.path) if source.path else None
    # Many programs export plain text under a workbook's name.
    is_misnamed = named is BY_NAME["excel"] and "\n" in text and "\0" not in text
    if named is not None and named is not CSV and not is_misnamed:
        return named
    first = next((line for line in text.splitlines() if " " in line and line[0] != "#"), "")
    return BY_NAME["libsvm"] if options.format == "auto" and _LIBSVM_LINE.match(first) else CSV


def _refined(sources: list[Source], formats: list[Format], joins_files: bool) -> Format | None:
    if any(source.stamp is None for source in sources):
        return None  # a look at a pipe would use it up
    names = {found.name for found in formats}
    candidates = (e for e in FORMATS if e.joins_files == joins_files and names & set(e.refines))
    return next((entry for entry in candidates if reader_of(entry).recognises(sources)), None)
