"""The flags that say what a run does to the values: one for each step of preparation."""

import argparse

from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.steps import STEPS
from thinwire_data.readers.options import ReadOptions

# Keeps a step's value apart from that of another command's flag of the same name.
_PREFIX = "step_"


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparing values (see also --missing mean)").add_argument
    for flag in (step.flag for step in STEPS if step.flag and not step.flag.word):
        option, dest = "--" + flag.keyword.replace("_", "-"), _PREFIX + flag.keyword
        if flag.metavar:
            add(option, dest=dest, type=flag.parse, metavar=flag.metavar, help=flag.help)
        else:
            add(option, dest=dest, action="store_true", help=flag.help)


def take_steps(args: argparse.Namespace) -> Recipe:
    """What remains in `args` says only how files are read."""
    given = vars(args).items()
    keywords = {
        name.removeprefix(_PREFIX): value for name, value in given if name.startswith(_PREFIX)
    }
    recipe = Recipe.taken_from(
        keywords | {name: getattr(args, name) for name in vars(ReadOptions())}
    )
    for flag in (step.flag for step in recipe if step.flag):
        name = flag.keyword if flag.word else _PREFIX + flag.keyword
        setattr(args, name, getattr(ReadOptions(), name, None))
    return recipe
