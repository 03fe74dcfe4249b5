"""A site's own conditions for masked runs, which hold whatever the coordinator asks."""

from collections.abc import Sequence
from dataclasses import dataclass

from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.net import tls
from thinwire_common.wire.masks.keys import LEAST_SITES

PARTITIONS = ("rows", "columns", "sum")


@dataclass(frozen=True)
class MaskConditions:
    are_required: bool = False
    identity: tls.Identity | None = None  # signs the site's key, and checks the others'
    peers: frozenset[str] | None = None  # the sites that it is summed with; itself or not
    # The partition is only the coordinator's word, and under `columns` it could ask for a site's
    # own rows. So a site that requires masks takes its rows to be stacked, unless it says so here.
    partitions: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.peers is not None and not self.identity:
            raise InputError(
                f"{opt.peers} needs {opt.tls}: without certificates no name can be checked"
            )
        if self.are_required and self.identity and self.peers is None:
            raise InputError(
                f"under {opt.tls}, {opt.require_masked} needs {opt.peers}: the names in the "
                "certificates of the sites that this one may be summed with"
            )
        if self.peers is not None and len(self.peers | {self.name}) < LEAST_SITES:
            raise InputError(f"{opt.peers} must name at least {LEAST_SITES - 1} other sites")
        if self.partitions is None:
            return
        if not self.partitions or set(self.partitions) - set(PARTITIONS):
            raise InputError(f"{opt.allow_partitions} takes some of {', '.join(PARTITIONS)}")
        if not self.are_required:
            raise InputError(f"{opt.allow_partitions} needs {opt.require_masked}")

    @property
    def name(self) -> str:
        return tls.holder_of(self.identity.certificate).name if self.identity else ""

    def check_partition(self, partition: str) -> None:
        allowed = self.partitions or (("rows",) if self.are_required else PARTITIONS)
        if partition not in allowed:
            raise RefusedError(
                f"this site takes part only under {opt.partition(' or '.join(allowed))}; "
                "`thinwire serve --allow-partitions` sets that"
            )

    def check_sites(self, sites: Sequence[str], position: int) -> None:
        if len(sites) < LEAST_SITES:
            raise RefusedError(
                f"a masked run needs at least {LEAST_SITES} sites, and this has {len(sites)}"
            )
        if position >= len(sites) or len(set(sites)) < len(sites):
            raise RefusedError("the list of sites lacks this one, or has a name twice")
        if self.identity and sites[position] != self.name:
            raise RefusedError(f"this site is {self.name}, not {sites[position]}")
        if self.peers is not None and set(sites) != self.peers | {self.name}:
            raise RefusedError(
                f"this site is summed only with {', '.join(sorted(self.peers - {self.name}))}, "
                f"and the run is of {', '.join(sites)}"
            )
