import re

import pytest

from tests.support import ROOT
from thinwire.cli import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def links(page):
    """The file and the anchor of each link that stays within the repository."""
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{target}#{anchor}"


def test_the_index_lists_every_page():
    listed = {target for target, _ in links(ROOT / "docs/README.md")}
    pages = {page.resolve() for page in PAGES if page.name != "README.md"}
    assert {page for page in pages - listed if page.parent.name != "benchmarks"} == set()


def test_pages_that_are_named_outside_the_manual_exist():
    folders = ("benchmarks", "client", "common", "coordinator", "server", "scripts", "tests")
    files = [ROOT / "README.md", *ROOT.glob("*.yml"), *ROOT.glob("deploy/**/*.y*ml")]
    files += [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    for file in files:
        for path in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8")):
            assert (ROOT / path).exists(), f"{file} names {path}"


def test_the_readmes_python_runs(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.S)
    exec(code, {})
    assert re.fullmatch(r"\[0\.6\d* +0\.1\d* +0\.0\d* *\] \d+\n", capsys.readouterr().out)


def test_every_command_is_in_the_manual():
    manual = (ROOT / "docs/reference/commands.md").read_text()
    commands = re.findall(r"^    (\w+)\b", build_parser().format_help(), re.M)
    assert len(commands) > 20
    assert [name for name in commands if f"`{name}`" not in manual] == []
