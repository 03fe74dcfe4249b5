"""Which columns of a file are numbers, which are labels, and which are left out."""

import difflib
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import listed_briefly, name_key
from thinwire_data.labels.spelling import trim
from thinwire_data.readers.options import ReadOptions, split_names
from thinwire_data.suspicions import ID_NAME, id_note
from thinwire_data.table import Grid

_INDEX_NAME = re.compile(r"(unnamed: \d+(\.\d+)?|__index_level_\d+__)?")
_POSITIONS = re.compile(r"(#?)([0-9]+)(?:-([0-9]+))?")
# Stands for a position, where a file keeps its row labels apart from its columns.
OWN_LABELS = -1


def position_of(reference: str, names: Sequence[str] | None) -> int | None:
    """Where one column is, as far as the options alone can say."""
    keys = [name_key(name) for name in names or ()]
    if name_key(reference) in keys:
        return keys.index(name_key(reference))
    match = _POSITIONS.fullmatch(reference)
    return max(int(match[2]) - 1, 0) if match else None


@dataclass(frozen=True)
class Schema:
    """The columns that a file has."""

    width: int
    names: list[str] | None = None
    index: tuple[int, ...] = ()  # columns that the file itself marks as row labels
    target: int | None = None  # the column that the format itself sets aside
    has_row_labels: bool = False  # apart from the columns
    groups: dict[str, list[int]] = field(default_factory=dict)  # names for several columns
    grid: Grid | None = None
    units: str = ""
    is_transposed: bool = False


@dataclass(frozen=True)
class ColumnChoice:
    """Positions in the file. `labels` holds row, column and target, as far as they are used.

    Where several columns label the rows, the later ones are "row 2", "row 3" and so on. An id
    that was left out is still read as "hint", to check rows that are paired by position.
    """

    numbers: Sequence[int]
    labels: dict[str, int]
    names: list[str] | None  # of all the file's columns
    rows_are_guessed: bool = False  # the row labels are an index that nobody asked for
    is_transposed: bool = False

    @property
    def columns(self) -> list[str] | None:
        return None if self.names is None else [self.names[i] for i in self.numbers]

    def name(self, position: int) -> str:
        return self.names[position] if self.names else f"#{position + 1}"

    def title(self, position: int) -> str:
        name = self.names[position] if self.names else ""
        line = "data row" if self.is_transposed else "column"
        return f"{line} {position + 1}" + (f" ({name!r})" if name else "")


def choose_columns(
    schema: Schema, options: ReadOptions, origin: str, notes: list[str]
) -> ColumnChoice:
    finder = _Columns(schema, options, origin)
    if options.long is not None:
        row, column, *value = (finder.one(name, opt.long) for name in options.long)
        if len({row, column, *value}) < len(options.long):
            raise InputError(f"{origin}: {opt.long} needs different columns")
        return ColumnChoice(value, {"row": row, "column": column}, finder.names)
    choice = _choose_wide(finder, schema, options, notes)
    if options.format == "counts":
        return _as_counts(choice, origin)
    if not choice.numbers:
        raise InputError(f"{origin}: no column of numbers is left")
    _check_names(choice, origin, notes, advise=options.columns is None)
    return choice


def _choose_wide(
    finder: "_Columns", schema: Schema, options: ReadOptions, notes: list[str]
) -> ColumnChoice:
    labels = {} if schema.target is None else {"target": schema.target}
    if options.row_id is not None:
        labels |= _row_roles(finder.row_ids(options.row_id))
    if options.target is not None:
        labels["target"] = finder.one(options.target, opt.target)
    if len(set(labels.values())) < len(labels):
        raise InputError(f"{finder.origin}: {opt.row_id} and {opt.target} need different columns")
    chosen = finder.many(options.columns, opt.columns)
    aside = {*finder.many(options.drop, opt.drop), *labels.values()}
    index = [position for position in finder.index if position not in {*aside, *chosen}]
    guessed = (bool(index) or schema.has_row_labels) and "row" not in labels
    if guessed:
        labels |= _row_roles([OWN_LABELS] if schema.has_row_labels else index)
    if index:
        use = "labels the rows" if guessed else "is left out"
        where = ", ".join(str(position + 1) for position in index)
        notes.append(f"{finder.origin}: the index in column {where} {use}; it is not a feature")
    aside.update(index)
    numbers: Sequence[int] = chosen or range(schema.width)
    if aside:
        numbers = [position for position in numbers if position not in aside]
    if "row" not in labels and (options.columns or options.drop) and options.memory is None:
        unused = sorted(set(range(schema.width)) - {*numbers, *labels.values()})
        ids = [i for i in unused if finder.names and ID_NAME.fullmatch(name_key(finder.names[i]))]
        if ids:
            labels["hint"] = ids[0]
    return ColumnChoice(numbers, labels, finder.names, guessed, schema.is_transposed)


def _row_roles(positions: list[int]) -> dict[str, int]:
    return {f"row {n}" if n > 1 else "row": position for n, position in enumerate(positions, 1)}


def is_row_role(role: str) -> bool:
    return role.partition(" ")[0] == "row"


def _as_counts(choice: ColumnChoice, origin: str) -> ColumnChoice:
    numbers = list(choice.numbers)
    key = choice.labels.get("row")
    if key is None and numbers:
        key = numbers.pop(0)
    if key is None or len(numbers) != 1:
        raise InputError(
            f"{origin}: {opt.format('counts')} reads two columns, a key and its count; choose "
            f"them with {opt.columns('KEY,COUNT')}, or check {opt.delimiter}"
        )
    keys = {role: position for role, position in choice.labels.items() if is_row_role(role)}
    return ColumnChoice(numbers, keys or {"row": key}, choice.names)


