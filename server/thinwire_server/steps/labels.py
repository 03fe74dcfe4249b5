"""Steps that show whether rows are paired as they should be, by hashes of their labels."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import hashing
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.labels import near
from thinwire_data.labels.pairing import HintDigest
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

# Enough that two labels in a sample hardly ever pass for nearly one, or two spellings for one.
_LOOSE_BITS = 48
_SPELLING_BITS = 14


@answers(pb.ListRowHints)
def list_row_hints(session: Session, _: pb.ListRowHints) -> pb.RowHintList:
    hints = session.shard.table.row_hints
    digests = (HintDigest.of(hint.name, hint.values, hint.is_binding) for hint in hints)
    return pb.RowHintList(hints=[pb.RowHint(**vars(digest)) for digest in digests])


@answers(pb.SampleSpellings)
def sample_spellings(session: Session, step: pb.SampleSpellings) -> pb.SpellingSample:
    loose, spellings = _hashes(session)
    kept = np.argsort(loose, kind="stable")[: step.smallest]
    return pb.SpellingSample(
        gaps=codec.encode(np.diff(loose[kept], prepend=0)), spellings=codec.encode(spellings[kept])
    )


@answers(pb.ShowSpelling)
def show_spelling(session: Session, step: pb.ShowSpelling) -> pb.Spelling:
    """Only the user's own files show the label itself."""
    loose, spellings = _hashes(session)
    for row in np.flatnonzero((loose == step.key) & (spellings == step.spelling)):
        label, is_outline = (session.shard.table.rows or [])[row], not session.site.is_local
        text = near.outline(label) if is_outline else label[:100]
        return pb.Spelling(text=text.encode(errors="replace").decode(), is_outline=is_outline)
    raise InputError("no row label has the hash that was asked for")


def _hashes(session: Session) -> tuple[Array, Array]:
    spellings = session.shard.row_keys % (1 << _SPELLING_BITS)
    loose = hashing.label_keys(near.loose_keys(session.shard.table.rows or []))
    return loose >> (63 - _LOOSE_BITS), spellings
