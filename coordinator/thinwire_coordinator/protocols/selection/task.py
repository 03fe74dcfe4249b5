"""Finds the protocol of a selection task."""

import importlib

from google.protobuf.message import Message

from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(run: Run, task: Message) -> Conversation[Outcome]:
    name = run.spec.selection.WhichOneof("task")
    protocol = importlib.import_module(f"thinwire_coordinator.protocols.selection.{name}")
    conversation: Conversation[Outcome] = protocol.conduct(run, task)
    return conversation
