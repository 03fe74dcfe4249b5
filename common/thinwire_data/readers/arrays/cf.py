"""What the CF conventions let a variable declare about its values: packing, and codes for gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.labels.spelling import as_label


@dataclass(frozen=True)
class Packing:
    stored: np.dtype[Any]  # unsigned, if the variable says that its bytes are
    codes: Array
    low: Any
    high: Any
    scale: Any
    offset: Any

    @classmethod
    def declared(
        cls, dtype: np.dtype[Any], attributes: Mapping[str, Any], origin: str, fill: Any = None
    ) -> "Packing":
        """`fill` is what the format puts where nothing was written, if the variable names none."""
        written = dtype = dtype.newbyteorder("=")
        if dtype.kind == "i" and as_label(attributes.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")

        def numbers(name: str, count: int | None = None) -> Array:
            values = np.ravel(attributes.get(name, []))
            try:
                values = values if values.dtype.kind in "iuf" else values.astype(np.float64)
            except (TypeError, ValueError):
                count = -1
            if count is not None and len(values) not in (0, count):
                raise InputError(f"{origin}: its attribute {name} is not the number that CF asks")
            return values

        def as_stored(values: Array) -> Array:
            with np.errstate(over="ignore"):
                if dtype.kind == "f":
                    return values.astype(dtype)
            return values.astype(written).view(dtype) if dtype != written else values

        codes = [numbers("_FillValue"), numbers("missing_value")]
        if fill is not None and not len(codes[0]):
            codes[0] = np.array([fill], written)
        scale, offset = (
            next(iter(numbers(name, 1)), None) for name in ("scale_factor", "add_offset")
        )
        if not all(np.isfinite(number) for number in (scale, offset) if number is not None):
            raise InputError(f"{origin}: its scale_factor or add_offset is not finite")
        limits = numbers("valid_range", 2)
        bounds = []
        for end, name in enumerate(("valid_min", "valid_max")):
            bound = limits[end : end + 1] if len(limits) else numbers(name, 1)
            # CF gives limits in the packed type; some archives give those of the real values.
            is_unpacked = bound.dtype.kind == "f" and dtype.kind != "f" and bool(scale or offset)
            if is_unpacked:
                bound = np.rint((bound.astype(np.float64) - (offset or 0)) / (scale or 1))
            bounds.append(next(iter(bound if is_unpacked else as_stored(bound)), None))
        if is_unpacked and scale is not None and scale < 0:
            bounds.reverse()
        low, high = bounds
        return cls(dtype, np.concatenate(list(map(as_stored, codes))), low, high, scale, offset)

    def with_codes(self, codes: list[float]) -> "Packing":
        """The user's codes for gaps may be those of the packed values."""
        is_packed = self.scale is not None or self.offset is not None
        return replace(self, codes=np.append(self.codes, codes)) if is_packed and codes else self

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the unpacked values."""
        if self.scale is not None or self.offset is not None:
            return np.dtype(np.float64)
        has_gaps = len(self.codes) or self.low is not None or self.high is not None
        return np.result_type(self.stored, np.float32) if has_gaps else self.stored

    def unpack(self, values: Array) -> Array:
        """The real values, with NaN for the gaps."""
        values = values.astype(self.stored, copy=False)
        absent = np.zeros(values.shape, bool)
        for code in self.codes:
            absent |= values == code
        if self.low is not None:
            absent |= values < self.low
        if self.high is not None:
            absent |= values > self.high
        values = values.astype(self.dtype, copy=False)
        if self.scale is not None:
            values = values * np.float64(self.scale)
        if self.offset is not None:
            values = values + np.float64(self.offset)
        return np.where(absent, np.nan, values) if absent.any() else values


def note_categories(
    dtype: np.dtype[Any], attributes: Mapping[str, Any], origin: str, notes: list[str]
) -> None:
    if "flag_meanings" in attributes or "enum" in (dtype.metadata or ()):
        notes.append(f"{origin}: its values are codes for categories, and are read as numbers")
