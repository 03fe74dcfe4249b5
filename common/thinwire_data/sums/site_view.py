"""What a statistic may use of a site's part in a run."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from thinwire_common.arrays import Array
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_data.shard import Shard
from thinwire_data.share import Share

T = TypeVar("T")


class SiteView(Protocol):
    @property
    def shard(self) -> Shard: ...

    @property
    def share(self) -> Share: ...

    @property
    def withholds_raw(self) -> bool: ...

    @property
    def is_local(self) -> bool:
        """The caller holds the data, so an error may tell of it."""

    @property
    def masked_partition(self) -> str:
        """Empty in an open run."""

    def reveal(self, what: str) -> None: ...

    def checkpoint(self) -> Callable[[], None]: ...

    def operand(self, operand: Operand) -> Array: ...

    def keep(self, state: T) -> T: ...

    def find(self, kind: type[T]) -> T | None: ...

    def recall(self, kind: type[T]) -> T: ...

    def forget(self, kind: type) -> None: ...
