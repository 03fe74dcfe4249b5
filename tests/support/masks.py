"""Masked sums with no protocol around them, and a coordinator that a test steers by hand."""

import dataclasses

import numpy as np

from tests.support.clusters import handlers_for
from thinwire_common.net.authority import Authority, Party
from thinwire_common.v1 import core_steps_pb2 as core
from thinwire_common.v1 import masks_pb2 as masks
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import RunSpec
from thinwire_common.wire import envelope, framing
from thinwire_coordinator.protocols.batches import batched
from thinwire_coordinator.protocols.rounds import Run
from thinwire_coordinator.protocols.setup.layout import lay_out
from thinwire_server.handler import Handler
from thinwire_server.masking.conditions import PARTITIONS, MaskConditions

WHOLE_NUMBERS = masks.Masking(
    forms=[masks.TermForm(step_exponents=[0], bits=bytes([56]), secret_dither=True)]
)


def names_of(pieces):
    return [f"site{number}" for number in range(1, len(pieces) + 1)]


def identity(authority, name, role="server", days=1):
    return authority.issue(Party(role, (name,)), days)


def guarded_handlers(pieces, authority=None, audit=None, **conditions):
    """Sites that require masks, with certificates, each naming all the others as its peers."""
    authority, names = authority or Authority.create(), names_of(pieces)
    conditions = {
        "are_required": True,
        "peers": frozenset(names),
        "partitions": PARTITIONS,
    } | conditions
    return [
        Handler(
            dataclasses.replace(
                plain.site, masks=MaskConditions(identity=identity(authority, name), **conditions)
            ),
            audit,
        )
        for name, plain in zip(names, handlers_for(pieces), strict=True)
    ]


class Line:
    """To one site, for one run."""

    def __init__(self, handler, run=1):
        self.handler, self.run, self.sequence = handler, run, 0

    def send(self, step, masking=None, place=None):
        request = pb.Request(run=self.run, sequence=self.sequence, masking=masking, place=place)
        frames = framing.split(envelope.wrap(step, request), pb.RequestFrame)
        reply = framing.join(self.handler.step(frames), pb.Reply)
        if reply.HasField("failure"):
            raise envelope.from_failure(reply.failure)
        self.sequence += 1
        return envelope.unwrap(reply)

    def offer(self, sites, position, partition="rows", task=b"task"):
        self.send(core.Open(dataset="data", masked_partition=partition))
        return self.send(masks.OfferKey(task=task, sites=sites, position=position))

    def agree(self, others):
        return self.send(masks.AgreeKeys(offers=others), WHOLE_NUMBERS)


def in_place(handler):
    shard = handler.site.datasets["data"]
    return core.Place(
        rows=shard.shape[0],
        columns=shard.shape[1],
        columns_fingerprint=shard.columns_fingerprint,
        rows_fingerprint=shard.rows_fingerprint,
    )


def keyed_lines(handlers, partition="rows", run=1, placed=True):
    lines = [Line(handler, run) for handler in handlers]
    offers = [line.offer(names_of(lines), index, partition) for index, line in enumerate(lines)]
    for index, line in enumerate(lines):
        line.agree(offers[:index] + offers[index + 1 :])
        if placed:
            line.send(in_place(line.handler))
    return lines


def converse(pieces, partition, protocol, signed=False, masked=True):
    """What `protocol(run, layout)` returns, and the names of its rounds."""
    spec = RunSpec(dataset="data", partition=f"PARTITION_{partition.upper()}", masked=masked)
    spec.low_rank.SetInParent()  # a run names its task when it opens the dataset
    run, names = Run(spec, names_of(pieces)), []
    lines = [Line(handler) for handler in (guarded_handlers if signed else handlers_for)(pieces)]

    def whole():
        layout = yield from lay_out(run)
        names.clear()
        return (yield from protocol(run, layout))

    conversation, replies = batched(run, whole()), None
    try:
        while True:
            round_ = conversation.send(replies)
            names.append(round_.name)
            replies = [
                None
                if step is None
                else line.send(step, round_.masking, run.placements.pop(i, None))
                for i, (line, step) in enumerate(zip(lines, round_.steps, strict=True))
            ]
    except StopIteration as end:
        return end.value, names


def spectrum(rows, columns, seed=0, decay=0.8):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    return rng.normal(size=(rows, columns)) * decay ** np.arange(columns) @ turn + rng.normal(
        size=columns
    )
