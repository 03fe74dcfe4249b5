"""Where the shares lie in the whole matrix."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols.rounds import Run
from thinwire_data.prepare.recipe import Recipe


@dataclass(frozen=True)
class Layout:
    partition: str
    sites: list[pb.Description]
    shape: tuple[int, int]
    row_spans: list[slice]  # each share's rows and columns in the whole matrix
    column_spans: list[slice]
    columns: list[str] | None
    # Rows were never matched: n is an estimate, and only a sketch may stand on the left.
    rows_by_label: bool
    # Preparation that the task must still apply to the rows of the sum.
    unapplied: Recipe | None = None

    @property
    def counts(self) -> Array:
        """Each share's number of rows."""
        return np.array([span.stop - span.start for span in self.row_spans])

    @property
    def widths(self) -> list[int]:
        return [span.stop - span.start for span in self.column_spans]

    @property
    def holders(self) -> list[int]:
        """The numbers of the servers that hold any data."""
        return [index for index, site in enumerate(self.sites) if site.rows and site.columns]

    @property
    def withholds_raw(self) -> bool:
        return any(site.withholds_raw for site in self.sites)

    @property
    def labels(self) -> dict[str, list[str]]:
        """As an outcome has them."""
        return {"columns": self.columns} if self.columns else {}

    @property
    def shipping_bytes(self) -> int:
        return sum(map(cost_of_shipping, self.sites))

    def facts(self) -> dict[str, object]:
        shipping = self.shipping_bytes
        return {"partition": self.partition, "shape": list(self.shape), "shipping_bytes": shipping}


def cost_of_shipping(site: pb.Description) -> int:
    """In the smallest packing that the site has tried."""
    return site.packed_bytes or site.shipping_bytes


def outdated_servers(run: Run, layout: Layout, revision: int) -> list[str]:
    sites = zip(run.servers, layout.sites, strict=True)
    return [name for name, site in sites if site.revision < revision]
