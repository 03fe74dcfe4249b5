"""The set-up rounds: open the dataset everywhere, and place each shard in the whole matrix."""

import itertools
from dataclasses import replace

import numpy as np

from thinwire_common.errors import InputError, PeerError
from thinwire_common.mentions import from_wire, opt
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.masked import agreement
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import matching, preparation, row_checks
from thinwire_coordinator.protocols.setup.matching import Axis

PARTITIONS = ("rows", "columns", "sum")

_SOLE_TASKS = {"embedding": "embed", "score": "transform"}


def _task_name(run: Run) -> str:
    """As a site's --allow-tasks has it."""
    family = str(run.spec.WhichOneof("task"))
    if family == "low_rank":
        return "pca" if run.spec.low_rank.centre else "svd"
    if family == "analysis":
        return run.spec.analysis.name
    if family in _SOLE_TASKS:
        return _SOLE_TASKS[family]
    name = str(getattr(run.spec, family).WhichOneof("task"))
    return {"feature_pca": "kernel-pca", "general_nmf": "nmf"}.get(name, name)


def open_dataset(run: Run, prepares: bool = False) -> Conversation[list[pb.Description]]:
    """Every run's first round. `prepares` says that the caller honours the run's preparation."""
    for own in () if prepares else preparation.chosen(run):
        raise InputError(f"{own.as_typed} does not apply to this task")
    masked = run.partition if run.is_masked else ""
    step = pb.Open(dataset=run.spec.dataset, masked_partition=masked, task=_task_name(run))
    steps = [step] * len(run.servers)
    sites = yield from run.ask_each(Round("open", steps, setup=True), pb.Description)
    run.keepers = {i: site.columns_fingerprint for i, site in enumerate(sites) if site.keeps_models}
    seen: dict[int, str] = {}
    for name, site in zip(run.servers, sites, strict=True):
        if site.wire_version != handshake.WIRE_VERSION:
            raise PeerError(
                f"server {name} speaks version {site.wire_version} of the protocol and the "
                f"coordinator version {handshake.WIRE_VERSION}; upgrade the older one"
            )
        if site.sampler_fingerprint != handshake.sampler_fingerprint():
            raise PeerError(
                f"server {name} has another random sampler or coder than the coordinator; "
                "install the same thinwire on both"
            )
        if site.instance in seen:
            raise InputError(f"{seen[site.instance]} and {name} are one server, listed twice")
        seen[site.instance] = name
        for text in from_wire(site.notes, site.note_mentions):
            run.note(text, name)
    yield from agreement.settle(run, sites)
    least = handshake.MASKED_BATCHES if run.is_masked else handshake.BATCHES
    # A budget must know what each step has cost.
    run.takes_batches = not run.spec.max_bytes and all(site.revision >= least for site in sites)
    run.statistics = frozenset.intersection(*(frozenset(site.statistics) for site in sites))
    run.rows = sum(site.rows for site in sites)
    return sites


def lay_out(
    run: Run,
    *,
    centre: bool = False,
    match_rows: bool = True,
    column_labels: bool = True,
    adds_up_rows: bool = False,
) -> Conversation[Layout]:
    """Open, prepare and place.

    `centre` makes each share subtract its own column means; sites refuse that in a masked run
    under `rows`. Without `match_rows`, labelled rows
    of a large sum stay unmatched. Without `column_labels`, a columns partition sends no labels.
    A task that `adds_up_rows` of a sum honours the layout's `unapplied`.
    """
    sites = yield from open_dataset(run, prepares=True)
    partition = run.partition
    for name, site in zip(run.servers, sites, strict=True):
        if site.is_corpus:
            raise InputError(f"server {name} holds text, and this task needs a matrix")
    row_checks.note_doubtful_sites(run, sites, partition)
    preparing = None
    if preparation.is_needed(run, sites):
        preparing = preparation.Preparation(run, partition, sites, adds_up_rows)
        columns = yield from preparing.settle_columns()
        sites, match_rows = preparing.sites, match_rows or preparing.needs_matched_rows
    elif partition == "columns":
        columns = yield from matching.join_columns(run, sites, column_labels)
    else:
        columns = yield from matching.match_columns(run, sites)
    if partition == "rows":
        rows = Axis(sum(site.rows for site in sites))
    else:
        rows = yield from matching.match_rows(
            run, sites, match_rows or centre or partition != "sum"
        )
    if not rows.size or not columns.size:
        raise InputError(f"the dataset is empty: its shape is {rows.size} x {columns.size}")
    heights = [site.rows for site in sites]
    layout = Layout(
        partition,
        sites,
        (rows.size, columns.size),
        _spans(heights, rows.size, stacked=partition == "rows"),
        _spans([site.columns for site in sites], columns.size, stacked=partition == "columns"),
        columns.labels,
        rows.is_unmatched,
    )
    steps = [_placement(layout, index, rows, columns, centre) for index in range(len(sites))]
    run.rows, run.columns = layout.shape
    run.row_spans, run.column_spans = layout.row_spans, layout.column_spans
    if run.is_masked and partition != "columns":
        _justify(steps, sites, rows, columns)
    if rows.positions or columns.positions:
        yield from run.ask_each(Round("place", steps, setup=True), pb.Done)
    else:  # too small to be worth a round, or metering apart
        run.placements = dict(enumerate(steps))
    if preparing:
        left = yield from preparing.change_values(layout.shape)
        return replace(layout, unapplied=left or None)
    return layout


def require_partition(run: Run, task: str, *allowed: str) -> None:
    if run.partition not in allowed:
        raise InputError(f"{task} needs {opt.partition(' or '.join(allowed))}, not {run.partition}")


def _spans(sizes: list[int], whole: int, stacked: bool) -> list[slice]:
    if not stacked:
        return [slice(0, whole)] * len(sizes)
    ends = [0, *itertools.accumulate(sizes)]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _justify(steps: list[pb.Place], sites: list[pb.Description], rows: Axis, columns: Axis) -> None:
    """Under masks a site moves its entries only to where it can see that they belong."""
    first, *others = matching.with_data(sites).values()
    is_alike = all(site.columns_fingerprint == first.columns_fingerprint for site in others)
    is_listed = columns.labels and (columns.positions or not is_alike)
    labels = codec.encode_labels(columns.labels or []) if is_listed else None
    for index, step in enumerate(steps):
        step.columns_fingerprint = first.columns_fingerprint
        step.rows_fingerprint = first.rows_fingerprint
        if labels:
            step.all_columns.CopyFrom(labels)
        if rows.keys is not None:
            own = rows.positions.get(index, np.zeros(0, np.int64))
            lacking = np.delete(rows.keys, own[own >= 0])
            step.lacking_rows.CopyFrom(codec.encode(np.diff(lacking, prepend=0)))


def _placement(layout: Layout, index: int, rows: Axis, columns: Axis, centre: bool) -> pb.Place:
    down, across = layout.row_spans[index], layout.column_spans[index]
    step = pb.Place(
        rows=layout.sites[index].rows if rows.is_unmatched else down.stop - down.start,
        columns=across.stop - across.start,
        first_row=down.start,
        first_column=across.start,
        rows_by_label=rows.is_unmatched,
        centre=centre,
    )
    for field, axis in ((step.row_positions, rows), (step.column_positions, columns)):
        if index in axis.positions:
            field.CopyFrom(codec.encode(np.diff(axis.positions[index], prepend=0)))
    return step
