"""The conditions that a site checks after every step, before the reply may leave."""

import gzip
import itertools
import weakref

import numpy as np

from thinwire_common.errors import RefusedError
from thinwire_data.shard import Dataset, Shard, TextShard
from thinwire_server.session import Session, Site


class Policy:
    def __init__(self, site: Site) -> None:
        self._least = site.min_rows
        self._is_small: weakref.WeakKeyDictionary[Dataset, bool] = weakref.WeakKeyDictionary()

    def offers(self, dataset: Dataset) -> bool:
        if dataset not in self._is_small:
            self._is_small[dataset] = _has_fewer(dataset, self._least)
        return not self._is_small[dataset]

    def check(self, session: Session) -> None:
        if (name := session.dataset_name) not in session.site.datasets:
            return
        # A matrix that stays on disk is watched by its reader.
        if isinstance(session.dataset, TextShard):
            session.dataset.check_unchanged()
        if not self.offers(session.dataset) or self._too_few_placed(session):
            raise RefusedError(
                f"this site answers only about {self._least:,} rows or more, and the run would "
                f"use fewer of {name!r}"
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
