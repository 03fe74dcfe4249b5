"""One more round, for the sites that keep models: what the final broadcast left out.

down  the model's report, its small arrays, and the labels that are not the site's own
up    nothing, unless the site could not keep it
"""

import json

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run

# These tell of single sites, and no model needs them.
_PRIVATE_FACTS = ("notes", "sites", "assignments", "weights")
# For each site: the envelopes, and a reply that says what went wrong.
_OVERHEAD_BYTES = 300


def deliver(run: Run, outcome: Outcome) -> Conversation[None]:
    if not (run.keepers and _is_for_sites(run, outcome)):
        return
    model = run.completed(outcome)
    steps = {index: _step(run, model, columns) for index, columns in run.keepers.items()}
    if len(steps) * (max(s.ByteSize() for s in steps.values()) + _OVERHEAD_BYTES) > run.remaining:
        run.note("the byte budget left no room to complete the sites' own copies of the model")
        return
    for index, reply in (yield from run.ask_some("model", steps, pb.ModelKept, last=True)).items():
        if reply.problem:
            run.note(f"it could not keep the model: {reply.problem}", run.servers[index])


def _is_for_sites(run: Run, outcome: Outcome) -> bool:
    """Not a mere estimate, nor a model that needs something of other sites' single rows."""
    has_raw_rows = outcome.task == "css" and "rows" in outcome.arrays
    has_every_rows_scores = outcome.task == "spsd" and "kernel" in outcome.facts
    is_model = bool(outcome.arrays) and not run.spec.HasField("frequency")
    return is_model and not (has_raw_rows or has_every_rows_scores)


def _step(run: Run, model: Outcome, own_columns: int) -> pb.KeepModel:
    facts = {key: value for key, value in model.facts.items() if key not in _PRIVATE_FACTS}
    report = {"seed": run.spec.seed, "servers": len(run.servers), **facts}
    step = pb.KeepModel(task=model.task, report=codec.encode_labels([json.dumps(report)]))
    for name, array in model.arrays.items():
        if (model.task, name) == ("css", "vectors"):  # raw columns, which the model can do without
            continue
        values = None if _is_held(run, name, array) else codec.encode(array.reshape(1, -1))
        step.arrays[name].CopyFrom(pb.ModelArray(shape=array.shape, values=values))
    for name, texts in model.labels.items():
        is_own = hashing.labels_fingerprint(texts) == own_columns
        step.labels[name].CopyFrom(
            pb.ModelLabels(texts=None if is_own else codec.encode_labels(texts))
        )
    return step


def _is_held(run: Run, name: str, array: Array) -> bool:
    if name not in run.broadcast or array.dtype.kind != "f":
        return False
    sent = run.broadcast[name]
    return sent is None or np.array_equal(sent.ravel(), array.ravel())
