"""A site's notes, in the form in which they leave it."""

from collections.abc import Sequence

from thinwire_common.mentions import marked, to_wire
from thinwire_data.notes import discreet

# A folder of many files may have a note for each, and every run carries them.
_MOST_NOTES = 12
_LONGEST_NOTE = 1000


def outgoing(notes: Sequence[str], origin: str) -> tuple[list[str], list[int]]:
    """Without quoted data, and without the shard's name, since the server's will stand there."""
    texts = list(
        dict.fromkeys(marked(discreet(note)).removeprefix(f"{origin}: ") for note in notes)
    )
    if len(texts) > _MOST_NOTES:
        texts[_MOST_NOTES:] = [f"{len(texts) - _MOST_NOTES:,} more notes are in the site's log"]
    cut = (marked(text, 0, _LONGEST_NOTE) for text in texts)
    return to_wire(text.encode(errors="backslashreplace").decode() for text in cut)
