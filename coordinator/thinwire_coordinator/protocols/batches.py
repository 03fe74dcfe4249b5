"""Puts the steps of several rounds into one, which saves the round trips between them."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

from google.protobuf.message import Message

from thinwire_common.errors import CorruptError, InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.masks_pb2 import Masking
from thinwire_common.wire import envelope
from thinwire_common.wire.batches import MOST_STEPS, fits_a_batch, part_of
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round, Run

A = TypeVar("A")
B = TypeVar("B")
Replies: TypeAlias = list[Message | None]

# Between the names of the rounds that make up one.
_JOINT = " + "


def batched(run: Run, conversation: Conversation[A]) -> Conversation[A]:
    """The same conversation, in which a round that can wait travels with the next."""
    waiting: list[Round] = []
    state = _advance(conversation, None)
    while isinstance(state, Round):
        if state.can_wait and _can_share(run, state):
            waiting.append(state)
            replies: Replies = [pb.Done()] * len(run.servers)
        else:
            *answers, replies = yield from _play(run, [*waiting, state])
            _check_done(run, waiting, answers)
            waiting = []
        state = _advance(conversation, replies)
    _check_done(run, waiting, (yield from _play(run, waiting)))
    return state[0]


def together(
    run: Run, first: Conversation[A], second: Conversation[B]
) -> Conversation[tuple[A, B]]:
    """Both conversations side by side. Within a round, the first one's step comes first."""
    both: list[Conversation[Any]] = [first, second]
    one, other = yield from side_by_side(run, both)
    return one, other


def side_by_side(run: Run, conversations: Sequence[Conversation[A]]) -> Conversation[list[A]]:
    """As many at a time as a batch has room for, if each also has a step that was waiting."""
    results, width = list[A](), MOST_STEPS // 2 if run.takes_batches else 1
    for start in range(0, len(conversations), width):
        group = [batched(run, own) for own in conversations[start : start + width]]
        states = [_advance(own, None) for own in group]
        while rounds := {i: state for i, state in enumerate(states) if isinstance(state, Round)}:
            answers = yield from _play(run, list(rounds.values()))
            for index, replies in zip(rounds, answers, strict=True):
                states[index] = _advance(group[index], replies)
        results += [state[0] for state in states if isinstance(state, tuple)]
    return results


def _advance(conversation: Conversation[A], replies: Replies | None) -> Round | tuple[A]:
    """Its next round, or its result."""
    try:
        return next(conversation) if replies is None else conversation.send(replies)
    except StopIteration as end:
        return (end.value,)


def _can_share(run: Run, round_: Round) -> bool:
    fits = all(isinstance(step, pb.Batch) or fits_a_batch(step) for step in round_.steps)
    return run.takes_batches and fits and not (round_.setup or round_.cache_keys)


def _play(run: Run, rounds: Sequence[Round]) -> Conversation[list[Replies]]:
    """Each round's replies, from one round if that is possible."""
    can_share = len(rounds) > 1 and all(_can_share(run, round_) for round_ in rounds)
    if not can_share or sum(len(_parts(round_.steps[0])) for round_ in rounds) > MOST_STEPS:
        answers = []
        for round_ in rounds:
            answers.append((yield round_))
        return answers
    steps = list(zip(*(round_.steps for round_ in rounds), strict=True))
    decoder = Decoder[pb.BatchReply, list[Message]](lambda reply: _anticipated(rounds, reply))
    name = _JOINT.join(round_.name for round_ in rounds)
    batches, masking = list(map(_batch_of, steps)), _masking(rounds)
    merged = Round(name, batches, last=rounds[-1].last, decoder=decoder, masking=masking)
    by_server = []
    replies = yield from run.ask_each(merged, pb.BatchReply)
    for server, reply in zip(run.servers, replies, strict=True):
        try:
            by_server.append(decoder(reply))
        except (ValueError, InputError):
            raise CorruptError(f"server {server} sent the wrong replies to {name}") from None
    return [list(own) for own in zip(*by_server, strict=True)]


def _parts(step: Message | None) -> Sequence[pb.CoreStep]:
    assert step is not None
    return step.steps if isinstance(step, pb.Batch) else [part_of(step)]


def _batch_of(steps: Sequence[Message | None]) -> pb.Batch:
    return pb.Batch(steps=[part for step in steps for part in _parts(step)])


def _masking(rounds: Sequence[Round]) -> Masking | None:
    if not any(round_.masking for round_ in rounds):
        return None
    parts: list[Masking] = []
    for round_ in rounds:
        own = round_.masking or Masking()
        parts += own.parts or [own] * len(_parts(round_.steps[0]))
    return Masking(parts=parts)


def _anticipated(rounds: Sequence[Round], reply: pb.BatchReply) -> list[Message]:
    """A server's reply to each of the rounds, which their own decoders have begun on."""
    parts, replies = list(reply.replies), []
    sizes = [len(r.steps[0].steps) if isinstance(r.steps[0], pb.Batch) else 0 for r in rounds]
    if len(parts) != sum(size or 1 for size in sizes):
        raise ValueError("a batch has the wrong number of replies")
    for round_, size in zip(rounds, sizes, strict=True):
        replies.append(pb.BatchReply(replies=parts[:size]) if size else envelope.unwrap(parts[0]))
        del parts[: size or 1]
        if round_.decoder:
            round_.decoder.anticipate(replies[-1])
    return replies


def _check_done(run: Run, rounds: Sequence[Round], answers: Sequence[Replies]) -> None:
    for round_, replies in zip(rounds, answers, strict=True):
        for server, reply in zip(run.servers, replies, strict=True):
            if not isinstance(reply, pb.Done):
                raise CorruptError(f"server {server} sent the wrong kind of reply to {round_.name}")
