"""Finds the protocol that a run asks for."""

import importlib
from typing import Any

from google.protobuf.message import Message

from thinwire_common.errors import InputError
from thinwire_common.v1.coordinator_pb2 import Match, Partition
from thinwire_common.wire import envelope
from thinwire_common.wire.masks.keys import LEAST_SITES
from thinwire_coordinator.protocols import site_models
from thinwire_coordinator.protocols.batches import batched
from thinwire_coordinator.protocols.masked.agreement import MasksRequiredError
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run

# Each family's module has `conduct(run, task)`, and is imported on first use. One that can be
# masked also has `obstacle_to_masks(run, task)`, which gives a reason or None.
_FAMILIES = {
    "low_rank": "low_rank.task",
    "selection": "selection.task",
    "frequency": "frequency.task",
    "kernel": "kernels.task",
    "embedding": "embedding.task",
    "score": "scores",
    "analysis": "analyses",
}
# Of the families that cannot be masked.
_COMMANDS = {"frequency": "moments or correlations", "embedding": "embed", "score": "transform"}


def begin(run: Run) -> Conversation[Outcome]:
    outcome = yield from _solve(run)
    yield from site_models.deliver(run, outcome)
    return outcome


def _solve(run: Run) -> Conversation[Outcome]:
    task = envelope.unwrap(run.spec)
    if run.spec.partition not in Partition.values() or run.spec.match not in Match.values():
        raise InputError("the run names an unknown partition or way of matching labels")
    family = _FAMILIES[str(run.spec.WhichOneof("task"))]
    module = importlib.import_module(f"thinwire_coordinator.protocols.{family}")
    try:
        return (yield from _conduct(run, module, task))
    except MasksRequiredError as servers:
        run.is_masked, reason = True, f"server {servers} answers only masked runs"
    run.note(f"the run is masked, because {reason}")
    return (yield from _conduct(run, module, task, f"{reason}, and "))


def _conduct(run: Run, module: Any, task: Message, lead: str = "") -> Conversation[Outcome]:
    if run.is_masked and (why := _obstacle_to_masks(run, module, task)):
        raise InputError(lead + why)
    conversation: Conversation[Outcome] = module.conduct(run, task)
    return batched(run, conversation)


def _obstacle_to_masks(run: Run, module: Any, task: Message) -> str | None:
    if not hasattr(module, "obstacle_to_masks"):
        name = _COMMANDS.get(str(run.spec.WhichOneof("task")), "this task")
        return f"{name} cannot be masked: it needs more than sums over the sites"
    if len(run.servers) < LEAST_SITES:
        return (
            f"a masked run needs at least {LEAST_SITES} sites, and this has {len(run.servers)}: "
            "with two, each learns the other's part from the sum"
        )
    why: str | None = module.obstacle_to_masks(run, task)
    return why
