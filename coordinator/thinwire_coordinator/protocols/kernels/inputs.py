"""What the kernel protocols share: rows made ready for a kernel."""

from dataclasses import dataclass
from typing import Any

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, PeerError
from thinwire_common.methods.kernels.features import describe_features
from thinwire_common.methods.kernels.functions import (
    RowKernel,
    check_kernel,
    describe_kernel,
    settled,
)
from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.layout import Layout, outdated_servers
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup import standardise
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition


@dataclass(frozen=True)
class Inputs:
    layout: Layout
    row_kernel: RowKernel

    @property
    def kernel(self) -> Kernel:
        return self.row_kernel.kernel

    @property
    def is_unbounded(self) -> bool:
        """Whether the features can grow faster than the rows."""
        kernel = self.kernel
        return kernel.name == "polynomial" and kernel.degree > 1 and not kernel.unit_rows

    def arrays(self) -> dict[str, Array]:
        mean, scale = self.row_kernel.mean, self.row_kernel.scale
        return {} if mean is None or scale is None else {"input_mean": mean, "input_scale": scale}

    def facts(self, features: RandomFeatures | None = None) -> dict[str, Any]:
        facts = self.layout.facts() | {"kernel": describe_kernel(self.kernel)}
        return facts if features is None else facts | {"features": describe_features(features)}


def prepare(
    run: Run, kernel: Kernel, features: RandomFeatures | None = None
) -> Conversation[Inputs]:
    check_kernel(kernel)
    require_partition(run, "a kernel takes whole rows, so it", "rows")
    layout = yield from lay_out(run)
    old = outdated_servers(run, layout, handshake.KERNELS)
    if old and features is not None and kernel.name == "rbf":
        raise PeerError(
            f"server {old[0]} has no {features.method} features; upgrade thinwire there"
        )
    kernel = settled(kernel, layout.shape[1])
    if not kernel.scale:
        return Inputs(layout, RowKernel(kernel))
    if layout.shape[0] < 2:
        raise InputError("the matrix has 1 sample, and scaling needs at least 2")
    mean, scale = yield from standardise.centre_and_scale(run, layout)
    return Inputs(layout, RowKernel(kernel, mean, scale))
