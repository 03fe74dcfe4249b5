"""How a protocol ends: the model that the servers keep, and the labels that go with it."""

from thinwire_common.arrays import Array
from thinwire_common.v1.core_steps_pb2 import Done, Keep, Operand
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Run


def keep(run: Run, task: str, arrays: dict[str, Array], **held: int) -> Conversation[None]:
    """`held` names the arrays that the servers already have, with their slots."""
    operands = {name: Operand(value=codec.encode(array)) for name, array in arrays.items()}
    operands |= {name: Operand(slot=slot) for name, slot in held.items()}
    yield from run.ask("keep", Keep(task=task, arrays=operands), Done, last=True)
    run.broadcast = {**arrays, **dict.fromkeys(held)}


def column_labels(layout: Layout) -> dict[str, list[str]]:
    return {"columns": layout.columns} if layout.columns else {}
