"""Tasks that are nothing but declared sums. Each is a module with `analyse(run, **options)`."""

import importlib
import inspect
import json
import pkgutil

from thinwire_common.errors import InputError
from thinwire_common.v1.coordinator_pb2 import Analysis
from thinwire_common.v1.core_steps_pb2 import Close, Done
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(run: Run, task: Analysis) -> Conversation[Outcome]:
    if task.name not in (module.name for module in pkgutil.iter_modules(__path__)):
        raise InputError(f"this coordinator has no analysis {task.name[:100]!r}")
    analyse = importlib.import_module(f"{__name__}.{task.name}").analyse
    try:
        bound = inspect.signature(analyse).bind(run, **json.loads(task.options or "{}"))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"the options do not suit {task.name}: {error}") from error
    outcome: Outcome = yield from analyse(*bound.args, **bound.kwargs)
    yield from run.ask("close", Close(), Done, last=True)
    return outcome


def obstacle_to_masks(run: Run, task: Analysis) -> str | None:
    return None
