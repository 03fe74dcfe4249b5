"""The files of a shard, opened and cleaned, with their columns in one order."""

from collections.abc import Iterator
from dataclasses import replace

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import column_keys, listed_briefly
from thinwire_data.readers.base.column_choice import ColumnChoice, choose_columns
from thinwire_data.readers.base.frame import Frame, Opening, reader_of
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text_columns import MayHoldText
from thinwire_data.readers.formats import CSV, Format
from thinwire_data.readers.gathering.detect import detect_formats
from thinwire_data.readers.gathering.folder_keys import with_folder_keys
from thinwire_data.readers.gathering.locate import find_sources
from thinwire_data.readers.gathering.part import Findings, Part
from thinwire_data.readers.gathering.transposed import after_turning, open_turned
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Table, TextColumn


class ShardFiles:
    def __init__(self, location: str, options: ReadOptions, keeps_gaps: bool = False) -> None:
        self.options = options
        self.findings = Findings()
        self.notes = self.findings.notes
        self.sources = find_sources(location, options, self.notes)
        self.origin = self.sources[0].name if location == "-" else location
        self.formats = detect_formats(self.sources, options)
        self._leave_companions()
        self.is_log = options.long is not None or options.format == "counts"
        self.keeps_gaps = keeps_gaps and not self.is_log
        self.has_log_format = any(found.is_log for found in self.formats)
        in_blocks = all(found.in_blocks for found in self.formats)
        self.reads_in_blocks = in_blocks and not (self.is_log or options.transpose)
        self._joined = next((found for found in self.formats if found.joins_files), None)
        if self._joined and len(set(self.formats)) > 1:
            name = self._joined.name.upper()
            raise InputError(f"{location} mixes {name} with other formats; see {opt.format}")

    def _leave_companions(self) -> None:
        pairs = list(zip(self.sources, self.formats, strict=True))
        led = [(source, reader_of(found)) for source, found in pairs if found.has_companions]
        taken = {path for source, reader in led for path in reader.companions(source)}
        self.formats = [found for source, found in pairs if source.path not in taken]
        self.sources = [source for source, _ in pairs if source.path not in taken]

    def whole_table(self) -> Table | None:
        """The table of a format that makes its own."""
        found = next((found for found in self.formats if found.reads_whole), None)
        if found is None:
            return None
        if self.options.transpose:
            raise InputError(f"{self.origin}: {opt.transpose} does not apply to {found.name} files")
        if len(set(self.formats)) > 1:
            raise InputError(
                f"{self.origin} mixes {found.name} with other formats; see {opt.format}"
            )
        return reader_of(found).read_table(
            Opening(self.sources, self.origin, self.options, self.notes, False, self.keeps_gaps)
        )

    def parts(self, streaming: bool = False) -> Iterator[Part]:
        """Each file is opened only when its turn comes."""
        first = None
        for found, sources, origin in self._to_open():
            if found.reads_whole:
                raise InputError(f"{origin}: this command cannot read {found.name} files")
            opening = Opening(sources, origin, self.options, self.notes, streaming, self.keeps_gaps)
            frame: Frame
            if self.options.transpose:
                frame, options = open_turned(found, opening), after_turning(self.options)
            else:
                options = self.options
                frame = with_folder_keys(reader_of(found).open_frame(opening), sources[0], options)
            choice = choose_columns(frame.schema, options, frame.origin, self.notes)
            part = Part(frame, found, sources, choice, options, self.keeps_gaps)
            if first is not None and not self.is_log:
                part = replace(part, choice=_in_order_of(first, part, self.notes))
            first = first or part
            yield part

    def find_text(self) -> list[TextColumn]:
        """The columns that hold text in any file, under the names that the first file gives."""
        found: dict[int, TextColumn] = {}
        names: list[str] = []
        for part in self.parts():
            names = names or [part.choice.name(position) for position in part.choice.numbers]
            if isinstance(part.frame, MayHoldText):
                for column in part.frame.find_text(part.choice):
                    found.setdefault(column.position, replace(column, name=names[column.position]))
        return list(found.values())

    def _to_open(self) -> Iterator[tuple[Format, list[Source], str]]:
        if self._joined:
            yield self._joined, self.sources, self.origin
            return
        for source, found in zip(self.sources, self.formats, strict=True):
            if len(self.sources) > 1 and source.stamp and not source.size and found is CSV:
                self.notes.append(f"{source.name}: left out, since it is empty")
                if not any(other.size for other in self.sources):
                    raise InputError(f"{self.origin}: every file is empty")
            else:
                yield found, [source], source.name


def _in_order_of(first: Part, part: Part, notes: list[str]) -> ColumnChoice:
    """The part's choice of columns, matched by name to those of the shard's first file."""
    ours, theirs = part.choice.columns, first.choice.columns
    both = f"{part.frame.origin} and {first.frame.origin} belong to one shard, but"
    units = part.frame.schema.units, first.frame.schema.units
    if all(units) and units[0] != units[1]:
        notes.append(f"{both} declare their units as {units[0]!r} and {units[1]!r}")
    grid, first_grid = part.frame.schema.grid, first.frame.schema.grid
    if grid and first_grid and grid.variable != first_grid.variable:
        notes.append(f"{both} hold the variables {grid.variable!r} and {first_grid.variable!r}")
    if (ours is None) != (theirs is None):
        raise InputError(f"{both} only one names its columns; pass {opt.names}, or {opt.header}")
    if ours is None or theirs is None:
        widths = len(part.choice.numbers), len(first.choice.numbers)
        if widths[0] != widths[1]:
            raise InputError(f"{both} have {widths[0]} and {widths[1]} columns")
        return part.choice
    if ours == theirs:
        return part.choice
    keys, wanted = column_keys({0: ours, 1: theirs}, is_log=False).values()
    positions = dict(zip(keys, part.choice.numbers, strict=True))
    if different := set(positions).symmetric_difference(wanted):
        pairs = zip((*ours, *theirs), (*keys, *wanted), strict=True)
        names = [name for name, key in pairs if key in different]
        raise InputError(
            f"{both} only one has {listed_briefly(names)}; choose the shared ones with "
            f"{opt.columns}"
        )
    return replace(part.choice, numbers=[positions[name] for name in wanted])
