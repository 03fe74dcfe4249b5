"""Whether rows that have no labels can be paired across sites by their positions."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics.hashing import labels_fingerprint
from thinwire_data.labels.spelling import as_label


@dataclass(frozen=True)
class HintDigest:
    """All that travels of a column that seems to identify the rows."""

    name: str
    in_order: int
    in_any_order: int
    is_binding: bool

    @classmethod
    def of(cls, name: str, values: Iterable[object], is_binding: bool) -> "HintDigest":
        labels = list(map(as_label, values))
        return cls(name, labels_fingerprint(labels), labels_fingerprint(sorted(labels)), is_binding)


def dropped_digest(rows: list[int]) -> int:
    return labels_fingerprint(list(map(str, rows))) if rows else 0


def check_dropped_rows(digests: dict[str, int]) -> None:
    """`digests` are under the names that messages give the sites, as are the hints below."""
    if len(set(digests.values())) > 1:
        first = next(site for site, digest in digests.items() if digest)
        other = next(site for site, digest in digests.items() if digest != digests[first])
        raise InputError(
            f"{first} left out rows with missing values that {other} did not, or the other way "
            f"round, so rows cannot be paired by position; label them with {opt.row_id}"
        )


def check_hints(hints: dict[str, list[HintDigest]], note: Callable[[str], None]) -> None:
    for (site, own), (other, theirs) in itertools.combinations(hints.items(), 2):
        for one, two in itertools.product(own, theirs):
            if one.in_order == two.in_order:
                continue
            where = f"{one.name!r} at {site} and {two.name!r} at {other}"
            advice = f"pass {opt.row_id} to match rows by label"
            if one.in_any_order == two.in_any_order:
                raise InputError(
                    f"{where} list the same values in different orders, so rows cannot be paired "
                    f"by position; {advice}, or sort the files alike"
                )
            if one.name.casefold() != two.name.casefold():
                continue
            if one.is_binding and two.is_binding:
                raise InputError(
                    f"{where} differ, so rows cannot be paired by position; {advice}, or "
                    f"{opt.drop} the column if the rows are in one order"
                )
            note(f"rows are paired by position, although {where} differ; {advice}")
