"""Outside the command line, a message names a flag only by way of `opt`, and only a real one."""

import argparse
import ast
import re
from pathlib import Path

import pytest

from thinwire.cli import build_parser

ROOT = Path(__file__).parents[2]
MODULES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for package in (
        "client/thinwire",
        "common/thinwire_*",
        "coordinator/thinwire_*",
        "server/thinwire_*",
    )
    for path in ROOT.glob(f"{package}/**/*.py")
    if not {"cli", "v1"} & set(path.relative_to(ROOT).parts)
}
# Flags that are no part of a message.
NOT_PROSE = {
    "client/thinwire/inputs/splitting.py": {"--long", "--header", "--row-id", "--target"},
    "client/thinwire/report/maps.py": {"thinwire export --out maps.nc"},
}


def flags_of(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags_of(command)


FLAGS = set(flags_of(build_parser()))


def texts_of(node):
    """Of each string but docstrings and tables of terms. An f-string's fields become {}."""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if is_docstring or (isinstance(node, ast.AnnAssign) and ast.unparse(node.target) == "_FLAGS"):
        return
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
        children = (part for part in node.values if not isinstance(part, ast.Constant))
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for child in children:
        yield from texts_of(child)


def bare_mentions(tree):
    """A whole command stands in backticks, and reads the same for every caller."""
    for text in texts_of(tree):
        prose = re.sub("`[^`]*`", "", text)
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", prose))
        if named & FLAGS or re.search(r"--\{\}|(^|hold )k (= \{\}|must be)", prose):
            yield text


def test_no_message_names_a_flag_without_carrying_it():
    bare = [
        (name, text)
        for name, tree in MODULES.items()
        if not name.endswith(("/python_terms.py", "/mentions.py"))
        for text in bare_mentions(tree)
        if text not in NOT_PROSE.get(name, ())
    ]
    assert not bare, "write {opt.some_flag} in place of --some-flag"


@pytest.mark.parametrize(
    ("source", "is_bare"),
    [
        ('note("give --scale")', True),
        ('note(f"{origin}: " "give " f"--eps {eps}")', True),
        ("""note(f"{'or --scale' * x}")""", True),
        ('note(f"--{name} is wrong")', True),
        ('note(f"k = {k} is too large")', True),
        ('note(f"give {opt.scale}, or run `thinwire pca {file} --scale`")', False),
        ('note("run plink2 --make-bed")', False),
    ],
)
def test_the_search_finds_what_it_should(source, is_bare):
    assert any(bare_mentions(ast.parse(source))) == is_bare


def test_every_option_that_is_carried_is_a_flag():
    carried = {
        node.attr
        for tree in MODULES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "opt"
    }
    assert len(carried) > 50
    assert {name for name in carried if f"--{name.replace('_', '-')}" not in FLAGS} == {"k"}
