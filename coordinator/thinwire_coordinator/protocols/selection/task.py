"""Finds the protocol of a selection task."""

import importlib

from google.protobuf.message import Message

from thinwire_common.mentions import opt
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(run: Run, task: Message) -> Conversation[Outcome]:
    name = run.spec.selection.WhichOneof("task")
    protocol = importlib.import_module(f"thinwire_coordinator.protocols.selection.{name}")
    conversation: Conversation[Outcome] = protocol.conduct(run, task)
    return conversation


def obstacle_to_masks(run: Run, task: Message) -> str | None:
    name = run.spec.selection.WhichOneof("task")
    if name in ("kmeans", "general_nmf"):
        return None
    if name == "nmf":
        return f"nmf cannot be masked: choosing columns needs more than sums; {opt.general} can be"
    return f"{name} cannot be masked: it needs more than sums over the sites"
