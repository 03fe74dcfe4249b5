"""The cells of one sheet of a workbook."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from thinwire_common.errors import InputError
from thinwire_common.extras import require
from thinwire_common.mentions import opt
from thinwire_data.labels.names import listed_briefly, name_key
from thinwire_data.readers.base.frame import Opening, check_fits
from thinwire_data.readers.base.source import Source


def is_workbook(source: Source) -> bool:
    """Of a zip archive. One that is damaged has only its name to go by."""
    try:
        with source.open() as opened, zipfile.ZipFile(opened.content) as archive:
            return any(n.startswith("xl/") or n == "content.xml" for n in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return bool(source.path and source.path.suffix.lower().startswith((".xls", ".ods")))


def read_sheet(opening: Opening) -> list[list[Any]]:
    """Rows of equal length from cell A1. An empty cell is "", and so is an error such as #N/A."""
    source = opening.source
    calamine = require("python_calamine", "excel", f"{source.name} is a workbook: ")
    with source.open() as opened, _faults_named(source, calamine):
        _check_archive(opened.content, opening)
        opened.content.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(opened.content)
        sheet = _choose(book, calamine, opening)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        # A cell that is merged downwards holds for each of its rows.
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1] if left == right else ():
                row[left : left + 1] = rows[top][left : left + 1]
        return rows


def _check_archive(file: Any, opening: Opening) -> None:
    if file.read(2) == b"PK":
        with zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            check_fits(size, opening.options.memory, opening.origin)
            if (part := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"the checksum of {part} is wrong")


def _choose(book: Any, calamine: Any, opening: Opening) -> Any:
    wanted, origin = opening.source.member or opening.options.sheet, opening.origin
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if wanted is not None:
        for sheet in sheets:
            if name_key(sheet.name) == name_key(wanted):
                return book.get_sheet_by_name(sheet.name)
        names = listed_briefly(sheet.name for sheet in sheets)
        raise InputError(f"{origin} has no sheet {wanted!r}; it has {names}")
    visible = (s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible)
    filled = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.height]
    if not filled:
        raise InputError(f"{origin} is empty: no visible sheet holds a cell")
    if len(filled) == 1:
        return filled[0]
    tables = [sheet for sheet in filled if not _is_prose(sheet)]
    if len(tables) != 1:
        names = listed_briefly(sheet.name for sheet in filled)
        raise InputError(
            f"{origin} has the sheets {names}; choose one with {opt.sheet} or FILE:NAME"
        )
    opening.notes.append(f"{origin}: read the sheet {tables[0].name!r}; no other has numbers")
    return tables[0]


def _is_prose(sheet: Any) -> bool:
    """No cell is a number, or text that starts like one."""
    cells = (str(cell).lstrip(" +-.")[:1] for row in sheet.to_python() for cell in row)
    return not any(map(str.isdigit, cells))


@contextmanager
def _faults_named(source: Source, calamine: Any) -> Iterator[None]:
    try:
        yield
    except calamine.PasswordError as error:
        raise InputError(f"{source.name} is locked by a password; save a copy without") from error
    except InputError:
        raise
    except BaseException as error:
        damage = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, ValueError)
        # A panic in the library's Rust arrives as an exception that has no importable class.
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{source.name} cannot be read as a workbook, and may be cut short or damaged: {error}"
        ) from error
