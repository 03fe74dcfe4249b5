"""--area-weights: each point of a grid counts in proportion to the area that it stands for."""

from typing import Self

import numpy as np

from thinwire_common.errors import InputError
from thinwire_data.prepare.contexts import Asking, Entries, Sites, at_once
from thinwire_data.prepare.step import MILD_FACTOR, Flag, Kind, Step, Terms, Vector, Where


class AreaWeights(Step[bool]):
    name = "area_weights"
    flag = Flag("area_weights", "weight a grid by sqrt(cos(latitude))")
    terms = Terms(
        kinds={Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum=Where.AT_SITES,
        excludes={},
        masked={"area_weights": (MILD_FACTOR[0], 1)},
    )
    learns_vectors = {"area_weights": Vector()}
    needs_latitudes = True

    def fit(self, sites: Sites) -> Asking[Self]:
        if np.any(abs(sites.latitudes) > 90.001):
            raise InputError(f"{self.title} needs latitudes in degrees, from -90 to 90")
        weights = np.sqrt(np.cos(np.radians(sites.latitudes)).clip(0))
        return at_once(self.having(area_weights=weights))

    def change(self, entries: Entries) -> None:
        values = entries.values
        values *= entries.of_columns(self.vectors["area_weights"])

    def words(self) -> list[str]:
        return ["Each point was weighted by the square root of the cosine of its latitude."]
