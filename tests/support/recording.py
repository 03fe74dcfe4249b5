"""All that the coordinator receives, and what of it is not masked."""

import itertools

from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import BatchReply
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import envelope, framing
from thinwire_coordinator.links.transport import InProcessTransport

# Drawn at random by the site. docs/sites/disclosure.md lists them.
RANDOM_FIELDS = {"instance", "public_key"}


class Recording(InProcessTransport):
    def __init__(self, handler):
        super().__init__(handler)
        self.exchanges = []

    def exchange(self, frames, tally):
        reply = super().exchange(frames, tally)
        self.exchanges.append((framing.join(frames, pb.Request), framing.join(reply, pb.Reply)))
        return reply


def rounds_of(wires):
    """For each step, alone or in a batch, its masking and all the sites' replies."""
    steps = []
    for own in zip(*(wire.exchanges for wire in wires), strict=True):
        masking, replies = own[0][0].masking, [envelope.unwrap(reply) for _, reply in own]
        if not isinstance(replies[0], BatchReply):
            steps.append((masking, replies))
            continue
        parts = zip(*(map(envelope.unwrap, reply.replies) for reply in replies), strict=True)
        steps += zip(masking.parts or itertools.repeat(masking), parts, strict=False)
    return steps


def in_the_clear(rounds):
    """Each distinct thing that a site said outside its masked words.

    How many sums are asked for, and in what shape, the coordinator chose from earlier sums. So a
    masked matrix may say only what its request fixed: the same from all sites, at one length.
    """
    said = set()
    for _, replies in rounds:
        for site, reply in enumerate(replies):
            for field, value in reply.ListFields():
                if field.name == "matrices" and all(m.kind == Matrix.KIND_MASKED for m in value):
                    assert list(map(outline, value)) == list(map(outline, replies[0].matrices))
                elif field.name not in RANDOM_FIELDS:
                    said.add((site, field.full_name, str(value)))
    return said


def outline(matrix):
    assert {field.name for field, _ in matrix.ListFields()} == {"rows", "columns", "kind", "masked"}
    return matrix.rows, matrix.columns, len(matrix.masked.words), len(matrix.masked.checksums)
