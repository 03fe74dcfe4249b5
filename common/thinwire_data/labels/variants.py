"""How genetic variants are named, and matched by position and alleles.

A variant's name is CHROMOSOME:POSITION:OTHER:COUNTED. An allele that a file does not give, because
none of its people has it, is "0".
"""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.labels.names import counted, listed

UNKNOWN = "0"
_COMPLEMENTS = {"A": "T", "T": "A", "C": "G", "G": "C"}
_PALINDROMES = (":A:T", ":T:A", ":C:G", ":G:C")
_RAW_COLUMN = re.compile(r"(.+)_([ACGT]+|[0DI.])(\(/[^)]*\))?")

_Alleles = tuple[str, str]

# What became of a site's variants, in the order in which it is told.
_SWAPPED = "turned {} with the alleles in the other order"
_FLIPPED = "flipped {} from the other strand"
_AMBIGUOUS = "left out {} of A/T or C/G, whose strand cannot be told"
_IRRECONCILABLE = "left out {} whose alleles cannot be reconciled"


@dataclass(frozen=True)
class Alignment:
    positions: Array  # of each of a site's variants among the wanted ones, or -1
    turned: Array  # whether its other allele is the one to count
    findings: dict[str, list[str]] = field(default_factory=dict)

    @property
    def has_ambiguous(self) -> bool:
        return bool(self.findings.get(_AMBIGUOUS))

    def notes(self) -> list[str]:
        return [
            what.format(counted(len(names), "variant")) + f": {listed(names)}" * (what != _SWAPPED)
            for what in (_SWAPPED, _FLIPPED, _AMBIGUOUS, _IRRECONCILABLE)
            if (names := self.findings.get(what))
        ]

    def renamed(self, own: Sequence[str], wanted: Sequence[str]) -> list[str]:
        """Names that are equal to the wanted ones exactly where the variants match."""
        pairs = zip(own, self.positions.tolist(), strict=True)
        return [wanted[place] if place >= 0 else f"{name} (unmatched)" for name, place in pairs]


def variant_name(chromosome: str, position: str, other: str, counted: str) -> str:
    return f"{chromosome}:{position}:{_allele(other)}:{_allele(counted)}"


@functools.lru_cache(maxsize=64)
def _allele(written: str) -> str:
    return UNKNOWN if written in (".", "") else written.upper().replace(":", "_")


def are_palindromes(names: Sequence[str]) -> Array:
    """Such a variant has the same two alleles on either strand."""
    return np.array([name.endswith(_PALINDROMES) for name in names], bool)


def catalogue(sites: Sequence[list[str]]) -> list[str]:
    """Every site's variants, once each, as the first site to have them counts them."""
    whole = list(sites[0])
    for own in sites[1:]:
        if own == whole:
            continue
        loci, positions = _by_locus(whole), _matched(own, whole)[0].tolist()
        for name, place in zip(own, positions, strict=True):
            if place >= 0 and UNKNOWN in whole[place].rsplit(":", 2)[1:]:
                whole[place] = _completed(whole[place], _split(name)[1])
            elif place < 0 and _split(name)[0] not in loci:
                whole.append(name)
    return whole


def align(own: Sequence[str], wanted: Sequence[str]) -> Alignment:
    """One flipped variant shows that the site's strands differ, and then no palindrome is safe."""
    if own == wanted:
        return Alignment(np.arange(len(own)), np.zeros(len(own), bool))
    positions, turned, flipped, clashing = _matched(own, wanted)
    ambiguous = (positions >= 0) & are_palindromes(wanted)[positions] & flipped.any()
    positions[ambiguous] = -1
    found = {
        _SWAPPED: turned & ~flipped & ~ambiguous,
        _FLIPPED: flipped,
        _AMBIGUOUS: ambiguous,
        _IRRECONCILABLE: clashing,
    }
    names = {
        what: [own[j] for j in np.flatnonzero(which).tolist()] for what, which in found.items()
    }
    return Alignment(positions, turned, names)


