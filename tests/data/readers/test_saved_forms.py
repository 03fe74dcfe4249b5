"""Files as people save them give the clean file's result, for wide tables and for logs."""

import bz2
import gzip
import lzma
import re
import unicodedata

import pytest

WIDE = "id,größe,b,c\n007,1.5,1234.5,-3\n7,2.25,20000,4\nJosé,0.125,3,5\nx y,4,5.5,1200\n"
LOG = "id,größe,b,c\n007,Café,1234.5,x\n7,007,20000,x\nJosé,7,-3,x\n007,Café,0.25,x\n"
CLEAN = {
    "wide": (
        WIDE,
        "--row-id id",
        ["007", "7", "José", "x y"],
        ["größe", "b", "c"],
        [[1.5, 1234.5, -3], [2.25, 20000, 4], [0.125, 3, 5], [4, 5.5, 1200]],
    ),
    "log": (
        LOG,
        "--long id,größe,b",
        ["007", "7", "José"],
        ["007", "7", "Café"],
        [[0, 0, 1234.75], [20000, 0, 0], [0, -3, 0]],
    ),
}


def each_cell(change, text):
    return re.sub(r"[^,\n]+", lambda cell: change(cell[0]), text)


def german(text):
    return text.replace(",", ";").replace(".", ",")


def with_header(change, text):
    header, rest = text.split("\n", 1)
    return f"{change(header)}\n{rest}"


FORMS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "excel unicode text": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no final line end": lambda t: t[:-1],
    "blank lines": lambda t: "\n" + t.replace("\n", "\n\n"),
    "lines of spaces": lambda t: t.replace("\n", "\n  \n"),
    "rows of separators": lambda t: t.replace("\n7", "\n,,,\n7") + ",,,\n,,,\n",
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "trailing separator on rows": lambda t: with_header(lambda h: h[:-1], t.replace("\n", ",\n")),
    "empty first column": lambda t: re.sub(r"(?m)^(?=.)", ",", t),
    "title": lambda t: "Sales report, 2024\n\n" + t,
    "padded title": lambda t: "Sales report,,,\n,,,\n" + t,
    "title with a quote": lambda t: 'Pipes of 5"\n' + t,
    "export details": lambda t: "Exported:,2024-01-31,,\nRows:,4,,\n" + t,
    "comments": lambda t: "# made by hand, with care, in 2024, twice\n" + t,
    "separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "stray spaces": lambda t: each_cell(lambda cell: f" {cell}\u00a0", t),
    "all quoted": lambda t: each_cell(lambda cell: f'"{cell}"', t),
    "quotes after spaces": lambda t: each_cell(lambda cell: f' "{cell}"', t),
    "header case": lambda t: with_header(lambda h: h.replace("id", "ID").replace("b", "B"), t),
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", "|"),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": german,
    "decimal commas under a title": lambda t: "Umsatz, 2024\n" + german(t),
    "quoted decimal commas": lambda t: each_cell(lambda cell: f'"{cell}"'.replace(".", ","), t),
    "thousands commas": lambda t: t.replace("1234.5", '"1,234.5"').replace("20000", '"20,000"'),
    "thousands points": lambda t: german(t).replace("1234", "1.234").replace("20000", "20.000"),
    "thousands spaces": lambda t: german(t).replace("1234", "1\u202f234"),
    "exponents and signs": lambda t: t.replace("20000", "+2.0E+04").replace("-3", "\u22123"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode("utf-16")),
}


@pytest.fixture(params=CLEAN)
def clean(request, site):
    text, flags, rows, columns, values = CLEAN[request.param]

    class Clean:
        def check(self, form, more_flags=""):
            table = site.read(form(text), f"{flags} {more_flags}")
            assert site.values(table) == values
            assert table.rows == rows
            assert [name.lower() for name in table.columns] == [name.lower() for name in columns]
            assert table.is_log == (request.param == "log")

        def refusal(self, form):
            return site.refusal(form(text), flags)

    return Clean()


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_clean_result(clean, form):
    clean.check(FORMS[form])


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_across_chunk_boundaries(clean, form, tiny_chunks):
    clean.check(FORMS[form])


@pytest.mark.parametrize("form", ["title", "export details", "comments", "padded title"])
def test_the_header_is_found_without_the_help_of_names(site, form):
    assert site.values(site.read(FORMS[form](WIDE), "--row-id 1")) == CLEAN["wide"][4]
    assert site.values(site.read(FORMS[form](LOG), "--long 1,2,3")) == CLEAN["log"][4]


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "cp850", "gb18030"])
def test_a_code_page_needs_its_name(clean, encoding):
    def form(text):
        return text.encode(encoding)

    assert re.search("line 1: .*not UTF-8.*--encoding", clean.refusal(form))
    clean.check(form, f"--encoding {encoding}")


@pytest.mark.parametrize("form", ["clean", "byte-order mark", "utf-16"])
def test_a_code_page_meant_for_another_site_garbles_nothing(clean, form):
    clean.check(FORMS[form], "--encoding cp1252")


def test_a_stray_byte_matters_only_in_a_used_cell(site):
    text = "a,b,note\n1,2,x\n3,4,café\n".encode("cp1252")
    assert site.values(site.read(text, "--drop note")) == [[1, 2], [3, 4]]
    assert "line 3, column 3 ('note'): the text is not UTF-8" in site.refusal(text, "--row-id note")


def test_no_header(clean):
    def form(text):
        return text.split("\n", 1)[1]

    assert re.search("no.header", clean.refusal(form))
    clean.check(form, "--names id,größe,b,c")


def test_a_row_of_units_is_refused(clean):
    assert "line 2" in clean.refusal(lambda t: with_header(lambda h: h + "\n-,cm,kg,s", t))


def test_a_footer_is_refused_until_it_is_skipped(clean, tiny_chunks):
    def form(text):
        return text + "\nExported today\n\n"

    assert re.search("line 7: .*--skip-footer", clean.refusal(form))
    clean.check(form, "--skip-footer 1")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("id,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "--row-id id"),
        ("a,b\n1,2\n3,4\n5,6\n7,9\n16,21\n", ""),
        ("c,p,q\nx,a,1\ny,b,2\nTotal,all,3\n", "--long c,p,q"),
        ("key,count\nx,1\ny,2\nTOTAL,3\n", "--format counts"),
    ],
)
def test_a_row_of_totals_is_not_taken_for_data(site, text, flags):
    rows = text.count("\n") - 1
    assert f"line {rows + 1}: the last row is the total" in site.refusal(text, flags)
    assert site.read(text, f"{flags} --skip-footer 1").matrix.shape[0] == rows - 1
    assert site.read(text, f"{flags} --skip-footer 0").matrix.shape[0] == rows