def _check_names(choice: ColumnChoice, origin: str, notes: list[str], advise: bool) -> None:
    if choice.names is None:
        return
    seen: dict[str, int] = {}
    for position in choice.numbers:
        name, number = choice.names[position], position + 1
        if not name:
            raise InputError(
                f"{origin}: column {number} has no name in the header; name the columns with "
                f"{opt.names}, pass {opt.drop(number)}, or {opt.skip_lines} if that line is a "
                "title"
            )
        if seen.setdefault(name, number) != number:
            raise InputError(
                f"{origin}: {choice.title(seen[name] - 1)} and {choice.title(position)} have the "
                f"same name; rename them with {opt.names}, or pass {opt.drop(number)}"
            )
        if advise and name[-1] in "dDxX" and ID_NAME.fullmatch(name_key(name)):
            notes.append(id_note(origin, choice.title(position)))


class _Columns:
    """Finds the columns that the options refer to."""

    def __init__(self, schema: Schema, options: ReadOptions, origin: str) -> None:
        self.origin, self._width = origin, schema.width
        self._groups = {name_key(name): columns for name, columns in schema.groups.items()}
        self.index = schema.index
        if not (self.index or schema.has_row_labels):
            self.index = _leading_index(schema.names or [])
        self.names = schema.names
        if options.names is not None:
            self.names = self._renamed(schema, [trim(name) for name in options.names])

    def one(self, reference: str, flag: str) -> int:
        found = self._find(reference, flag)
        if len(found) != 1:
            raise InputError(f"{self.origin}: {flag} takes one column, not {reference!r}")
        return found[0]

    def row_ids(self, reference: str) -> list[int]:
        """A list of columns, unless the whole of it is one column's name."""
        is_one = name_key(reference) in self._by_name
        return self.many([reference] if is_one else split_names(reference), opt.row_id)

    def many(self, references: Sequence[str] | None, flag: str) -> list[int]:
        found = (position for name in references or () for position in self._find(name, flag))
        return list(dict.fromkeys(found))

    def _renamed(self, schema: Schema, names: list[str]) -> list[str]:
        old = schema.names or []
        aside = {*self.index, schema.target} - {None}
        if aside and len(names) == schema.width - len(aside):
            given = iter(names)
            names = [old[i] if i in aside else next(given) for i in range(schema.width)]
        if len(names) != schema.width:
            raise InputError(
                f"{self.origin} has {schema.width} columns, but {opt.names} gives {len(names)}"
            )
        before, after = [name_key(name) for name in old], [name_key(name) for name in names]
        if before != after and sorted(before) == sorted(after):
            raise InputError(
                f"{self.origin}: {opt.names} would swap the names in the header "
                f"({listed_briefly(old)}); to put columns in an order, use {opt.columns}"
            )
        return names

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for position, name in enumerate(self.names or ()):
            positions[name_key(name)].append(position)
        return positions

    def _find(self, reference: str, flag: str) -> Sequence[int]:
        names = self.names or []
        found = self._by_name.get(name_key(reference), [])
        if len(found) > 1:
            found = [position for position in found if names[position] == trim(reference)]
            if len(found) != 1:
                raise InputError(
                    f"{self.origin}: {flag}: several columns are named {reference!r}; "
                    "give the position of one"
                )
        found = found or self._groups.get(name_key(reference), [])
        return found or self._by_position(reference.strip(), flag)

    def _by_position(self, reference: str, flag: str) -> Sequence[int]:
        match = _POSITIONS.fullmatch(reference)
        # Where columns are named by numbers, a bare number is a name, even a mistaken one.
        if match is None or (not match[1] and any(name.isdigit() for name in self._by_name)):
            raise InputError(f"{self.origin}: {flag}: {self._unknown(reference)}")
        first, last = int(match[2]), int(match[3] or match[2])
        if not 1 <= first <= last <= len(self._stored):
            raise InputError(
                f"{self.origin}: {flag}: {reference!r} is not within columns 1-{len(self._stored)}"
            )
        return [position for column in self._stored[first - 1 : last] for position in column]

    @cached_property
    def _stored(self) -> list[list[int]]:
        """Positions count the file's columns, of which a group is one."""
        starts = {columns[0]: columns for columns in self._groups.values()}
        later = {position for columns in starts.values() for position in columns[1:]}
        return [starts.get(i, [i]) for i in range(self._width) if i not in later]

    def _unknown(self, name: str) -> str:
        if self.names is None:
            return (
                f"no column is named {name!r}, since the file has no header; give positions "
                f"(1-{self._width}) or {opt.names}"
            )
        close = difflib.get_close_matches(name_key(name), list(self._by_name)[:10_000], 1)
        hint = f" (did you mean {self.names[self._by_name[close[0]][0]]!r}?)" if close else ""
        by_position = "; write a position as '#N'" if name.isdigit() else ""
        known = listed_briefly(self.names)
        return f"no column is named {name!r}{hint}; there are {known}{by_position}"


def _leading_index(names: list[str]) -> tuple[int, ...]:
    """pandas and R write their index first, without a name; read back, it gets a stand-in."""
    count = 0
    while count < len(names) - 1 and _INDEX_NAME.fullmatch(name_key(names[count])):
        count += 1
    return tuple(range(count))
