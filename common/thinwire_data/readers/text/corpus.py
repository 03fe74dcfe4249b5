"""Plain text, which is found and checked here and read by the tasks that use it."""

import gzip

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text import detect_encoding
from thinwire_data.readers.gathering.locate import find_sources
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Corpus


def open_corpus(location: str, options: ReadOptions) -> Corpus:
    sources = find_sources(location, options, notes=[])
    encodings = {_encoding(source, options): source.name for source in sources}
    if "utf-8-sig" in encodings:
        encodings.pop("utf-8", None)  # the codec that skips a mark does not need one
    if len(encodings) > 1:
        found = " and ".join(f"{name} is {encoding}" for encoding, name in encodings.items())
        raise InputError(f"{location}: the files of a corpus need one encoding, but {found}")
    return Corpus([source.path for source in sources if source.path], location, *encodings)


def _encoding(source: Source, options: ReadOptions) -> str:
    if source.stamp is None or source.member is not None:
        raise InputError(
            f"{source.name}: {opt.format('text')} needs files, which it reads several times"
        )
    with source.open() as opened:
        if opened.is_compressed and not isinstance(opened.content, gzip.GzipFile):
            raise InputError(f"{source.name}: {opt.format('text')} reads plain or gzip files")
        head = opened.content.read(4096)
    encoding = detect_encoding(head, options.encoding)
    if "\0" in head.decode(encoding, "replace"):
        raise InputError(f"{source.name} is not plain text")
    return encoding
