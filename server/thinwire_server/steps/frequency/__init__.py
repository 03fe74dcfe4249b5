"""Steps that weigh a site's counts, draw keys from them and look keys up."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.counts import count_functions
from thinwire_common.v1 import frequency_pb2 as pb
from thinwire_common.wire import codec, key_sets
from thinwire_server.session import Session
from thinwire_server.steps.frequency.sampler import Sampler
from thinwire_server.steps.frequency.tuples import TupleCounts
from thinwire_server.steps.frequency.vector import KeyedCounts, VectorCounts
from thinwire_server.steps.registry import answers


@dataclass(frozen=True)
class _Drawn:
    keys: Array


@answers(pb.WeighCounts)
def weigh_counts(session: Session, step: pb.WeighCounts) -> pb.CountsWeight:
    function = count_functions.resolve(step.function)
    if not math.isclose(function.signature(), step.signature, rel_tol=1e-9):
        raise InputError(
            f"the function {step.function!r} is not the same here as at the coordinator; "
            "install one version of it everywhere"
        )
    reply = pb.CountsWeight()
    if step.HasField("tuples"):
        sampler = Sampler(TupleCounts(session, step.tuples), function)
    elif session.shard.table.rows:
        keyed = KeyedCounts(session)
        sampler, reply.key_bytes = Sampler(keyed, function), keyed.key_bytes()
    else:
        sampler = Sampler(VectorCounts(session), function)
    session.keep(sampler)
    reply.log_weight = sampler.log_weight()
    return reply


@answers(pb.DrawKeys)
def draw_keys(session: Session, step: pb.DrawKeys) -> pb.DrawnKeys:
    session.reveal("sampled keys")
    limits.check("the number of draws", step.draws, key_sets.MOST_DRAWS)
    sampler = session.recall(Sampler)
    keys, repeats = sampler.draw(step.draws, step.seed)
    session.keep(_Drawn(keys))
    return pb.DrawnKeys(keys=key_sets.encode_keys(keys), repeats=codec.encode(repeats))


@answers(pb.LookUpKeys)
def look_up_keys(session: Session, step: pb.LookUpKeys) -> pb.KeyCounts:
    session.reveal("the counts of sampled keys")
    sampler = session.recall(Sampler)
    keys = key_sets.decode_keys(step.keys, sampler.counts.width)
    limits.check("the number of keys to look up", len(keys), key_sets.MOST_DRAWS)
    if step.HasField("drawn"):
        drawn = session.recall(_Drawn).keys
        keys = np.concatenate([drawn[codec.decode(step.drawn, (1, len(drawn)))[0] != 0], keys])
    counts = sampler.look_up(keys, step.settle)
    return pb.KeyCounts(counts=key_sets.encode_counts(counts), log_weight=sampler.log_weight())