def refuse_other_counted_alleles(*tables: Sequence[str]) -> None:
    """For the columns of PLINK .raw exports, which are named VARIANT_ALLELE."""
    if all(own == tables[0] for own in tables):
        return
    counted: dict[str, str] = {}
    clashes: dict[str, tuple[str, str]] = {}
    for own in tables:
        found = [match for name in own if (match := _RAW_COLUMN.fullmatch(name))]
        # Columns such as vitamin_A and vitamin_C are few, or share their stem within one table.
        if 2 * len(found) <= len(own) or len({match[1] for match in found}) < len(found):
            continue
        for match in found:
            if counted.setdefault(match[1], match[0]) != match[0]:
                clashes[match[1]] = counted[match[1]], match[0]
    for one, other in list(clashes.values())[:1]:
        raise InputError(
            f"these look like PLINK .raw exports that count different alleles of {len(clashes):,} "
            f"variants, as in {one!r} and {other!r}; give the .bed or VCF files, whose alleles "
            "are matched, or export again with one --export-allele list"
        )


def _matched(own: Sequence[str], wanted: Sequence[str]) -> tuple[Array, Array, Array, Array]:
    """Positions, and which are turned, flipped, and at a wanted locus but with other alleles."""
    loci = _by_locus(wanted)
    positions = np.full(len(own), -1)
    turned, flipped, is_known = np.zeros((3, len(own)), bool)
    taken: set[int] = set()
    parts = list(map(_split, own))
    # Exact matches go first, so that a variant of a split multiallelic locus finds its own.
    for attempt in (_as_given, _with_unknown, _on_other_strand):
        for j in np.flatnonzero(positions < 0).tolist():
            locus, alleles = parts[j]
            rivals = loci.get(locus, ())
            is_known[j] = bool(rivals)
            for place, theirs in rivals if attempt is _as_given or len(rivals) == 1 else ():
                if place not in taken and (turn := attempt(alleles, theirs)) is not None:
                    positions[j], turned[j], flipped[j] = place, turn, attempt is _on_other_strand
                    taken.add(place)
                    break
    return positions, turned, flipped, is_known & (positions < 0)


def _as_given(own: _Alleles, theirs: _Alleles) -> bool | None:
    """Whether the variant must be turned; None if it is another variant."""
    return False if own == theirs else True if own == theirs[::-1] else None


def _with_unknown(own: _Alleles, theirs: _Alleles) -> bool | None:
    if UNKNOWN not in own and UNKNOWN not in theirs:
        return None
    # An allele that both know decides; failing that, each knows the one that the other does not.
    for least_shared in (1, 0):
        for turn, order in ((False, theirs), (True, theirs[::-1])):
            known = [a == b for a, b in zip(own, order, strict=True) if UNKNOWN not in (a, b)]
            if all(known) and len(known) >= least_shared:
                return turn
    return None


def _on_other_strand(own: _Alleles, theirs: _Alleles) -> bool | None:
    if not all(allele in _COMPLEMENTS for allele in own):
        return None
    return _as_given((_COMPLEMENTS[own[0]], _COMPLEMENTS[own[1]]), theirs)


def _completed(name: str, own: _Alleles) -> str:
    locus, theirs = _split(name)
    turn = _as_given(own, theirs)
    order = own[::-1] if (_with_unknown(own, theirs) if turn is None else turn) else own
    alleles = (b if a == UNKNOWN else a for a, b in zip(theirs, order, strict=True))
    return ":".join((locus, *alleles))


def _by_locus(names: Sequence[str]) -> dict[str, list[tuple[int, _Alleles]]]:
    loci = defaultdict(list)
    for place, (locus, alleles) in enumerate(map(_split, names)):
        loci[locus].append((place, alleles))
    return dict(loci)


def _split(name: str) -> tuple[str, _Alleles]:
    parts = name.rsplit(":", 2)
    if len(parts) < 3:
        raise InputError(f"{name!r} does not name a variant by its position and alleles")
    return parts[0], (parts[1], parts[2])
