"""Matches the cohorts' genetic variants by position and alleles."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1.coordinator_pb2 import MATCH_UNION
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup import matching
from thinwire_data.labels import variants

_BUILDS = "are their positions on one build of the genome?"


def match_variants(
    run: Run, descriptions: list[Description]
) -> Conversation[tuple[matching.Axis, dict[int, Array]]]:
    """The variants that all have, or with --match union any; and which each site must turn."""
    sites = matching.with_data(descriptions)
    if not sites:
        return matching.Axis(0), {}
    labels = yield from matching.column_labels(run, sites)
    whole = variants.catalogue(list(labels.values()))
    found = {index: variants.align(own, whole) for index, own in labels.items()}
    held = np.concatenate([own.positions for own in found.values()])
    holders = np.bincount(held[held >= 0], minlength=len(whole))
    shared = int(np.count_nonzero(holders == len(sites)))
    if not shared:
        raise InputError(f"the sites have no variant in common; {_BUILDS}")
    is_union = run.spec.match == MATCH_UNION
    kept = holders >= (1 if is_union else len(sites))
    if run.is_masked and is_union and any(own.has_ambiguous for own in found.values()):
        # A site refuses to leave out what the others keep: a second run would show its part.
        kept &= ~variants.are_palindromes(whole)
        run.note("under masks, A/T and C/G variants that one site leaves out are left out by all")
    places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    positions = {index: places[own.positions] for index, own in found.items()}
    for index, own in found.items():
        for text in own.notes():
            run.note(text, run.servers[index])
    if any(site.columns != shared for site in sites.values()):
        sizes = ", ".join(f"{run.servers[i]} has {site.columns:,}" for i, site in sites.items())
        fate = "get the mean where a site lacks them" if is_union else "were left out"
        doubt = f"; {_BUILDS}" * (2 * shared < min(site.columns for site in sites.values()))
        run.note(f"all sites share {shared:,} variants, and the rest {fate}: {sizes}{doubt}")
    names = [whole[j] for j in np.flatnonzero(kept).tolist()]
    in_place = np.arange(len(names))
    moved = {index: own for index, own in positions.items() if not np.array_equal(own, in_place)}
    turned = {index: own.turned for index, own in found.items() if own.turned.any()}
    if run.is_masked:  # a site checks its turns against the names, which come with positions
        moved |= {index: positions[index] for index in turned}
    return matching.Axis(len(names), names, moved), turned
