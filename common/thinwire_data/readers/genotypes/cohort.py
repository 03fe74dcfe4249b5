"""What the readers of genotypes share: from people, variants and calls to a table."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.packing import COPIES, pack
from thinwire_data.labels.names import counted, listed
from thinwire_data.labels.spelling import joined_label
from thinwire_data.labels.variants import variant_name
from thinwire_data.readers.base.frame import Opening, check_fits
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Table

_NOT_AUTOSOMES = {"X", "Y", "MT", "W", "Z"}
# PLINK's numbers for the human X, Y, their shared region, and the mitochondria.
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_ALIASES = {"M": "MT", "PAR1": "XY", "PAR2": "XY"}


class Variant(NamedTuple):
    chromosome: str
    position: str
    id: str
    other: str
    counted: str  # several, with commas, at a multiallelic site


@dataclass(frozen=True)
class CohortFile:
    name: str
    people: list[tuple[str, str]]
    variants: list[Variant]
    calls: Callable[[], Iterable[Array]]  # in the form that `pack` takes


def check_options(opening: Opening) -> None:
    if not opening.keeps_gaps:
        raise InputError(f"{opening.origin} holds genotypes, which this command cannot read")
    given, plain = opening.options, ReadOptions()
    for name in (field.name for field in fields(given) if field.name not in ("format", "memory")):
        value = getattr(given, name)
        if value != getattr(plain, name) and (name, value) != ("missing", "mean"):
            flag = getattr(opt, name)
            raise InputError(f"{opening.origin} holds genotypes, to which {flag} does not apply")


def cohort_table(opening: Opening, files: list[CohortFile]) -> Table:
    """Several files hold further variants of the same people, as one for each chromosome does."""
    people, variants = files[0].people, [variant for file in files for variant in file.variants]
    for file in files:
        if file.people != people:
            raise InputError(
                f"{file.name} and {files[0].name} belong to one shard, but do not list the same "
                "people in the same order; serve each cohort as a site of its own"
            )
    check_fits(len(variants) * len(people) // 4, opening.options.memory, opening.origin)
    kept = _usable(variants, opening)
    packed = pack((piece for file in files for piece in file.calls()), len(variants), len(people))
    places = np.array(list(kept.values()), np.int64)
    calls = Calls(packed, places, np.tile(COPIES, (len(kept), 1)), people)
    rows = [
        own if family in ("", "0", own) else joined_label((family, own)) for family, own in people
    ]
    return Table(calls, opening.origin, list(kept), rows, notes=opening.notes, is_scientific=True)


def _usable(variants: list[Variant], opening: Opening) -> dict[str, int]:
    """Each one's name and place."""
    chromosomes = _chromosome_names({variant.chromosome for variant in variants})
    kept: dict[str, int] = {}
    left_out = defaultdict(list)
    for place, (written, position, id_, other, allele) in enumerate(variants):
        chromosome = chromosomes[written]
        is_placed = chromosome != "0" and position != "0"
        locus = (chromosome, position) if is_placed else ("0", id_)
        name = variant_name(*locus, other, allele)
        if chromosome in _NOT_AUTOSOMES:
            left_out["outside the autosomes"].append(name)
        elif "," in allele:
            left_out["with more than two alleles"].append(name)
        elif not is_placed and id_ == ".":
            left_out["with neither a position nor an id"].append(name)
        elif name in kept or variant_name(*locus, allele, other) in kept:
            left_out["repeating an earlier one"].append(name)
        else:
            kept[name] = place
    said = [
        f"{counted(len(names), 'variant')} {why}: {listed(names)}"
        for why, names in left_out.items()
    ]
    if not kept:
        raise InputError(
            f"{opening.origin} has {'only ' + '; '.join(said) if said else 'no variants'}"
        )
    opening.notes.extend(f"{opening.origin}: left out {text}" for text in said)
    return kept


def _chromosome_names(written: set[str]) -> dict[str, str]:
    """One spelling for chr1 and 1, or for chrX and 23."""
    bare = {name: name.upper().removeprefix("CHR") for name in written}
    bare = {name: str(int(own)) if own.isdecimal() else own for name, own in bare.items()}
    is_human = all(int(own) <= 26 for own in bare.values() if own.isdecimal())
    aliases = _ALIASES | _HUMAN_CODES if is_human else _ALIASES
    return {name: aliases.get(own, own) for name, own in bare.items()}
