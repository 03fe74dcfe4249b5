"""The conditions that a site checks after every step, before the reply may leave."""

import gzip
import itertools
import os

import numpy as np

from thinwire_common.errors import InputError, RefusedError
from thinwire_data.shard import Dataset, Shard, TextShard
from thinwire_server.session import Session, Site


class Policy:
    def __init__(self, site: Site) -> None:
        self._least = site.min_rows
        self._small = {
            name for name, dataset in site.datasets.items() if _has_fewer(dataset, self._least)
        }
        # A matrix that stays on disk is watched by its reader.
        self._stamps = {
            name: _stamps(dataset)
            for name, dataset in site.datasets.items()
            if isinstance(dataset, TextShard)
        }

    def offers(self, name: str) -> bool:
        return name not in self._small

    def check(self, session: Session) -> None:
        name = session.dataset_name
        if not self.offers(name) or self._too_few_placed(session):
            raise RefusedError(
                f"this site answers only about {self._least:,} rows or more, and the run would "
                f"use fewer of {name!r}"
            )
        dataset = session.site.datasets.get(name)
        if isinstance(dataset, TextShard) and _stamps(dataset) != self._stamps[name]:
            raise InputError(
                f"{dataset.corpus.origin} has changed on disk since it was opened; "
                "restart the server to use it"
            )

    def _too_few_placed(self, session: Session) -> bool:
        """Matching by intersection leaves rows out."""
        positions = session.row_positions
        return positions is not None and int(np.count_nonzero(positions >= 0)) < self._least


def _has_fewer(dataset: Dataset, least: int) -> bool:
    """The rows of a text are its lines that are not blank."""
    if isinstance(dataset, Shard):
        return dataset.shape[0] < least
    for path in dataset.corpus.paths if least else ():
        with path.open("rb") as file:
            opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
        with opener(path, "rt", encoding=dataset.corpus.encoding, errors="replace") as lines:
            least -= sum(1 for _ in itertools.islice(filter(str.strip, lines), least))
    return least > 0


def _stamps(dataset: TextShard) -> list[tuple[int, int, int]]:
    try:
        statuses = [os.stat(path) for path in dataset.corpus.paths]
    except OSError:
        return []
    return [(status.st_ino, status.st_size, status.st_mtime_ns) for status in statuses]
