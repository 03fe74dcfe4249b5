"""Looks for rows that are missing, doubled or wrongly paired. Clean data costs no round."""

from collections import defaultdict

import numpy as np

from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_data.labels import joins, near, pairing

# Up to this many labels of a site are compared, at 7 bytes each. All sites draw the same sample.
MIXED_STYLES_SAMPLE = 1024
# Where a site shares no label, most of them would nearly match if any did.
DISJOINT_SAMPLE = 64


def note_doubtful_sites(run: Run, sites: list[pb.Description], partition: str) -> None:
    """A failed export leaves a header alone, and a mistaken one another site's rows."""
    first_with: dict[int, str] = {}
    for name, site in zip(run.servers, sites, strict=True):
        if not site.rows:
            run.note("it has no rows, so the answer is that of the other sites alone", name)
        elif partition == "rows" and (key := site.rows_fingerprint or site.fingerprint):
            if key in first_with:
                what = "row labels" if site.rows_fingerprint else "data"
                run.note(
                    f"{first_with[key]} and {name} have the same {what}; "
                    "a row that is at both counts twice"
                )
            first_with.setdefault(key, name)


def check_positions(run: Run, sites: dict[int, pb.Description]) -> Conversation[None]:
    """Refuses to pair rows by position if the sites' files show that it would be wrong."""
    names = {index: f"server {run.servers[index]}" for index in sites}
    pairing.check_dropped_rows({names[i]: site.dropped_rows for i, site in sites.items()})
    steps = {index: pb.ListRowHints() for index, site in sites.items() if site.has_row_hints}
    if len(steps) < 2:
        return
    replies = yield from run.ask_some("row order", steps, pb.RowHintList, setup=True)
    hints = {
        names[index]: [
            pairing.HintDigest(hint.name, hint.in_order, hint.in_any_order, hint.is_binding)
            for hint in reply.hints
        ]
        for index, reply in replies.items()
    }
    pairing.check_hints(hints, run.note)


def near_rows(run: Run, sites: dict[int, pb.Description], sample: int) -> Conversation[str | None]:
    """A sentence on the row labels that nearly match across these sites, if any do."""
    steps = dict.fromkeys(sites, pb.SampleSpellings(smallest=sample))
    keys = {index: site.rows_fingerprint ^ sample for index, site in sites.items()}
    replies = yield from run.ask_some(
        "row spellings", steps, pb.SpellingSample, setup=True, cache_keys=keys
    )
    seen: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for index, reply in replies.items():
        loose = np.cumsum(codec.decode(reply.gaps)[0])
        exact = codec.decode(reply.spellings, (1, len(loose)))[0]
        for key, spelling in zip(loose.tolist(), exact.tolist(), strict=True):
            seen[key][index].add(spelling)
    differing = {key: pair for key, own in seen.items() if (pair := _two_spellings(own))}
    if not differing:
        return None
    key, pair = next(iter(differing.items()))
    shows = {index: pb.ShowSpelling(key=key, spelling=own) for index, own in pair.items()}
    shown = yield from run.ask_some("a row's spelling", shows, pb.Spelling, setup=True)
    example = " and ".join(
        f"{near.in_words([reply.text])} at {run.servers[index]}" for index, reply in shown.items()
    )
    if any(reply.is_outline for reply in shown.values()):
        example += " (with 9, A and a in place of digits and letters)"
    is_sample = any(site.rows > sample for site in sites.values())
    return joins.near_note("row labels", "at least " * is_sample + f"{len(differing):,}", example)


def _two_spellings(sites: dict[int, set[int]]) -> dict[int, int] | None:
    """Two sites, each with a spelling that the other lacks."""
    for index, own in sites.items():
        for other, theirs in sites.items():
            if own - theirs and theirs - own:
                return {index: min(own - theirs), other: min(theirs - own)}
    return None
