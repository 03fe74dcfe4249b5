"""Matches the sites' columns by name and their rows by hashed label."""

import functools
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.mentions import opt
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import MATCH_INTERSECTION, MATCH_SAME, MATCH_UNION
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup import row_checks
from thinwire_data.labels import joins, matching
from thinwire_data.labels.names import column_keys, listed
from thinwire_data.labels.near import may_nearly_match
from thinwire_data.labels.variants import refuse_other_counted_alleles

# The union's size is estimated from this many smallest hashes, to about 1.6%.
_ROW_SAMPLE = 4096
_KEY_RANGE = 2.0**63
_ADVICE = (
    f"give {opt.match('union')} (what a site lacks counts as zero) or {opt.match('intersection')}"
)
_CHECK_IDS = (
    f"check that {opt.row_id} names the same ids at every site, and that {opt.partition} is right"
)

Sites = dict[int, pb.Description]


@dataclass(frozen=True)
class Axis:
    size: int
    labels: list[str] | None = None
    # Where each site's entries go, for the sites that are not in place already.
    positions: dict[int, Array] = field(default_factory=dict)
    is_unmatched: bool = False
    keys: Array | None = None  # the sorted hashes of all the rows, if any site's must move


def match_columns(run: Run, descriptions: list[pb.Description]) -> Conversation[Axis]:
    sites = with_data(descriptions)
    if len(units := {site.units for site in sites.values()} - {""}) > 1:
        run.note(
            f"the sites declare different units, which are not converted: {listed(sorted(units))}"
        )
    if not all_labelled(run, sites, "column names", lambda site: site.columns_fingerprint):
        return Axis(_common_size(run, sites, "columns", lambda site: site.columns))
    labels = yield from column_labels(run, sites)
    is_log = all(site.is_log for site in sites.values())
    if run.spec.match != MATCH_INTERSECTION and not is_log:
        refuse_other_counted_alleles(*labels.values())
    keys = column_keys(labels, is_log)
    written = {
        k: label for i in reversed(keys) for k, label in zip(keys[i], labels[i], strict=True)
    }
    intersect = run.spec.match == MATCH_INTERSECTION
    union = matching.joined(keys.values(), intersect)
    names = {run.servers[index]: [written[key] for key in own] for index, own in keys.items()}
    if intersect:
        if not union:
            near = joins.near_names("columns", names)
            raise InputError("the sites have no column in common" + (f"; {near}" if near else ""))
    elif is_log and any(own != union for own in keys.values()):
        union = matching.in_log_order(union)
    elif run.spec.match == MATCH_SAME and not is_log:
        _refuse_different_columns(run, sites, keys, written, names)
    for note in joins.columns_notes(names, intersect, is_log):
        run.note(note)
    moved = {site: own for site, own in keys.items() if own != union}
    positions = dict(zip(moved, matching.positions_in(union, moved.values()), strict=True))
    return Axis(len(union), [written[key] for key in union], positions)


def join_columns(run: Run, descriptions: list[pb.Description], wanted: bool) -> Conversation[Axis]:
    """Under a columns partition every site brings its own."""
    size = sum(site.columns for site in descriptions)
    sites = {index: site for index, site in enumerate(descriptions) if site.columns}
    for index, site in sites.items():
        if not site.rows and run.spec.match != MATCH_UNION and any(s.rows for s in descriptions):
            raise InputError(
                f"server {run.servers[index]} has {site.columns:,} columns and no rows; leave it "
                f"out, or give {opt.match('union')} to count them as zero"
            )
    if not wanted or not any(site.columns_fingerprint for site in sites.values()):
        return Axis(size)
    all_labelled(run, sites, "column names", lambda site: site.columns_fingerprint)
    labels = yield from column_labels(run, sites)
    keys = column_keys(labels, all(site.is_log for site in sites.values()))
    joined, joined_keys = ([x for own in kind.values() for x in own] for kind in (labels, keys))
    if repeated := [key for key, count in Counter(joined_keys).items() if count > 1]:
        holders = [run.servers[index] for index, own in keys.items() if repeated[0] in own]
        label = joined[joined_keys.index(repeated[0])]
        raise InputError(
            f"under {opt.partition('columns')} each column has one site, but {label!r} is at "
            f"{' and '.join(holders)}; rename it, make it the {opt.row_id}, or change the "
            "partition"
        )
    return Axis(size, joined)


