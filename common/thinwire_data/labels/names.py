"""How the names of columns are compared, and quoted in messages."""

import unicodedata
from collections import Counter
from collections.abc import Iterable


def header_keys(labels: dict[int, list[str]]) -> dict[int, list[str]]:
    """Headers match whatever their case, unless case is all that tells two of a site's apart."""
    folded = {
        index: [" ".join(unicodedata.normalize("NFC", label).casefold().split()) for label in own]
        for index, own in labels.items()
    }
    clashes = {key for own in folded.values() for key, count in Counter(own).items() if count > 1}
    return {
        index: [
            label if key in clashes else key for label, key in zip(own, folded[index], strict=True)
        ]
        for index, own in labels.items()
    }


def listed(labels: Iterable[str]) -> str:
    quoted = [repr(label) for label in labels]
    return ", ".join(quoted[:8]) + (f" and {len(quoted) - 8:,} more" if len(quoted) > 8 else "")
