"""Steps that end a run."""

from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.models import Model
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.Keep)
def keep(session: Session, step: pb.Keep) -> pb.Done:
    arrays = {name: session.operand(step.arrays[name]) for name in sorted(step.arrays)}
    rotation = None
    if step.HasField("rotation"):
        if "components" not in arrays:
            raise InputError("a rotation was sent without components")
        rotation = codec.decode(step.rotation, (None, len(arrays["components"])))
    session.keep(Model(arrays, rotation, tuple(step.flipped)))
    return pb.Done()


@answers(pb.KeepModel)
def keep_model(session: Session, step: pb.KeepModel) -> pb.ModelKept:
    if (remains := session.remains()) is None:
        raise InputError("this site keeps no model of the run")
    return remains.complete(step)


@answers(pb.Close)
def close(session: Session, step: pb.Close) -> pb.Done:
    return pb.Done()
