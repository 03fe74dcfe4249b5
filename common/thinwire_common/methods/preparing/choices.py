"""What an analyst asks to have done to the values. Light to import: the command line needs it."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

from thinwire_common.errors import InputError


@dataclass(frozen=True)
class Choices:
    fill_means: bool = False
    one_hot: Sequence[str] = ()
    numeric_only: bool = False
    normalize_rows: float | None = None
    entrywise: str | None = None
    area_weights: bool = False

    def __post_init__(self) -> None:
        names, total = self.one_hot, self.normalize_rows
        if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
            raise InputError(f"one_hot takes a list of column names, not {names!r}")
        object.__setattr__(self, "one_hot", tuple(dict.fromkeys(names)))
        for name in ("numeric_only", "area_weights"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if total is not None:
            if isinstance(total, bool) or not (
                isinstance(total, numbers.Real) and 0 < total < math.inf
            ):
                raise InputError(f"--normalize-rows takes a total above 0, not {total!r}")
            object.__setattr__(self, "normalize_rows", float(total))
            if self.one_hot:
                raise InputError(
                    "--normalize-rows does not go with --one-hot: a category is no part of a total"
                )
        if self.entrywise not in (None, "log1p", "sqrt") and self.clip is None:
            raise InputError(
                f"--entrywise is log1p, sqrt or huber:C with C above 0, not {self.entrywise!r}"
            )

    def __bool__(self) -> bool:
        return bool(self.flags())

    @property
    def clip(self) -> float | None:
        """The C of huber:C."""
        name, _, number = str(self.entrywise).partition(":")
        try:
            return float(number) if name == "huber" and 0 < float(number) < math.inf else None
        except ValueError:
            return None

    def flags(self) -> list[str]:
        """As they would be typed."""
        given = {
            "--missing mean": self.fill_means,
            f"--one-hot {','.join(self.one_hot)}": self.one_hot,
            "--numeric-only": self.numeric_only,
            f"--normalize-rows {self.normalize_rows or 0:g}": self.normalize_rows,
            f"--entrywise {self.entrywise}": self.entrywise,
            "--area-weights": self.area_weights,
        }
        return [flag for flag, value in given.items() if value]

    def check_for_sum(self) -> None:
        """What no task can do under `sum`. Whether it can do --entrywise is for the task to say."""
        for flag, value, why in (
            ("--one-hot", self.one_hot, "categories do not add up"),
            ("--missing mean", self.fill_means, "a gap in one share is no gap in the sum"),
        ):
            if value:
                raise InputError(f"{flag} does not go with --partition sum: {why}")
