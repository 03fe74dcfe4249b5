"""How the names of columns are compared, found, and quoted in messages.

A name's key is the form in which it is compared: without case, and with single spaces.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from thinwire_data.labels.spelling import trim

_MOST_LISTED = 8
# A line that was split at the wrong delimiter is one very long name.
_LONGEST_BRIEF_NAME = 40


def name_key(name: str) -> str:
    return " ".join(trim(name).casefold().split())


def column_keys(names: dict[int, list[str]], is_log: bool) -> dict[int, list[str]]:
    """Between sites, or between a model and new data. A log's columns are data, and match exactly.

    Headers match whatever their case, unless case is all that tells two of a site's apart.
    """
    if is_log:
        return names
    keys = {index: list(map(name_key, own)) for index, own in names.items()}
    clashes = {key for own in keys.values() for key, count in Counter(own).items() if count > 1}
    return {
        index: [name if key in clashes else key for name, key in zip(own, keys[index], strict=True)]
        for index, own in names.items()
    }


def listed(labels: Iterable[str]) -> str:
    quoted = [repr(label) for label in labels]
    more = len(quoted) - _MOST_LISTED
    return ", ".join(quoted[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def listed_briefly(names: Iterable[str]) -> str:
    return listed(name[:_LONGEST_BRIEF_NAME] for name in names)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def index_of(name: str, names: Sequence[str]) -> int | None:
    """Case counts only where it tells two columns apart."""
    if name in names:
        return names.index(name)
    key = name_key(name)
    return next((index for index, own in enumerate(names) if name_key(own) == key), None)
