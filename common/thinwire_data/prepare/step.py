"""What a step of preparation declares and does. The command line imports every step, so a step
imports SciPy and whatever else is slow inside its methods."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.prepare.contexts import Arranging, Asking, Entries, Sites, Survey, at_once
from thinwire_data.table import Table

if TYPE_CHECKING:
    from thinwire_data.prepare.recipe import Recipe

C = TypeVar("C")

ANY_NUMBER = -math.inf, math.inf
# No such factor takes ordinary values out of the range that a shard may have.
MILD_FACTOR = 1e-12, 1e12


class Kind(enum.Enum):
    TABLE = "a table"
    GRID = "a grid"
    # They stay packed, so a step must map each variant's values by one straight line.
    GENOTYPES = "genotypes"


class Where(enum.Enum):
    # Each site does it to its own share. Under `sum` that needs a linear step.
    AT_SITES = enum.auto()
    # Under `sum`, to a sample of the added rows. For x >= 0 it must be concave, rising and 0 at 0.
    AFTER_ADDING = enum.auto()


@dataclass(frozen=True, kw_only=True)
class Terms:
    """Where a step is sound and safe."""

    kinds: set[Kind]
    # For each partition: where the step is done, or else why it cannot be.
    rows: Where | str
    columns: Where | str
    sum: Where | str
    excludes: Mapping[str, str]  # the steps that it does not go with, and why
    # A site that refused a value for its size would tell a threshold of the caller's. So under
    # masks, a numeric choice and each vector are 0 or in their range here. None refuses masks.
    masked: Mapping[str, tuple[float, float]] | None


@dataclass(frozen=True)
class Flag:
    keyword: str  # in Python; the flag is the same, with hyphens
    help: str = ""
    metavar: str | None = None  # None makes a switch
    parse: Callable[[str], object] = str
    word: str | None = None  # if the step is this value of a flag for reading files


@dataclass(frozen=True)
class Vector:
    """Numbers that a step learns, with an entry for each of the whole matrix's columns or rows."""

    height: int | None = 1  # None: any
    # Of rows that no site holds whole. A step that is given none has whole rows.
    along_rows: bool = False
    is_stored: bool = True  # in the model, and so needed wherever the step is done
    dtype: type = float
    is_sound: Callable[[Array], bool] = lambda _: True


@dataclass(frozen=True, eq=False)
class Step(Generic[C]):
    """A choice, and what it has learnt so far. A step overrides only the methods that it needs."""

    name: ClassVar[str]  # on the wire and in the report's `preparation`
    flag: ClassVar[Flag | None]  # None: it is done, unasked, to all data of its kinds
    terms: ClassVar[Terms]
    learns_facts: ClassVar[Mapping[str, Callable[[Any], object]]] = {}  # each checks a JSON value
    learns_vectors: ClassVar[Mapping[str, Vector]] = {}
    fills_gaps: ClassVar[bool] = False
    needs_latitudes: ClassVar[bool] = False

    choice: C
    facts: Mapping[str, Any] = field(default_factory=dict)
    vectors: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def checked(cls, value: Any) -> Any:
        """The choice, from a caller's value or from JSON. False and () leave the step out."""
        if not isinstance(value, bool):
            raise InputError(f"{cls.name} must be True or False, not {value!r}")
        return value

    def survey(self, sites: Survey) -> Asking[Self]:
        """At the coordinator, before the columns are settled."""
        return at_once(self)

    def arranged(self, table: Table, occasion: Arranging) -> Table:
        """A site's table, or new data, with the columns that the step leaves or makes."""
        return table

    def fit(self, sites: Sites) -> Asking[Self]:
        """At the coordinator. Its sums are of the values as the earlier steps leave them."""
        return at_once(self)

    def change(self, entries: Entries) -> None:
        """A block's values, in place."""

    def floor(self) -> tuple[float, str] | None:
        """The least value that the data may have, and what is wrong with one below it."""
        return None

    def doubts(self, table: Table) -> bool:
        """Whether a site's placed table speaks against the fit. See `Sites.doubters`."""
        return False

    def words(self) -> list[str]:
        """What was done, in sentences for the report."""
        raise NotImplementedError

    def details(self) -> dict[str, list[str]]:
        """Lists for the HTML report, by their titles."""
        return {}

    def columns_taken(self) -> list[str]:
        """The data's columns that `arranged` takes away."""
        return []

    def indicators(self) -> list[str]:
        """The columns of zeros and ones that `arranged` makes."""
        return []

    def adds_nothing_to(self, recipe: "Recipe") -> bool:
        return any(own.name == self.name and own.choice == self.choice for own in recipe)

    def stored(self) -> dict[str, Any]:
        return {self.name: self.choice, **self.facts}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        checks = cls.learns_facts.items()
        facts = {name: check(stored[name]) for name, check in checks if name in stored}
        return cls(cls.checked(stored[cls.name]), facts)

    def having(self, **learnt: Any) -> Self:
        """With more of the facts and vectors that it declares."""
        facts = {name: learnt.pop(name) for name in self.learns_facts if name in learnt}
        return replace(self, facts={**self.facts, **facts}, vectors={**self.vectors, **learnt})

    @property
    def changes_values(self) -> bool:
        return type(self).change is not Step.change

    @property
    def reads_whole_rows(self) -> bool:
        return any(vector.along_rows for vector in self.learns_vectors.values())

    @property
    def is_linear(self) -> bool:
        """Given what it has learnt."""
        forms = self.learns_vectors.items()
        adds_up_rows = any(form.along_rows and name not in self.vectors for name, form in forms)
        return self.terms.sum is Where.AT_SITES and not adds_up_rows

    def under(self, partition: str) -> Where | str:
        way: Where | str = getattr(self.terms, partition)
        return way

    @property
    def title(self) -> str:
        """For messages: its flag, without a value that the caller chose."""
        if self.flag is None:
            return f"the preparation of {self.name}"
        option = getattr(opt, self.flag.keyword)
        return str(option(self.flag.word) if self.flag.word else option)

    @property
    def as_typed(self) -> str:
        if self.flag is None or self.flag.metavar is None:
            return self.title
        parts = self.choice if isinstance(self.choice, tuple) else [self.choice]
        value = ",".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
        return str(getattr(opt, self.flag.keyword)(value))
