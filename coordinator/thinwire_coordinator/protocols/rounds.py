"""The vocabulary that protocols are written in.

A protocol is a generator: it yields a Round, receives the replies in server order, and returns an
Outcome. Given the same replies it must yield the same rounds, because a run resumes by replay.
"""

import contextlib
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.mentions import Wording, marked
from thinwire_common.numerics import hashing
from thinwire_common.v1.coordinator_pb2 import Partition, RunSpec
from thinwire_common.v1.core_steps_pb2 import Done, Keep, Matrices, Operand, Place
from thinwire_common.v1.masks_pb2 import Masking
from thinwire_common.wire import codec

T = TypeVar("T")
R = TypeVar("R", bound=Message)


class Decoder(Generic[R, T]):
    """A pure function of a reply, which the driver may apply early, while others are awaited."""

    def __init__(self, decode: Callable[[R], T]) -> None:
        self._decode = decode
        self._early: dict[int, tuple[R, T]] = {}

    def anticipate(self, reply: R) -> None:
        with contextlib.suppress(Exception):  # it is raised again in the protocol's own time
            self._early[id(reply)] = reply, self._decode(reply)

    def __call__(self, reply: R) -> T:
        early = self._early.pop(id(reply), None)
        return early[1] if early else self._decode(reply)


@dataclass(frozen=True)
class Round:
    name: str
    steps: Sequence[Message | None]  # one a server; None leaves that server out
    setup: bool = False  # metered apart
    last: bool = False  # lets the servers forget the run
    # For steps that change nothing: a key under which each reply may be reused by later runs.
    cache_keys: Sequence[int] | None = None
    decoder: Decoder[Any, Any] | None = None
    masking: Masking | None = None  # set by `sums`, in a masked run
    # Its replies say nothing, so it may travel with the next round.
    can_wait: bool = False


Conversation: TypeAlias = Generator[Round, list[Message | None], T]


@dataclass(frozen=True)
class Outcome:
    task: str  # the command's name
    arrays: dict[str, Array] = field(default_factory=dict)  # the model
    labels: dict[str, list[str]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # plain JSON values


@dataclass
class Run:
    """All that a protocol knows besides the replies."""

    spec: RunSpec
    servers: list[str]
    # Bytes so far, without retries: a fault must not change a protocol's decisions.
    spent: int = 0
    # By server: placements that will travel with its next request.
    placements: dict[int, Place] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # What was done to the values. It joins the outcome: its facts as the report's `preparation`.
    prepared: Outcome = field(default_factory=lambda: Outcome("preparation"))

    def __post_init__(self) -> None:
        # A site that requires masks makes it so too.
        self.is_masked = self.spec.masked
        self.has_signed_keys = False
        # The servers that keep models, by number, with the fingerprints of their column names.
        self.keepers: dict[int, int] = {}
        # The arrays that the servers were last left with; None for one that was already in a slot.
        self.broadcast: dict[str, Array | None] = {}
        # Of the whole matrix and of each share in it. Until it is laid out, the rows of all sites.
        self.rows = self.columns = 0
        self.row_spans = self.column_spans = [slice(None)] * len(self.servers)
        self.takes_batches = False  # several core steps may share a round
        self.statistics: frozenset[int] = frozenset()  # the keys of those that all servers know
        self.lanes: set[int] = set()  # of the masked sums under way

    @property
    def partition(self) -> str:
        return Partition.Name(self.spec.partition).removeprefix("PARTITION_").lower()

    def note(self, text: str, server: str | None = None) -> None:
        """Tell the user what was left out, decided or found suspicious, at a server or overall."""
        text = Wording(text if server is None else f"{server}: {marked(text)}")
        if text not in self.notes:
            self.notes.append(text)

    def completed(self, outcome: Outcome) -> Outcome:
        """With the run's notes and preparation."""
        notes = [*self.notes, *outcome.facts.get("notes", ())]
        known = list(outcome.labels.values())
        labels = {name: own for name, own in self.prepared.labels.items() if own not in known}
        return Outcome(
            outcome.task,
            outcome.arrays | self.prepared.arrays,
            outcome.labels | labels,
            outcome.facts
            | {"preparation": self.prepared.facts, "notes": notes, "masked": self.is_masked},
        )

    @property
    def remaining(self) -> float:
        return self.spec.max_bytes - self.spent if self.spec.max_bytes else math.inf

    def seed(self, *purpose: str | int) -> int:
        return hashing.derive(self.spec.seed, *purpose)

    def ask(
        self, name: str, step: Message, reply_type: type[R], *, last: bool = False
    ) -> Conversation[list[R]]:
        """Send every server the same step."""
        return self.ask_each(Round(name, [step] * len(self.servers), last=last), reply_type)

    def tell(self, name: str, step: Message) -> Conversation[None]:
        """Send every server a step whose reply is Done, with the next round if possible."""
        yield from self.ask_each(Round(name, [step] * len(self.servers), can_wait=True), Done)

    def ask_each(self, round_: Round, reply_type: type[R]) -> Conversation[list[R]]:
        """The replies of the servers that were sent a step, in server order."""
        replies = yield round_
        answered = []
        for server, step, reply in zip(self.servers, round_.steps, replies, strict=True):
            if isinstance(reply, reply_type):
                answered.append(reply)
            elif step is not None:
                raise CorruptError(f"server {server} sent the wrong kind of reply to {round_.name}")
        return answered

    def ask_some(
        self,
        name: str,
        steps: Mapping[int, Message],
        reply_type: type[R],
        *,
        setup: bool = False,
        last: bool = False,
        cache_keys: Mapping[int, int] | None = None,
    ) -> Conversation[dict[int, R]]:
        """Steps, keys and replies go by the servers' numbers."""
        everyone = range(len(self.servers))
        keys = [cache_keys.get(index, 0) for index in everyone] if cache_keys else None
        round_ = Round(name, [steps.get(index) for index in everyone], setup, last, keys)
        return dict(zip(sorted(steps), (yield from self.ask_each(round_, reply_type)), strict=True))

    def keep(self, task: str, arrays: dict[str, Array], **held: int) -> Conversation[None]:
        """Leave the servers a model. `held` names arrays that they have, with their slots."""
        operands = {name: Operand(value=codec.encode(array)) for name, array in arrays.items()}
        operands |= {name: Operand(slot=slot) for name, slot in held.items()}
        yield from self.ask("keep", Keep(task=task, arrays=operands), Done, last=True)
        self.broadcast = {**arrays, **dict.fromkeys(held)}


def matrices(reply: Matrices, *shapes: tuple[int | None, int]) -> list[Array]:
    """Those in a server's reply, checked against what was asked for."""
    if len(reply.matrices) != len(shapes):
        raise CorruptError("a server sent the wrong number of matrices")
    return [codec.decode(*pair) for pair in zip(reply.matrices, shapes, strict=True)]


def only_matrix(reply: Matrices, shape: tuple[int | None, int]) -> Array:
    return matrices(reply, shape)[0]
