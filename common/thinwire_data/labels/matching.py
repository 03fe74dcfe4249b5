"""From the labels that each site has to those of the whole matrix, and each site's place in it.

Text keeps the order in which it first appears. Row labels reach the coordinator only as hashes,
which are in ascending order.
"""

import functools
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from thinwire_common.arrays import Array


def most_repeated(labels: Iterable[str]) -> str | None:
    """The label that occurs most often, or None if all are distinct."""
    return next((label for label, count in Counter(labels).most_common(1) if count > 1), None)


def joined(sites: Collection[Sequence[str]], intersect: bool) -> list[str]:
    """The labels that any site has, or with `intersect` those that all have."""
    union = dict.fromkeys(label for own in sites for label in own)
    if not intersect:
        return list(union)
    common = set(union).intersection(*sites)
    return [label for label in union if label in common]


def joined_hashes(sites: Iterable[Array], intersect: bool) -> Array:
    return functools.reduce(np.intersect1d if intersect else np.union1d, sites)


def in_log_order(labels: Sequence[str]) -> list[str]:
    """A log gives its columns no order. They go by number if all are numbers, or else as text."""
    are_numbers = all(label.isascii() and label.isdigit() for label in labels)
    return sorted(labels, key=lambda label: (len(label) if are_numbers else 0, label))


def positions_in(whole: Sequence[str], sites: Iterable[Sequence[str]]) -> list[Array]:
    """For each site, where its labels stand in `whole`; -1 for one that is not there."""
    index = {label: position for position, label in enumerate(whole)}
    return [np.array([index.get(label, -1) for label in own], np.int64) for own in sites]


def positions_in_hashes(whole: Array, sites: Iterable[Array]) -> list[Array]:
    return [np.where(np.isin(own, whole), np.searchsorted(whole, own), -1) for own in sites]
