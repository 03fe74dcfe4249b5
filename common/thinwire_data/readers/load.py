"""Read a file, a folder or a glob as one shard."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from thinwire_common.errors import InputError, LimitError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.frame import Batch, check_fits
from thinwire_data.readers.base.text_columns import HoldsTextError, set_aside, text_refusal
from thinwire_data.readers.gathering.part import Part
from thinwire_data.readers.gathering.parts import ShardFiles
from thinwire_data.readers.gathering.stacking import LabelStack, RowStack
from thinwire_data.readers.options import ReadOptions
from thinwire_data.readers.text.corpus import open_corpus
from thinwire_data.sources.disk import FileBlocks, block_rows, stays_on_disk
from thinwire_data.suspicions import near_notes, with_suspicions
from thinwire_data.table import Corpus, Table, TextColumn

Progress = Callable[[int, int], None]
_DEFAULTS = ReadOptions()


def read(
    location: str,
    options: ReadOptions = _DEFAULTS,
    progress: Progress | None = None,
    *,
    unprepared: bool = False,
) -> Table | Corpus:
    """Read what `location` names. `progress` is told the bytes done and the total.

    An `unprepared` table keeps its gaps and its text columns, for each run to prepare or refuse.
    """
    if options.format == "text":
        return open_corpus(location, options)
    return read_table(location, options, progress, unprepared=unprepared)


def read_table(
    location: str,
    options: ReadOptions = _DEFAULTS,
    progress: Progress | None = None,
    *,
    unprepared: bool = False,
) -> Table:
    """Like `read`, for callers that need a matrix."""
    if options.format == "text":
        raise InputError(f"{location}: this needs a table of numbers, not {opt.format('text')}")
    files = ShardFiles(location, options, unprepared)
    if (whole := files.whole_table()) is not None:
        return whole
    try:
        return _Loader(files, progress, []).load()
    except HoldsTextError:
        # Text may begin anywhere, so the files are searched for all of it and then read again.
        if files.is_log or any(source.stamp is None for source in files.sources):
            raise
        if not (text := ShardFiles(location, options).find_text()):
            raise
    if not unprepared:
        raise InputError(text_refusal(text))
    return _Loader(ShardFiles(location, options, unprepared), progress, text).load()


class _Loader:
    def __init__(
        self, files: ShardFiles, progress: Progress | None, text: list[TextColumn]
    ) -> None:
        self._text = text
        self._files, self._memory = files, files.options.memory
        self._progress = progress or (lambda done, total: None)
        self._done, self._total = 0, sum(source.size for source in files.sources)
        self._labels = LabelStack()

    def load(self) -> Table:
        self._progress(0, self._total)
        if self._files.is_log:
            table = self._log()
        elif self._files.reads_in_blocks and self._memory is not None:
            parts = list(self._parts())
            on_disk = stays_on_disk(parts, self._memory)
            table = self._on_disk(parts, self._memory) if on_disk else self._in_memory(parts)
        else:
            table = self._in_memory(self._parts())
        self._progress(self._total, self._total)
        return table

    def _parts(self) -> Iterator[Part]:
        for part in self._files.parts():
            yield replace(part, choice=set_aside(part.choice, self._text)) if self._text else part

    def _batches(self, part: Part, rows: int | None = None) -> Iterator[Batch]:
        for batch in part.batches(rows, self._files.findings):
            self._progress(min(self._done + batch.done, self._total), self._total)
            yield batch
        self._done += sum(source.size for source in part.sources)

    def _log(self) -> Table:
        from thinwire_data.readers.text.logs import add_up

        files = self._files
        batches = (
            batch
            for part in files.parts()
            for batch in self._batches(part, block_rows([part], self._memory or 1 << 62))
        )
        return add_up(batches, files.options, files.origin, files.notes)

    def _in_memory(self, parts: Iterable[Part]) -> Table:
        parts = iter(parts)
        first = next(parts)
        stack = RowStack(len(first.choice.numbers), first.dtype)
        for part in itertools.chain([first], parts):
            self._labels.begin(part.frame.origin, part.choice.labels)
            is_held = not self._files.reads_in_blocks or part.frame.rows is None
            if is_held:
                coming = (part.frame.rows or 0) * part.frame.schema.width * part.dtype.itemsize
                check_fits(stack.nbytes + coming, self._memory, self._files.origin)
            for batch in self._batches(part):
                stack.add(batch.numbers)
                self._labels.add(batch)
                if is_held:
                    check_fits(stack.nbytes + self._labels.nbytes, self._memory, self._files.origin)
        return self._table(stack.matrix(), first)

    def _on_disk(self, parts: list[Part], memory: int) -> Table:
        step = block_rows(parts, memory)
        rows = sum(part.frame.rows or 0 for part in parts)
        dtype = np.result_type(*{part.dtype for part in parts})
        if self._needs_first_pass(parts):
            for part in parts:
                self._labels.begin(part.frame.origin, part.choice.labels)
                for batch in self._batches(part, step):
                    self._labels.add(batch)
                    self._check_labels_fit(memory)
                    dtype = np.result_type(dtype, batch.numbers.dtype)
            rows = self._labels.rows
        shape = rows, len(parts[0].choice.numbers)
        self._files.notes.append(
            f"{self._files.origin}: stays on disk, and is read in blocks of {step:,} rows"
        )
        return self._table(FileBlocks(parts, shape, dtype, step), parts[0])

    def _needs_first_pass(self, parts: list[Part]) -> bool:
        """For the labels, the rows that are left, or gaps that change the type or need a place."""
        options = self._files.options
        if options.missing in ("zero", "drop-rows") or any(part.choice.labels for part in parts):
            return True
        may_widen = parts[0].dtype.kind != "f" and (
            parts[0].format.has_nulls or bool(options.missing_words)
        )
        return self._files.keeps_gaps and (may_widen or len(parts) > 1)

    def _check_labels_fit(self, memory: int) -> None:
        if self._labels.nbytes > memory:
            raise LimitError(
                f"{self._files.origin}: the row labels alone need more than the {memory:,} bytes "
                f"of {opt.memory}; raise it, or {opt.drop} that column"
            )

    def _table(self, matrix: object, first: Part) -> Table:
        files, choice, schema = self._files, first.choice, first.frame.schema
        rows = self._labels.row_ids(choice.rows_are_guessed, files.origin, files.notes)
        if not choice.rows_are_guessed:
            files.notes += near_notes(rows, "row labels", files.origin)
        table = Table(
            matrix,
            files.origin,
            choice.columns,
            rows,
            is_log=files.has_log_format,
            target=self._labels.target(),
            notes=files.notes,
            text=[replace(column, values=self._labels.text(column.name)) for column in self._text],
            gap_refusal=files.findings.gap_refusal,
            grid=schema.grid and schema.grid.of_columns(choice.numbers),
            is_scientific=first.format.is_scientific,
            row_hints=self._labels.hints(choice),
            dropped_rows=files.findings.dropped_rows,
            units=schema.units,
        )
        return with_suspicions(table, advise=files.options.columns is None)