def match_rows(run: Run, descriptions: list[pb.Description], needed: bool) -> Conversation[Axis]:
    """Hashes cross the wire only if the sites' labels differ; all of them only if `needed`."""
    sites = with_data(descriptions)
    labelled = all_labelled(run, sites, "row labels", lambda site: site.rows_fingerprint)
    if not labelled:
        yield from row_checks.check_positions(run, sites)
    if not labelled or len({site.rows_fingerprint for site in sites.values()}) == 1:
        return Axis(_common_size(run, sites, "rows", lambda site: site.rows))
    is_log = all(site.is_log for site in sites.values())
    intersect = run.spec.match == MATCH_INTERSECTION and not is_log
    strict = run.spec.match == MATCH_SAME and not is_log
    step = pb.ListRows(smallest=0 if needed or strict or intersect else _ROW_SAMPLE)
    cache_keys = {i: site.rows_fingerprint ^ (step.smallest + 1) for i, site in sites.items()}
    replies = yield from run.ask_some(
        "row labels", dict.fromkeys(sites, step), pb.RowList, setup=True, cache_keys=cache_keys
    )
    keys = {index: np.cumsum(codec.decode(reply.gaps)[0]) for index, reply in replies.items()}
    ends = [own[-1] for index, own in keys.items() if len(own) < sites[index].rows]
    # Up to the end of the shortest sample, every site has sent all its hashes.
    compared = {i: own[own <= min(ends)] for i, own in keys.items()} if ends else keys
    every, holders = np.unique(np.concatenate(list(compared.values())), return_counts=True)
    shared, common = every[holders > 1], every[holders == len(sites)]
    apart = [i for i, own in compared.items() if len(own) and not np.isin(own, shared).any()]
    short = [
        i for i, own in keys.items() if strict and not sites[i].is_log and len(own) < len(every)
    ]
    near = None
    if len(common) < len(every):
        fails = bool(short) or (intersect and not len(common))
        near = yield from _near_rows(run, sites, replies, fails, bool(apart))
    if short:
        advice = _CHECK_IDS if apart else _ADVICE
        raise InputError(
            f"server {run.servers[short[0]]} lacks {len(every) - len(keys[short[0]]):,} of the "
            f"{len(every):,} row labels that the sites have between them; {near or advice}"
        )
    if intersect and not len(common):
        raise InputError(f"the sites have no row label in common; {near or _CHECK_IDS}")
    if len(common) < len(every):
        sizes = {run.servers[index]: len(own) for index, own in compared.items()}
        what = "row labels in a sample" if ends else "row labels"
        run.note(joins.summary(what, sizes, len(every), len(common), intersect))
    if apart:
        run.note("none of its row labels was found at another site", run.servers[apart[0]])
    if near:
        run.note(near)
    if ends:
        last = matching.joined_hashes(keys.values(), False)[_ROW_SAMPLE - 1]
        estimate = round((_ROW_SAMPLE - 1) * _KEY_RANGE / float(last))
        return Axis(max(estimate, *(site.rows for site in sites.values())), is_unmatched=True)
    union = common if intersect else every
    positions = dict(zip(keys, matching.positions_in_hashes(union, keys.values()), strict=True))
    return Axis(len(union), positions=positions, keys=union)


def _near_rows(
    run: Run, sites: Sites, replies: dict[int, pb.RowList], fails: bool, is_apart: bool
) -> Conversation[str | None]:
    """Bytes are spent on spellings only where there is cause, or the run fails anyway."""
    able = {index: sites[index] for index, reply in replies.items() if reply.styles}
    styles = functools.reduce(operator.or_, (reply.styles for reply in replies.values()))
    is_doubtful = fails or may_nearly_match(styles)
    if len(able) < 2 or not (is_doubtful or is_apart):
        return None
    sample = row_checks.MIXED_STYLES_SAMPLE if is_doubtful else row_checks.DISJOINT_SAMPLE
    return (yield from row_checks.near_rows(run, able, sample))


def with_data(descriptions: list[pb.Description]) -> Sites:
    return {index: site for index, site in enumerate(descriptions) if site.rows and site.columns}


def all_labelled(
    run: Run, sites: Sites, what: str, fingerprint: Callable[[pb.Description], int]
) -> bool:
    labelled = [run.servers[index] for index, site in sites.items() if fingerprint(site)]
    bare = [run.servers[index] for index, site in sites.items() if not fingerprint(site)]
    if labelled and bare:
        raise InputError(
            f"server {labelled[0]} has {what} and server {bare[0]} has none, so they cannot be "
            f"matched; give them at every site ({opt.names}, {opt.row_id}) or at none"
        )
    return bool(labelled)


def _common_size(run: Run, sites: Sites, what: str, size: Callable[[pb.Description], int]) -> int:
    sizes = {index: size(site) for index, site in sites.items()}
    first = next(iter(sizes), None)
    for index, own in sizes.items():
        if first is not None and own != sizes[first]:
            raise InputError(
                f"the shards' shapes do not match: server {run.servers[index]} has {own:,} {what} "
                f"and server {run.servers[first]} has {sizes[first]:,}; is {opt.partition} right?"
            )
    return max(sizes.values(), default=0)


def column_labels(run: Run, sites: Sites) -> Conversation[dict[int, list[str]]]:
    """One site speaks for all that share its fingerprint."""
    keys = {index: site.columns_fingerprint for index, site in sites.items()}
    speakers = {key: index for index, key in reversed(keys.items())}
    steps = dict.fromkeys(speakers.values(), pb.ListColumns())
    replies = yield from run.ask_some(
        "column labels", steps, pb.ColumnList, setup=True, cache_keys=keys
    )
    lists = {keys[index]: codec.decode_labels(reply.labels) for index, reply in replies.items()}
    for index, site in sites.items():
        own = lists[keys[index]]
        if len(own) != site.columns:
            raise CorruptError(f"server {run.servers[index]} sent the wrong number of labels")
        if (label := matching.most_repeated(own)) is not None:
            raise InputError(f"server {run.servers[index]} has two columns named {label!r}")
    return {index: lists[keys[index]] for index in sites}


def _refuse_different_columns(
    run: Run,
    sites: Sites,
    keys: dict[int, list[str]],
    written: dict[str, str],
    names: dict[str, list[str]],
) -> None:
    """A log may lack columns; a wide table may not."""
    first = next((index for index in keys if not sites[index].is_log), 0)

    def only(one: int, other: int) -> str:
        known = set(keys[one if sites[other].is_log else other])
        extra = listed(written[key] for key in keys[one] if key not in known)
        return extra and f"only server {run.servers[one]} has {extra}; "

    for index in keys:
        if difference := only(first, index) + only(index, first):
            advice = joins.near_names("columns", names) or _ADVICE
            raise InputError(f"the sites' columns differ: {difference}{advice}")
