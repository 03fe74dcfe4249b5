"""Finds the protocol that a run asks for."""

import importlib

from thinwire_common.errors import InputError
from thinwire_common.v1.coordinator_pb2 import Match, Partition
from thinwire_common.wire import envelope
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run

# Each family's module has `conduct(run, task)`, and is imported on first use.
_FAMILIES = {
    "low_rank": "low_rank.task",
    "selection": "selection.task",
    "frequency": "frequency.task",
    "kernel": "kernels.task",
    "embedding": "embedding.task",
    "score": "scores",
}


def begin(run: Run) -> Conversation[Outcome]:
    task = envelope.unwrap(run.spec)
    if run.spec.partition not in Partition.values() or run.spec.match not in Match.values():
        raise InputError("the run names an unknown partition or way of matching labels")
    family = _FAMILIES[str(run.spec.WhichOneof("task"))]
    module = importlib.import_module(f"thinwire_coordinator.protocols.{family}")
    conversation: Conversation[Outcome] = module.conduct(run, task)
    return conversation
