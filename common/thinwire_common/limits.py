"""Sizes past which a message is refused before anything is allocated for it."""

import contextlib
from collections.abc import Iterator

from thinwire_common.errors import LimitError
from thinwire_common.mentions import Wording, opt

MESSAGE_BYTES = 1 << 30
MATRIX_ENTRIES = 1 << 28
INTEGER_BYTES = 48
DECOMPRESSED_BYTES = 1 << 30
SKETCH_SIZE = 1 << 24
GRAM_COLUMNS = 4096
DIMENSION = (1 << 32) - 1
NAME_LENGTH = 256
CATEGORIES = 1000
CLASSES = 4096
CONCURRENT_RUNS = 32
QUEUED_RUNS = 1000

BUDGET_TOO_SMALL = Wording(
    f"the byte budget ({opt.max_bytes}) is too small; a run without it shows the need"
)


def most_directions(rows: int) -> int:
    """The longest summary of so many rows that does not count as raw data. One that leaves out
    fewer than a fifth of their directions gives each row away almost whole."""
    return 4 * rows // 5


def check(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise LimitError(f"{what} is {size:,}, and the limit is {limit:,}")


@contextlib.contextmanager
def memory_for(what: str) -> Iterator[None]:
    """A size within the limits may still be more than this machine has."""
    try:
        yield
    except MemoryError as error:
        raise LimitError(f"there is not enough memory for {what}") from error


def check_shape(rows: int, columns: int) -> None:
    """An empty side counts as one, so that the other side is bounded too."""
    entries = max(rows, 1) * max(columns, 1)
    check(f"the number of entries in a {rows:,} x {columns:,} matrix", entries, MATRIX_ENTRIES)
