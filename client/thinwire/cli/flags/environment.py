"""Lets THINWIRE_SOME_FLAG stand for --some-flag."""

import argparse
import os
from typing import Any

from thinwire.cli import shell
from thinwire_common.errors import InputError

_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def accept_environment(parser: argparse.ArgumentParser) -> None:
    """Call last. Values are read when the command runs, so a bad one spoils no other command."""
    actions = [action for action in parser._actions if action.dest != "help" and _text_for(action)]
    for action in actions:
        action.required, action.default = False, argparse.SUPPRESS
    run = parser.get_default("run")

    def run_with_environment(args: argparse.Namespace) -> Any:
        for action in actions:
            if action.dest not in args:
                setattr(args, action.dest, _value(action))
        return run(args)

    parser.set_defaults(run=run_with_environment)
    parser.epilog = "Each --some-flag may be set as THINWIRE_SOME_FLAG instead. The flag wins."


def _variable(action: argparse.Action) -> str:
    return "THINWIRE_" + action.option_strings[0].lstrip("-").replace("-", "_").upper()


def _text_for(action: argparse.Action) -> str:
    return os.environ.get(_variable(action), "")


def _value(action: argparse.Action) -> Any:
    text = _text_for(action)
    try:
        if action.nargs == 0:
            if text.lower() not in _SWITCH:
                raise ValueError(f"{text!r} is neither 1 nor 0")
            return _SWITCH[text.lower()]
        if isinstance(action, argparse._AppendAction):
            return [_one(action, word) for word in shell.split(text) or [text]]
        return _one(action, text)
    except (ValueError, argparse.ArgumentTypeError) as error:
        raise InputError(f"{_variable(action)}: {error}") from error


def _one(action: argparse.Action, text: str) -> Any:
    if action.choices and text not in action.choices:
        raise ValueError(f"{text!r} is not one of {', '.join(action.choices)}")
    return action.type(text) if callable(action.type) else text
