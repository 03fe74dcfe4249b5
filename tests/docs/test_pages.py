import re

import pytest

from tests.support import ROOT
from thinwire.cli import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readmes_python_runs(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.S)
    exec(code, {})
    assert re.fullmatch(r"\[0\.6\d* +0\.1\d* +0\.0\d* *\] \d+\n", capsys.readouterr().out)


def test_every_command_is_in_the_manual():
    manual = (ROOT / "docs/reference/commands.md").read_text()
    commands = re.findall(r"^    (\w+)\b", build_parser().format_help(), re.M)
    assert len(commands) > 20
    assert [name for name in commands if f"`{name}`" not in manual] == []
