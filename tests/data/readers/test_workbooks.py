"""Workbooks as people save them give the clean file's result."""

import csv
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from tests.data.readers.test_saved_forms import CLEAN, FORMS, with_header
from thinwire_data.readers.load import read_table

# The other forms concern the bytes of a text file, which a workbook does not have.
NOT_CELLS = ("utf", "mark", "unicode", "zip", "xz", "separator line")
DELIMITERS = {"tabs": "\t", "bars": "|"} | dict.fromkeys(
    [
        "semicolons",
        "decimal commas",
        "decimal commas under a title",
        "thousands points",
        "thousands spaces",
    ],
    ";",
)
CELL_FORMS = [form for form in FORMS if not any(word in form for word in NOT_CELLS)]


def workbook(rows, **other_sheets):
    book = openpyxl.Workbook()
    book.active.title = "Data"
    for name, cells in {"Data": rows, **other_sheets}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    return book


def saved(book):
    book.save(content := io.BytesIO())
    return content.getvalue()


def opened_in_excel(text, delimiter=",", typed=True):
    """Plain numbers become numbers; all else stays text."""
    lines = io.StringIO(text, newline=None)
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    is_number = re.compile(r"-?([1-9]\d*|0)(\.\d+)?").fullmatch
    cells = [[float(c) if typed and is_number(c) else c or None for c in row] for row in rows]
    return saved(workbook(cells))


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("typed", [True, False], ids=["numbers", "numbers as text"])
@pytest.mark.parametrize("form", CELL_FORMS)
def test_saved_form_gives_the_clean_result(site, kind, form, typed):
    text, flags, rows, columns, values = CLEAN[kind]
    typed = typed and form != "thousands points"  # there 1.234 is not the number that it seems
    content = opened_in_excel(FORMS[form](text), DELIMITERS.get(form, ","), typed)
    table = site.read(content, flags, "site.xlsx")
    assert (site.values(table), table.rows) == (values, rows)
    assert [name.lower() for name in table.columns] == [name.lower() for name in columns]


@pytest.mark.parametrize("kind", CLEAN)
def test_units_footers_and_a_missing_header(site, kind):
    text, flags, _, _, values = CLEAN[kind]
    units = opened_in_excel(with_header(lambda header: header + "\n-,cm,kg,s", text))
    assert re.search("(line|row) 2", site.refusal(units, flags, "a.xlsx"))
    for form, refusal, settling in (
        (text + "\nExported today\n\n", "row 7: .*--skip-footer", "--skip-footer 1"),
        (text.split("\n", 1)[1], "no.header", "--names id,größe,b,c"),
    ):
        content = opened_in_excel(form)
        assert re.search(refusal, site.refusal(content, flags, "a.xlsx"))
        assert site.values(site.read(content, f"{flags} {settling}", "a.xlsx")) == values


@pytest.mark.parametrize("last", [["Total", 4, 6], ["Mean", 2, 3], ["Total", "=B2+B3", "=C2+C3"]])
@pytest.mark.parametrize("policy", ["mean", "zero", "drop-rows"])
def test_a_row_of_totals_is_not_taken_for_data(site, last, policy):
    site.write(saved(workbook([["id", "a", "b"], ["x", 1, 2], ["y", 3, 4], last])), "a.xlsx")
    options = f"--row-id id --missing {policy}"
    with pytest.raises(ValueError, match=r"row 4: .*--skip-footer"):
        read_table(str(site.folder / "a.xlsx"), site.options(options), unprepared=True)
    assert site.values(site.open("a.xlsx", f"{options} --skip-footer 1")) == [[1, 2], [3, 4]]


def test_a_subtotal_gets_a_note(site):
    rows = [["id", "a"], ["x", 1], ["y", 3], ["North total", 4], ["z", 9]]
    table = site.read(saved(workbook(rows)), "--row-id id", "a.xlsx")
    assert "row 4 is named like a total" in table.notes[0]


def test_cells_keep_their_types(site):
    day, noon = datetime.date(2024, 1, 31), datetime.datetime(2024, 2, 1, 12)
    book = workbook(
        [
            ["day", "dose\n(mg)", "b", "ward", "y"],
            [day, 1.234, "2,5", "A", 0.125],
            [noon, True, "#N/A", None, "3,5"],
        ]
    )
    book.active.merge_cells("D2:D3")
    path = site.write(saved(book), "misnamed.csv")
    table = read_table(str(path), site.options("--row-id day --target y"), unprepared=True)
    np.testing.assert_array_equal(table.matrix, [[1.234, 2.5], [1, np.nan]])
    assert (table.rows, table.columns) == (
        ["2024-01-31", "2024-02-01 12:00:00"],
        ["dose (mg)", "b"],
    )
    assert (table.text[0].values, table.target) == (["A", "A"], ["0.125", "3.5"])
    assert "row 3, column 3 ('b'): the value is missing" in table.gap_refusal


def test_one_of_several_sheets_must_be_chosen(site):
    book = workbook([["a"], [1]], Other=[["a"], [2]], Blank=[])
    assert "'Data', 'Other'; choose one with --sheet" in site.refusal(saved(book), name="a.xlsx")
    assert site.values(site.open("a.xlsx", "--sheet other")) == [[2]]
    assert site.values(site.open("a.xlsx:Other")) == [[2]]
    assert "has no sheet 'x'" in site.refusal(None, "--sheet x", "a.xlsx")
    book["Other"].sheet_state = "hidden"
    book["Blank"].append(["Exported in 2024 by the study office"])
    assert site.values(site.read(saved(book), name="a.xlsx")) == [[1]]


def test_text_under_a_workbooks_name_is_text(site):
    assert site.values(site.read("a\tb\n1\t2\n", name="export.xls")) == [[1, 2]]


def test_damage_is_named(site):
    whole = saved(workbook([["a", "b"], *([n, n / 7] for n in range(200))]))
    entry = zipfile.ZipFile(io.BytesIO(whole)).getinfo("xl/worksheets/sheet1.xml")
    middle = entry.header_offset + entry.compress_size // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", whole[:3], whole[:100], whole[:-30], flipped):
        assert "a.xlsx cannot be read as a workbook" in site.refusal(content, name="a.xlsx")
