"""--entrywise: a function of each value. Indicators of categories stay 0 or 1."""

import math
from typing import Any

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.prepare.contexts import Entries
from thinwire_data.prepare.step import Flag, Kind, Step, Terms, Where

# Each function, in words, with its least argument and what is wrong with a lesser one.
_NAMED = {
    "log1p": (np.log1p, "log(1 + x)", math.nextafter(-1, 0), "is -1 or less"),
    "sqrt": (np.sqrt, "its square root", 0.0, "is negative"),
}


class Entrywise(Step[str]):
    name = "entrywise"
    flag = Flag("entrywise", "log1p, sqrt, or huber:C, which clips to -C..C", "FUNCTION")
    terms = Terms(
        kinds={Kind.TABLE, Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum=Where.AFTER_ADDING,
        excludes={},
        masked={},
    )

    @classmethod
    def checked(cls, value: Any) -> str:
        if not isinstance(value, str) or not (value in _NAMED or 0 < _bound(value) < math.inf):
            raise InputError(
                f"{opt.entrywise} is log1p, sqrt or huber:C with C above 0, not {value!r}"
            )
        return value

    def change(self, entries: Entries) -> None:
        values, where = entries.values, entries.are_measured
        if bound := _bound(self.choice):
            np.clip(values, -bound, bound, out=values, where=where)
        else:
            _NAMED[self.choice][0](values, out=values, where=where)

    def floor(self) -> tuple[float, str] | None:
        if self.choice not in _NAMED:
            return None
        *_, least, fault = _NAMED[self.choice]
        return least, f"{fault}, so {self.as_typed} has no result"

    def words(self) -> list[str]:
        bound = self.choice.partition(":")[2]
        result = f"the nearest number from -{bound} to {bound}" if bound else _NAMED[self.choice][1]
        return [f"Each value x was replaced by {result}."]


def _bound(function: str) -> float:
    """The C of huber:C, or else 0."""
    name, _, number = function.partition(":")
    try:
        return float(number) if name == "huber" else 0
    except ValueError:
        return 0
