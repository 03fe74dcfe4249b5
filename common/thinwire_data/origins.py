"""Where a standing server's dataset comes from, and how to tell that it has changed there."""

import dataclasses
import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from thinwire_data.labels.names import counted, listed_briefly
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.cells import tenx_folder
from thinwire_data.readers.gathering.locate import NoFilesError, find_sources
from thinwire_data.readers.load import read
from thinwire_data.readers.options import ReadOptions
from thinwire_data.sources import dask_arrays
from thinwire_data.table import Corpus, Table

_PLINK_SUFFIXES = (".bed", ".bim", ".fam")
# Enough to tell text from a binary or compressed file, by the absence of NUL.
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Origin:
    location: str
    options: ReadOptions
    numeric_only: bool = False
    scheduler: str | None = None  # of the site's Dask cluster
    reloads: bool = True

    def read(self) -> Table | Corpus:
        if self.scheduler:
            content: Table | Corpus = dask_arrays.read(self.location, self.options, self.scheduler)
        else:
            content = read(self.location, self.options, unprepared=True)
        if isinstance(content, Table) and content.text and self.numeric_only:
            names = [column.name for column in content.text]
            said = f"left out {counted(len(names), 'column')} of text: {listed_briefly(names)}"
            notes = [*content.notes, f"{content.origin}: {said}"]
            return dataclasses.replace(content, text=[], notes=notes)
        return content

    def version(self) -> Hashable | None:
        """Changes whenever the data may have. None if the data is not there."""
        if self.scheduler and self._is_published:
            return dask_arrays.published_token(self.location, self.scheduler)
        return tuple(self._sources()) or None

    def is_pipe(self) -> bool:
        return any(
            source.path is None or (source.stamp is None and source.path.exists())
            for source in self._sources()
        )

    def line_endings(self) -> dict[Path, bool]:
        """For each file of plain text, whether its last line is ended."""
        endings = {}
        for path in (source.path for source in self._sources() if source.path and source.size):
            with path.open("rb") as file:
                if b"\0" not in file.read(_HEAD_BYTES):
                    file.seek(-1, os.SEEK_END)
                    endings[path] = file.read(1) in b"\r\n"
        return endings

    @property
    def _is_published(self) -> bool:
        return bool(self.scheduler) and self.location.startswith(dask_arrays.PUBLISHED)

    def _sources(self) -> list[Source]:
        try:
            named = [] if self._is_published else find_sources(self.location, self.options, [])
        except NoFilesError:
            return []
        return named + [Source.of(path) for source in named for path in _read_beside(source)]


def _read_beside(source: Source) -> list[Path]:
    if source.path and source.path.suffix in _PLINK_SUFFIXES:
        return [source.path.with_suffix(suffix) for suffix in _PLINK_SUFFIXES]
    return tenx_folder.companions(source)
