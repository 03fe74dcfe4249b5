"""The benchmarks and the pages that they write into must agree, without running a benchmark."""

import ast
import re
from fnmatch import fnmatchcase

from tests.support import ROOT

PAGES = ROOT / "docs/benchmarks"


def markers(page):
    return re.findall(
        r"<!-- figures:(\S+) -->\n.*?<!-- /figures -->", page.read_text("utf-8"), re.S
    )


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def spelling(node, constants):
    """A string argument, with * for a part that is known only when the benchmark runs."""
    if isinstance(node, ast.JoinedStr):
        return "".join(part.value if is_text(part) else "*" for part in node.values)
    return constants[node.id] if isinstance(node, ast.Name) else node.value


def calls(tree, function):
    return [
        node.args
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == function
    ]


def published():
    """The page and the marker of every call of publish(), also through a module's _publish()."""
    for module in (ROOT / "benchmarks").rglob("*.py"):
        tree = ast.parse(module.read_text("utf-8"))
        constants = {
            ast.unparse(line.targets[0]): line.value.value
            for line in tree.body
            if isinstance(line, ast.Assign) and is_text(line.value)
        }
        endings = [spelling(arguments[0], constants) for arguments in calls(tree, "_publish")]
        for arguments in calls(tree, "publish"):
            page, name = (spelling(argument, constants) for argument in arguments[:2])
            for ending in endings or ["*"]:
                yield page, name.replace("*", ending)


def test_every_published_table_has_one_place():
    for page, name in published():
        found = [marker for marker in markers(PAGES / page) if fnmatchcase(marker, name)]
        assert found, f"{page} has no block for {name}"
        assert len(found) == len(set(found)), f"{page} repeats a block for {name}"


def test_every_table_of_figures_has_a_benchmark():
    places = [(PAGES / page, name) for page, name in published()]
    blocks = [(page, name) for page in (ROOT / "docs").rglob("*.md") for name in markers(page)]
    assert blocks
    for page, marker in blocks:
        assert any(page == own and fnmatchcase(marker, name) for own, name in places), marker


def test_the_index_lists_every_page():
    linked = set(re.findall(r"\]\(([\w-]+\.md)\)", (PAGES / "README.md").read_text()))
    assert linked == {page.name for page in PAGES.glob("*.md")} - {"README.md"}
