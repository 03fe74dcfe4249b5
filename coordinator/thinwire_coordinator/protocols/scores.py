"""Applies a linear model at every site, where the scores then stay.

Each site is sent the model's weights for its own columns, in its own order: at most 8 (k + 1)
bytes a column, after whatever prepares them. It replies with file names. No rows are matched, so no
row label crosses the wire.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing
from thinwire_common.v1 import scores_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import MATCH_UNION
from thinwire_common.v1.core_steps_pb2 import Description, Place
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import cost_of_shipping
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.setup import arranging, matching
from thinwire_coordinator.protocols.setup.layout import (
    open_dataset,
)
from thinwire_data.labels import variants
from thinwire_data.labels.lining_up import Columns, line_up
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe


def conduct(run: Run, task: pb.ApplyModel) -> Conversation[Outcome]:
    weights = codec.decode(task.weights).astype(np.float64)
    shift = codec.decode(task.shift, (1, weights.shape[1]))[0].astype(np.float64)
    columns = codec.decode_labels(task.columns) if task.HasField("columns") else None
    if not weights.size or (columns is not None and len(columns) != len(shift)):
        raise InputError("the model is empty, or does not have one name for each column")
    recipe = wire.decode(task.recipe)
    recipe.check_fitted(None, len(shift))
    sites = yield from open_dataset(run)
    for name, site in zip(run.servers, sites, strict=True):
        if site.is_corpus:
            raise InputError(f"server {name} holds text, and this task needs a matrix")
    model = model_digest(task)
    is_partial = run.partition != "rows"
    if task.HasField("recipe") or any(site.is_unprepared for site in sites):
        positions = yield from _prepared(run, sites, recipe, columns, len(shift))
    else:
        labels = yield from _labels(run, sites, columns)
        positions = _positions(run, sites, labels, columns or len(shift), recipe)
    steps = [_step(weights, shift, own, is_partial, model) for own in positions]
    for step in steps if task.HasField("norms") else ():
        step.norms.CopyFrom(task.norms)
    replies = yield from run.ask_each(Round("write scores", steps, last=True), pb.ScoresWritten)
    written = [
        {"server": name, "rows": site.rows, "files": list(reply.files)}
        for name, site, reply in zip(run.servers, sites, replies, strict=True)
    ]
    facts = {"partition": run.partition, "k": len(weights), "partial": is_partial}
    facts["shipping_bytes"] = sum(map(cost_of_shipping, sites))
    return Outcome("transform", facts=facts | {"written": written})


def _prepared(
    run: Run, sites: list[Description], recipe: Recipe, columns: list[str] | None, width: int
) -> Conversation[list[Array]]:
    """Has the sites repeat the model's preparation. Returns the columns that each then has."""
    partition = run.partition
    _check(run, sites, recipe, partition)
    texts = [codec.decode_labels(reply.columns) for reply in (yield from arranging.list_text(run))]
    steps = []
    for site, text in zip(sites, texts, strict=True):
        wanted = columns if site.columns_fingerprint else None
        steps.append(wire.arrange_step(recipe.leaving_out(recipe.unknown_text(text, wanted))))
        steps[-1].for_model, steps[-1].choices.fill_means = True, recipe.fills_gaps
    has_variants = any(site.has_variants for site in sites)
    labels = (yield from _labels(run, sites, columns)) if has_variants else {}
    for index, names in labels.items():
        if sites[index].has_variants and columns:
            found = variants.align(names, columns)
            for said in found.notes():
                run.note(said, run.servers[index])
            labels[index] = found.renamed(names, columns)
            steps[index].turned.CopyFrom(codec.encode(found.turned.astype(np.int64)))
    sites = yield from arranging.arrange(run, sites, steps)
    labels = labels or (yield from _labels(run, sites, columns))
    positions = _positions(run, sites, labels, columns or width, recipe)
    held = [own[own >= 0] if partition == "columns" else np.arange(width) for own in positions]
    for index, (site, own, kept) in enumerate(zip(sites, positions, held, strict=True)):
        places = np.where(own >= 0, np.cumsum(own >= 0) - 1, -1) if partition == "columns" else own
        if partition == "rows" and site.rows and (lacks := recipe.note_if_lacking(own, width)):
            run.note(lacks, run.servers[index])
        run.placements[index] = Place(rows=site.rows, columns=len(kept))
        if not np.array_equal(places, np.arange(len(kept))):
            run.placements[index].column_positions.CopyFrom(
                codec.encode(np.diff(places, prepend=0))
            )
    applying = [wire.apply_step(recipe, columns, own) for own in held]
    yield from run.ask_each(Round("prepare", applying), Description)
    return held


def _check(run: Run, sites: list[Description], recipe: Recipe, partition: str) -> None:
    arranging.require_revision(run, sites, recipe)
    recipe.check_under(partition)
    spans_sites = recipe.after_adding(partition) or any(step.reads_whole_rows for step in recipe)
    # Rows are not matched here, so no site can tell which of them it should fill in.
    if partition != "rows" and (
        spans_sites or (recipe.fills_gaps and run.spec.match == MATCH_UNION)
    ):
        raise InputError(
            "this model's preparation needs whole rows, and no site has one; run `thinwire "
            f"transform MODEL FILE ... --partition {partition}` on one machine, without "
            f"{opt.per_site}"
        )
    for name, site in zip(run.servers, sites, strict=True):
        if site.has_variants and not recipe.is_of_genotypes:
            raise InputError(f"server {name} holds genotypes, and the model is of other data")


def _used(run: Run, sites: list[Description]) -> matching.Sites:
    side_by_side = run.partition == "columns"
    return {i: site for i, site in enumerate(sites) if site.columns and (site.rows or side_by_side)}


def _labels(
    run: Run, sites: list[Description], columns: list[str] | None
) -> Conversation[dict[int, list[str]]]:
    """The sites' column names, if they and the model have any."""
    used = _used(run, sites)
    named = matching.all_labelled(run, used, "column names", lambda site: site.columns_fingerprint)
    return (yield from matching.column_labels(run, used)) if named and columns else {}


def _positions(
    run: Run,
    sites: list[Description],
    labels: dict[int, list[str]],
    wanted: Columns,
    recipe: Recipe,
) -> list[Array]:
    """For each site, where its columns stand in the model; -1 where they do not."""
    side_by_side, used = run.partition == "columns", _used(run, sites)
    positions = [np.full(site.columns, -1) for site in sites]
    for group in [list(used)] if side_by_side else [[index] for index in used]:
        sizes = [sites[index].columns for index in group]
        origin = "the dataset" if side_by_side else f"server {run.servers[group[0]]}"
        names = [label for index in group for label in labels.get(index, ())]
        is_log = all(sites[index].is_log for index in group)
        if names and isinstance(wanted, list) and not is_log:
            variants.refuse_other_counted_alleles(names, wanted)
        found = line_up(
            origin,
            names or sum(sizes),
            wanted,
            (lambda _: None) if any(sites[index].has_grid for index in group) else run.note,
            is_log=is_log,
            lacking_is_zero=run.spec.match == MATCH_UNION,
            advice=recipe.advice_if_lacking,
        )
        for index, own in zip(group, np.split(found, np.cumsum(sizes)), strict=False):
            positions[index] = own
    return positions


def model_digest(task: pb.ApplyModel) -> int:
    """It is part of the name of each file of scores."""
    return hashing.digest(task.SerializeToString(deterministic=True)) & 0xFFFFFFFF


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
