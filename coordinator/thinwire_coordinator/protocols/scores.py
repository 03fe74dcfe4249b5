"""Applies a linear model at every site, where the scores then stay.

Each site is sent the model's weights for its own columns, in its own order: at most 8 (k + 1)
bytes a column. It replies with file names. No rows are matched, so no row label crosses the wire.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import hashing
from thinwire_common.v1 import scores_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import MATCH_UNION
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.setup import matching
from thinwire_coordinator.protocols.setup.layout import open_dataset, partition_name
from thinwire_data.labels.lining_up import line_up


def conduct(run: Run, task: pb.ApplyModel) -> Conversation[Outcome]:
    weights = codec.decode(task.weights).astype(np.float64)
    shift = codec.decode(task.shift, (1, weights.shape[1]))[0].astype(np.float64)
    columns = codec.decode_labels(task.columns) if task.HasField("columns") else None
    if not weights.size or (columns is not None and len(columns) != len(shift)):
        raise InputError("the model is empty, or does not have one name for each column")
    sites = yield from open_dataset(run)
    positions = yield from _positions(run, sites, columns, len(shift))
    model = hashing.digest(task.SerializeToString(deterministic=True)) & 0xFFFFFFFF
    is_partial = partition_name(run) != "rows"
    steps = [_step(weights, shift, own, is_partial, model) for own in positions]
    replies = yield from run.ask_each(Round("write scores", steps, last=True), pb.ScoresWritten)
    written = [
        {"server": name, "rows": site.rows, "files": list(reply.files)}
        for name, site, reply in zip(run.servers, sites, replies, strict=True)
    ]
    facts = {"partition": partition_name(run), "k": len(weights), "partial": is_partial}
    return Outcome("transform", facts=facts | {"written": written})


def _positions(
    run: Run, sites: list[Description], columns: list[str] | None, width: int
) -> Conversation[list[Array]]:
    """For each site, where its columns stand in the model; -1 where they do not."""
    for name, site in zip(run.servers, sites, strict=True):
        if site.is_corpus:
            raise InputError(f"server {name} holds text, and this task needs a matrix")
    side_by_side = partition_name(run) == "columns"
    used = {i: site for i, site in enumerate(sites) if site.columns and (site.rows or side_by_side)}
    named = matching.all_labelled(run, used, "column names", lambda site: site.columns_fingerprint)
    labels = (yield from matching.column_labels(run, used)) if named and columns else {}
    positions = [np.full(site.columns, -1) for site in sites]
    for group in [list(used)] if side_by_side else [[index] for index in used]:
        sizes = [sites[index].columns for index in group]
        origin = "the dataset" if side_by_side else f"server {run.servers[group[0]]}"
        found = line_up(
            origin,
            [label for index in group for label in labels[index]] if labels else sum(sizes),
            columns or width,
            run.note,
            is_log=all(sites[index].is_log for index in group),
            lacking_is_zero=run.spec.match == MATCH_UNION,
        )
        for index, own in zip(group, np.split(found, np.cumsum(sizes)), strict=False):
            positions[index] = own
    return positions


def _step(
    weights: Array, shift: Array, positions: Array, is_partial: bool, model: int
) -> pb.WriteScores:
    known = positions >= 0
    step = pb.WriteScores(
        weights=codec.encode(weights[:, positions] * known), is_partial=is_partial, model=model
    )
    # What the site does not subtract from its own columns is the same for every row.
    left = shift.copy()
    if not is_partial and shift.any():
        step.shift.CopyFrom(codec.encode(shift[positions] * known))
        left[positions[known]] = 0
    step.offset.CopyFrom(codec.encode(0.0 - weights @ left))
    return step
