"""What a server keeps for one run. All of it can be rebuilt from the run's requests."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Precision
from thinwire_common.errors import CancelledError, InputError, RefusedError
from thinwire_common.mentions import Wording
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_data.shard import Dataset, Shard, TextShard
from thinwire_data.share import Share
from thinwire_data.table import Corpus
from thinwire_server.masking.conditions import MaskConditions
from thinwire_server.masking.masked_run import MaskedRun
from thinwire_server.models import Keeper, Model, Remains

if TYPE_CHECKING:
    from thinwire_server.holding import Holding

T = TypeVar("T")


@dataclass(frozen=True)
class Site:
    """What a server offers, and on what terms."""

    datasets: Mapping[str, "Dataset | Holding"]
    withholds_raw: bool = False
    output_folder: Path | None = None
    min_rows: int = 0
    instance: int = 0
    # The caller holds the data, so an error may quote it.
    is_local: bool = False
    masks: MaskConditions = field(default_factory=MaskConditions)
    allowed_tasks: frozenset[str] | None = None  # None allows all
    keeper: Keeper | None = None  # takes each finished model


class Session:
    def __init__(self, site: Site, run: int) -> None:
        self.site = site
        self.run = run
        self.dataset_name = ""
        self.task = ""  # as the coordinator names it
        # The allowed tasks that take all the run's steps so far; None if all are allowed.
        self.possible_tasks = site.allowed_tasks
        self.cancelled = threading.Event()
        # The shard as the run has prepared it so far, and why no task may use it yet.
        self.prepared: Shard | None = None
        self.refusal: str | None = None
        self.fills_gaps = False
        self.placed: Share | None = None
        self.column_positions: Array | None = None
        # The variants whose other allele is counted, if there are any.
        self.turned: Array | None = None
        # Where each of the shard's rows went, or -1, if they were matched by label.
        self.row_positions: Array | None = None
        # The raw data that the step under way returns, for the audit log.
        self.revealed: list[str] = []
        self.masked: MaskedRun | None = None
        self.has_unmasked_steps = False
        # What the run's user should know of the version that it opened.
        self.notes: list[str] = []
        self._opened: dict[str, Dataset] = {}
        self._slots: dict[int, Array] = {}
        self._states: dict[type, object] = {}

    @property
    def dataset(self) -> Dataset:
        """As it was when the run first asked for it."""
        if (name := self.dataset_name) not in self._opened:
            if name not in self.site.datasets:
                known = ", ".join(map(repr, sorted(self.site.datasets))) or "none"
                raise InputError(f"there is no dataset {name!r}; it has {known}")
            held = self.site.datasets[name]
            self._opened[name], self.notes = (
                (held, []) if isinstance(held, Dataset) else held.current()
            )
        return self._opened[name]

    @property
    def shard(self) -> Shard:
        if not isinstance(self.dataset, Shard):
            raise InputError(f"the dataset {self.dataset_name!r} is text, and this needs a matrix")
        return self.prepared or self.dataset

    @property
    def corpus(self) -> Corpus:
        if not isinstance(self.dataset, TextShard):
            raise InputError(f"the dataset {self.dataset_name!r} is a matrix, and this needs text")
        return self.dataset.corpus

    @property
    def share(self) -> Share:
        """The shard as placed; before that, as it was loaded."""
        if self.placed is None:
            self.placed = Share(self.shard, self.shard.source, self.checkpoint())
        return self.placed

    @property
    def withholds_raw(self) -> bool:
        return self.site.withholds_raw

    @property
    def is_local(self) -> bool:
        return self.site.is_local

    @property
    def masked_partition(self) -> str:
        return self.masked.partition if self.masked else ""

    def remains(self) -> Remains | None:
        """None unless the site keeps models, and the run has opened a dataset."""
        dataset = self._opened.get(self.dataset_name)
        if self.site.keeper is None or dataset is None:
            return None
        columns = dataset.table.columns if isinstance(dataset, Shard) else None
        model = self.find(Model) or Model()
        return Remains(self.site.keeper, self.dataset_name, self.run, model, columns)

    def checkpoint(self) -> Callable[[], None]:
        """A function for long loops to call; it raises once the run is cancelled."""
        cancelled = self.cancelled

        def check() -> None:
            if cancelled.is_set():
                raise CancelledError("the run was cancelled")

        return check

    def require_no_origin(self) -> None:
        """The caller chooses it, so a count or a refusal could show which values occur."""
        if self.placed and self.placed.has_origin:
            raise RefusedError("a share that was moved to an origin takes only linear steps")

    def reveal(self, what: str) -> None:
        """Call before replying with raw rows, columns, entries or keys, named by `what`."""
        if self.site.withholds_raw:
            raise RefusedError(f"this site withholds raw data, and the step would return {what}")
        self.revealed.append(Wording(what))

    def term(self, values: Array, rounding: Rounding) -> codec.Rounded:
        """The reply's next matrix, which is a term of a sum: masked, if the run is."""
        return self.cover(values) if self.masked else codec.round_matrix(values, rounding)

    def cover(self, values: Array) -> codec.Rounded:
        if self.masked is None:
            raise InputError("the step belongs to a masked run, and this one was not opened so")
        first_column = self.placed.first_column if self.placed else 0
        return self.masked.cover(values, first_column, self.dataset.fingerprint)

    def keep(self, state: T) -> T:
        """Leave `state` for later steps, in place of any other of its class."""
        self._states[type(state)] = state
        return state

    def find(self, kind: type[T]) -> T | None:
        state = self._states.get(kind)
        return state if isinstance(state, kind) else None

    def recall(self, kind: type[T]) -> T:
        if (state := self.find(kind)) is None:
            raise _never_set(kind.__name__.lstrip("_"))
        return state

    def forget(self, kind: type) -> None:
        self._states.pop(kind, None)

    def operand(self, operand: Operand, dtype: Precision = np.float64) -> Array:
        """It may come in `dtype`, if nothing else will use it."""
        value: Array | Compact
        if operand.HasField("fine"):
            value = codec.decode_fine(operand.fine)[None]
        elif operand.combines_slot:
            vectors = self._slot(operand.combines_slot)
            coefficients = codec.decode(operand.value, (None, len(vectors)))
            limits.check_shape(len(coefficients), vectors.shape[1])
            value = coefficients.astype(np.float64) @ vectors
        elif operand.HasField("value"):
            dtype = np.float64 if operand.slot or operand.orthonormalise else dtype
            value = codec.decode_compact(
                operand.value, skip_empty=operand.orthonormalise, dtype=dtype
            )
        else:
            value = self._slot(operand.slot)
        if operand.orthonormalise:
            value = linalg.orthonormalise(value)
        elif isinstance(value, Compact):
            value = value.spread()
        self.hold(operand.slot, value)
        return value

    def hold(self, slot: int, vectors: Array) -> None:
        """Slot 0 holds nothing."""
        if slot:
            self._slots[slot] = vectors

    def _slot(self, slot: int) -> Array:
        if slot not in self._slots:
            raise _never_set(f"slot {slot}")
        return self._slots[slot]


def _never_set(what: str) -> InputError:
    return InputError(f"the step needs {what}, which no earlier step of the run has set")
