"""What is public, as a flat mapping from a place to what must stay true of it.

Each release's surface.json holds what these functions returned under it.
"""

import argparse
import dataclasses
import importlib
import inspect
import os
import pkgutil
import re
import typing
from pathlib import Path
from unittest import mock

import numpy as np
from google.protobuf.descriptor_pb2 import FileDescriptorSet

import thinwire
import thinwire_common.v1
from tests.release import estimators, tasks
from tests.release.trees import NEW
from thinwire.cli import build_parser

PRESENT = "present"
REQUIRED = "required"


def breaks(released, now):
    """A line for each thing removed or changed, and for each addition that callers must use."""
    lines = [f"{place} is gone" for place in released if place not in now]
    lines += [
        f"{place} was {was!r}, and is {now[place]!r}"
        for place, was in released.items()
        if now.get(place, was) != was and was != REQUIRED  # what was required may become optional
    ]
    return lines + [
        f"{place} is new and required"
        for place, value in now.items()
        if place not in released and value == REQUIRED and place.split(": ")[0] in released
    ]


def of_python():
    surface = {}
    for name in thinwire.__all__:
        surface |= of_object(name, getattr(thinwire, name))
    cluster = typing.get_type_hints(thinwire.connect)["return"]
    surface |= of_methods("connect()", cluster)
    returned = {"connect().show()": cluster.show, "connect().dataset()": cluster.dataset}
    for place, function in (returned | {"moments()": thinwire.moments}).items():
        kind = typing.get_type_hints(function)["return"]
        surface |= {f"{place}.{field.name}": PRESENT for field in dataclasses.fields(kind)}
        surface |= of_methods(place, kind)
    return surface


def of_object(place, value):
    if not inspect.isclass(value):
        return of_function(place, value) if callable(value) else {place: PRESENT}
    if issubclass(value, Exception):
        bases = (base for base in value.__mro__ if base.__module__ == "builtins" or _is_ours(base))
        return {f"{place} is a {base.__name__}": PRESENT for base in bases}
    return of_function(place, value) | of_methods(place, value)


def _is_ours(kind):
    return kind.__name__ in thinwire.__all__


def of_methods(place, kind):
    """The signatures of scikit-learn's own methods are not ours to hold."""
    surface = {}
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") or name in ("__enter__", "__exit__"):
            is_borrowed = method.__module__.startswith("sklearn")
            member = f"{place}.{name}"
            surface |= {member: PRESENT} if is_borrowed else of_function(member, method)
    return surface


def of_function(place, function):
    surface = {place: PRESENT}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            surface[f"{place}: {parameter.kind.description}"] = PRESENT
            continue
        argument = f"{place}: {parameter.name}"
        is_required = parameter.default is parameter.empty
        surface[argument] = REQUIRED if is_required else repr(parameter.default)
        if parameter.kind != parameter.KEYWORD_ONLY:
            surface[f"{argument} position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            surface[f"{argument} by keyword"] = PRESENT
    return surface


def of_fitted():
    return {
        f"{name}.{attribute}": PRESENT
        for name in estimators.ESTIMATORS
        for attribute in estimators.fitted_attributes(estimators.fitted(name))
    }


def of_commands():
    plain = _parsers_under({})
    surface = {}
    for place, parser in plain.items():
        surface |= of_parser(place, parser)
    flags = {flag for parser in plain.values() for flag in parser._option_string_actions}
    variables = {
        "THINWIRE_" + flag[2:].replace("-", "_").upper() for flag in flags if flag[1] == "-"
    }
    for variable in sorted(variables):
        # A variable is heeded where setting it changes a flag's default.
        for place, parser in _parsers_under({variable: "set"}).items():
            for action, usual in zip(parser._actions, plain[place]._actions, strict=True):
                if action.default != usual.default:
                    surface[f"{place}: {action.option_strings[0]} from {variable}"] = PRESENT
    return surface


def of_variables():
    """Those that the source names. The flags' variables are among the commands."""
    packages = Path(thinwire.__file__).parents[2].glob("*/thinwire*/")
    source = "".join(path.read_text() for package in packages for path in package.rglob("*.py"))
    return dict.fromkeys(re.findall(r'environ\.get\("(THINWIRE_\w+)"', source), PRESENT)


def _parsers_under(variables):
    others = {name: text for name, text in os.environ.items() if not name.startswith("THINWIRE_")}
    with mock.patch.dict(os.environ, others | variables, clear=True):
        return dict(_parsers("thinwire", build_parser()))


def _parsers(place, parser):
    yield place, parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from _parsers(f"{place} {name}", command)


def of_parser(place, parser):
    surface = {place: PRESENT}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for name in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            flag = f"{place}: {name}"
            is_required = action.required and action.nargs != "*"
            surface[flag] = REQUIRED if is_required else repr(action.default)
            repeats = isinstance(action, argparse._AppendAction)
            surface[f"{flag} takes"] = f"{action.nargs}{', repeated' * repeats}"
            surface |= {f"{flag} choice {choice}": PRESENT for choice in action.choices or ()}
    return surface


def of_outputs(cluster, folder):
    """The keys of every command's JSON, and of every task's model."""
    reports = tasks.run_tasks(cluster, folder, tasks.Mix())
    reports |= tasks.run_other_commands(cluster, folder)
    places = [key for name, report in reports.items() for key in keys_of(f"{name} json", report)]
    for name in tasks.known_to(NEW):
        with np.load(folder / f"{name}.npz") as model:
            places += [f"{name} model {key}" for key in model]
    return dict.fromkeys(places, PRESENT)


def keys_of(place, value):
    yield place
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from keys_of(f"{place}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys_of(place, inner)


def schema():
    """Every proto file, each after those that it imports."""
    files = {}

    def add(file):
        for dependency in file.dependencies:
            add(dependency)
        files.setdefault(file.name, file.serialized_pb)

    for module in pkgutil.iter_modules(thinwire_common.v1.__path__):
        if module.name.endswith("_pb2"):
            add(importlib.import_module(f"thinwire_common.v1.{module.name}").DESCRIPTOR)
    descriptors = FileDescriptorSet()
    for serialised in files.values():
        descriptors.file.add().ParseFromString(serialised)
    return descriptors


def messages_of(descriptors):
    """(full name, descriptor), nested ones too."""

    def within(scope, messages):
        for message in messages:
            yield f"{scope}.{message.name}", message
            yield from within(f"{scope}.{message.name}", message.nested_type)

    return [pair for file in descriptors.file for pair in within(file.package, file.message_type)]


def of_protos(descriptors):
    surface, messages = {}, messages_of(descriptors)
    for name, message in messages:
        surface[name] = PRESENT
        for field in message.field:
            oneof = field.HasField("oneof_index") and message.oneof_decl[field.oneof_index].name
            form = field.number, field.label, field.type, field.type_name, oneof
            surface[f"{name}.{field.name}"] = repr(form)
    for scope, holder in [*messages, *((file.package, file) for file in descriptors.file)]:
        for enum in holder.enum_type:
            surface |= {f"{scope}.{enum.name}.{value.name}": value.number for value in enum.value}
    for file in descriptors.file:
        for service in file.service:
            for rpc in service.method:
                form = rpc.client_streaming, rpc.input_type, rpc.server_streaming, rpc.output_type
                surface[f"{file.package}.{service.name}/{rpc.name}"] = repr(form)
    return surface
