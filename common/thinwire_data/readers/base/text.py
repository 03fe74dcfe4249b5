"""Any text file as chunks of whole lines, in UTF-8 with plain line ends."""

import codecs
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.source import Source

CHUNK_BYTES = 4 << 20

# The marks of UTF-32 come first, since one of them starts like one of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Chunk:
    data: bytes  # ends with a line feed
    line: int  # the number of its first line, from 1
    done: int  # bytes of the file that have been read

    def after(self, lines: int) -> "Chunk":
        """This chunk without its first lines."""
        pieces = self.data.split(b"\n", lines)
        return replace(self, data=pieces[-1], line=self.line + len(pieces) - 1)


def detect_encoding(head: bytes, stated: str | None) -> str:
    """A file's own mark outranks the option, which may be meant for another site's file."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    name = codecs.lookup(stated or "utf-8").name
    wide_is_plausible = max(even, odd) > max(min(len(head), 400) // 4, 4 * min(even, odd))
    if wide_is_plausible and not name.startswith("utf-32"):
        return "utf-16-le" if odd > even else "utf-16-be"
    return name


def decode_start(head: bytes, stated: str | None) -> str:
    return head.decode(detect_encoding(head, stated), "replace")


def not_utf8(place: str, text: str) -> InputError:
    """The error for `text`, which was decoded with surrogate escapes and holds some."""
    data = text.encode("utf-8", "surrogateescape")[:60]
    return InputError(
        f"{place}: the text is not UTF-8, and a file does not say which code page it uses; name "
        f"it with {opt.encoding} (cp1252 would read {data.decode('cp1252', 'replace')!r})"
    )


def is_utf8(text: str) -> bool:
    return text.isascii() or not any("\udc80" <= letter <= "\udcff" for letter in text)


class TextFile:
    """Bytes that claim to be UTF-8 pass unchecked: they matter only in the cells that are used."""

    def __init__(self, source: Source, encoding: str | None, notes: list[str]) -> None:
        self.source = source
        self.encoding = encoding  # what the file turned out to be, once reading has begun
        self._notes = notes
        self._done = 0

    def chunks(self, size: int = CHUNK_BYTES) -> Iterator[Chunk]:
        pieces = self._pieces(size)
        head = next(pieces, b"")
        self.encoding = encoding = detect_encoding(head, self.encoding)
        if encoding == "utf-8-sig":
            head = head.removeprefix(codecs.BOM_UTF8)
        pieces = itertools.chain([head], pieces)
        if encoding.startswith("utf-8"):
            yield from self._whole_lines(pieces)
        elif _is_code_page(encoding):
            yield from self._from_code_page(self._whole_lines(pieces), encoding)
        else:
            yield from self._whole_lines(self._transcoded(pieces, encoding))
        self.source.check_unchanged()

    def _pieces(self, size: int) -> Iterator[bytes]:
        with self.source.open() as opened:
            while piece := opened.content.read(size):
                self._done = opened.raw.tell() if self.source.stamp else 0
                yield piece

    def _whole_lines(self, pieces: Iterable[bytes]) -> Iterator[Chunk]:
        line = 1
        held: list[bytes | memoryview] = []
        for piece in pieces:
            # A carriage return at the very end may be the first half of a Windows line end.
            cut = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if not cut:
                held.append(piece)
                continue
            data = _plain_line_ends(b"".join([*held, memoryview(piece)[:cut]]))
            held = [piece[cut:]]
            yield Chunk(data, line, self._done)
            line += count_lines(data)
        if rest := b"".join(held):
            yield Chunk(_plain_line_ends(rest + b"\n"), line, self._done)

    def _transcoded(self, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        line = 1
        try:
            for piece in pieces:
                text = decoder.decode(piece)
                yield text.removeprefix("\ufeff").encode()
                line += text.count("\n")
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise self._undecodable(error, encoding, line) from error

    def _from_code_page(self, chunks: Iterable[Chunk], encoding: str) -> Iterator[Chunk]:
        really_utf8 = None
        for chunk in chunks:
            if really_utf8 is None and not chunk.data.isascii():
                # Text in a code page is all but never valid UTF-8 by chance. Garbled labels would
                # silently fail to match those of the site that the option was meant for.
                really_utf8 = is_utf8(chunk.data.decode("utf-8", "surrogateescape"))
                if really_utf8:
                    self._notes.append(f"{self.source.name}: read as UTF-8, not as {encoding}")
            try:
                yield (
                    chunk
                    if really_utf8
                    else replace(chunk, data=chunk.data.decode(encoding).encode())
                )
            except UnicodeError as error:
                raise self._undecodable(error, encoding, chunk.line) from error

    def _undecodable(self, error: UnicodeError, encoding: str, line: int) -> InputError:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(error.encoding, "ignore").count("\n")
        return InputError(
            f"{self.source.name}, line {line}: the text is not valid {encoding}; the file is cut "
            f"short, or needs another {opt.encoding}"
        )


def count_lines(data: bytes) -> int:
    # Several times quicker than bytes.count, and it lets other threads run.
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def skip_lines(chunks: Iterable[Chunk], first_line: int) -> Iterator[Chunk]:
    """The text from `first_line` on."""
    for chunk in chunks:
        rest = chunk.after(first_line - chunk.line) if chunk.line < first_line else chunk
        if rest.data:
            yield rest


def skip_footer(chunks: Iterable[Chunk], lines: int) -> Iterator[Chunk]:
    """The text without its last lines. Blank ones do not count."""
    held = None
    for chunk in chunks:
        whole = chunk if held is None else Chunk(held.data + chunk.data, held.line, chunk.done)
        cut, left = len(whole.data), lines
        while cut and left:
            start = whole.data.rfind(b"\n", 0, cut - 1) + 1
            left -= bool(whole.data[start:cut].strip(b" \t\n,;|"))
            cut = start
        body = whole.data[:cut]
        held = Chunk(whole.data[cut:], whole.line + count_lines(body), whole.done)
        if body:
            yield replace(whole, data=body)


def _plain_line_ends(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    codes = np.frombuffer(data, np.uint8)
    returns = np.flatnonzero(codes == ord("\r"))
    if data.endswith(b"\n") and (codes[returns + 1] == ord("\n")).all():
        return data.replace(b"\r", b"")  # ten times quicker than the general case
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _is_code_page(encoding: str) -> bool:
    """Whether each character is one byte, and ASCII keeps its place."""
    text = bytes(range(256)).decode(encoding, "replace")
    return len(text) == 256 and text[:128] == bytes(range(128)).decode()
