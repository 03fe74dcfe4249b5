"""Says how well the sites' labels matched."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping

from thinwire_data.labels.names import listed_briefly
from thinwire_data.labels.near import in_words, near_groups

_MOST_SITES_NAMED = 4


def summary(what: str, sites: Mapping[str, int], union: int, common: int, is_cut: bool) -> str:
    """`sites` has each site's number of labels; `is_cut` says that only the common are kept."""
    lacks = [f"{site} lacks {union - own:,}" for site, own in sites.items() if own < union]
    more = ", and more" * (len(lacks) > _MOST_SITES_NAMED)
    fate = "only those are used" if is_cut else "all are used"
    return (
        f"{common:,} of the {union:,} {what} are at every site, and {fate}: "
        f"{', '.join(lacks[:_MOST_SITES_NAMED])}{more}"
    )


def holders(sites: Mapping[str, Collection[Hashable]]) -> Counter[Hashable]:
    """How many sites have each label."""
    return Counter(label for own in sites.values() for label in own)


def columns_notes(sites: Mapping[str, list[str]], is_cut: bool, is_log: bool) -> list[str]:
    """Each name is spelled alike at all the sites that have it."""
    if len(set(map(tuple, sites.values()))) < 2:
        return []
    counts = holders(sites)
    common = sum(count == len(sites) for count in counts.values())
    if common == len(counts):
        return []
    sizes = {site: len(own) for site, own in sites.items()}
    notes = [summary("columns", sizes, len(counts), common, is_cut)]
    alone = [name for own in sites.values() for name in own if counts[name] == 1]
    if alone and is_cut:
        notes[0] += f"; left out, among others, {listed_briefly(alone)}"
    elif alone and is_log:
        notes[0] += f"; {len(alone):,} are at one site only"
    elif alone:
        notes.append(
            f"some columns are at one site only, so a component may show little but the site: "
            f"{listed_briefly(alone)}"
        )
    return [*notes, *filter(None, [near_names("columns", sites)])]


def near_names(what: str, sites: Mapping[str, list[str]]) -> str | None:
    """Labels that nearly match across sites. Where one site has both, it tells them apart."""
    owned = [set(own) for own in sites.values()]
    groups = near_groups(list(dict.fromkeys(name for own in sites.values() for name in own)))
    groups = [group for group in groups if not any(own.issuperset(group) for own in owned)]
    return near_note(what, f"{len(groups):,}", in_words(groups[0])) if groups else None


def near_note(what: str, count: str, example: str) -> str:
    return (
        f"{count} of the {what} nearly match another site's but count as different, such as "
        f"{example}; if they are the same, spell them alike"
    )
