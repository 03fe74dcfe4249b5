"""--one-hot: a column becomes one column of zeros and ones for each of its categories."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

from thinwire_common.errors import InputError
from thinwire_data.labels.names import counted, listed_briefly, name_key
from thinwire_data.prepare.contexts import Arranging, Asking, Survey
from thinwire_data.prepare.step import Flag, Kind, Step, Terms, Where
from thinwire_data.readers.options import split_names
from thinwire_data.table import Table


class OneHot(Step[tuple[str, ...]]):
    name = "one_hot"
    flag = Flag(
        "one_hot",
        "make a column of each category of these columns",
        "A,B,...",
        lambda text: split_names(text) if text else (),
    )
    terms = Terms(
        kinds={Kind.TABLE},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum="categories do not add up",
        excludes={},
        masked={},
    )
    learns_facts = {"categories": dict}

    @classmethod
    def checked(cls, value: Any) -> tuple[str, ...]:
        if not isinstance(value, list | tuple) or not all(isinstance(x, str) for x in value):
            raise InputError(f"one_hot takes a list of column names, not {value!r}")
        return tuple(dict.fromkeys(value))

    def survey(self, sites: Survey) -> Asking[Self]:
        found, categories = (yield from sites.categories(self.choice)), {}
        for column, values in zip(self.choice, found, strict=True):
            if not values:
                raise InputError(
                    f"{self.title} names {column!r}, and no site has a value in such a column"
                )
            groups = _alike(values)
            for group in (group for group in groups if len(group) > 1):
                sites.note(f"{listed_briefly(group)} are separate categories of {column!r}")
            categories[column] = [value for group in groups for value in group]
        return self.having(categories=categories)

    def arranged(self, table: Table, occasion: Arranging) -> Table:
        from thinwire_data.prepare import columns

        return columns.encoded(table, self._categories, occasion.note)

    def words(self) -> list[str]:
        return [
            f"{column!r} became {counted(len(own), 'column')}, one for each category."
            for column, own in self._categories.items()
        ]

    def details(self) -> dict[str, list[str]]:
        return {f"categories of {column}": own for column, own in self._categories.items()}

    def columns_taken(self) -> list[str]:
        return list(self.choice)

    def indicators(self) -> list[str]:
        return [f"{column}={value}" for column, own in self._categories.items() for value in own]

    def stored(self) -> dict[str, Any]:
        """The columns, each with its categories once they are known."""
        return {self.name: {column: self._categories.get(column, []) for column in self.choice}}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        categories = {str(column): list(map(str, own)) for column, own in stored[cls.name].items()}
        return cls(tuple(categories)).having(categories=categories)

    @property
    def _categories(self) -> dict[str, list[str]]:
        return dict(self.facts.get("categories", {}))


def _alike(values: list[str]) -> list[list[str]]:
    """Numbers by size, and then words. Values that may mean the same are in one group."""
    groups = defaultdict(list)
    for value in sorted(values):
        groups[_sort_key(value)].append(value)
    return [groups[key] for key in sorted(groups)]


def _sort_key(value: str) -> tuple[float, str]:
    try:
        if abs(number := float(value)) < float("inf"):
            return number, ""
    except ValueError:
        pass
    return float("inf"), name_key(value)
