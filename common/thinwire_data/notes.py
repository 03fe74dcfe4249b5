"""Text for the user that may quote a site's data, and the form in which it leaves the site."""

from collections.abc import Sequence
from typing import Self

from thinwire_common.mentions import Wording, marked, to_wire

# A folder of many files may have a note for each, and every run carries them.
_MOST_NOTES = 12
_LONGEST_NOTE = 1000


class Quoting(Wording):
    """A note or a fault that quotes cells or row labels, with a second form that does not."""

    discreet: str

    def __new__(cls, text: str, discreet: str = "") -> Self:
        self = super().__new__(cls, text)
        self.discreet = Wording(discreet)
        return self


def discreet(text: str) -> str:
    """The form that may leave the site. It still names files, lines and columns."""
    return text.discreet if isinstance(text, Quoting) else text


def about(origin: str, text: str) -> Quoting:
    return Quoting(f"{origin}: {marked(text)}", f"{origin}: {marked(discreet(text))}")


def followed_by(text: str, more: str) -> Quoting:
    return Quoting(marked(text) + more, marked(discreet(text)) + more)


def outgoing(notes: Sequence[str], origin: str) -> tuple[list[str], list[int]]:
    """Without quoted data, and without the shard's name, since the server's will stand there."""
    texts = list(
        dict.fromkeys(marked(discreet(note)).removeprefix(f"{origin}: ") for note in notes)
    )
    if len(texts) > _MOST_NOTES:
        texts[_MOST_NOTES:] = [f"{len(texts) - _MOST_NOTES:,} more notes are in the site's log"]
    cut = (marked(text, 0, _LONGEST_NOTE) for text in texts)
    return to_wire(text.encode(errors="backslashreplace").decode() for text in cut)
