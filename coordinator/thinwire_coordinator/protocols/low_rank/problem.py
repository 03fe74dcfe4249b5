"""What the low-rank protocols are given, and what they hand back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding, Sketch
from thinwire_coordinator.protocols import products, sums
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.rounds import Conversation, Run

BASIS_SLOT = 1
MEAN_SLOT = 2
SEARCH_SLOT = 3

# Below this fraction of the energy, a tail cannot be told from zero in double precision.
NEGLIGIBLE = 1e-28
# `auto` takes an exact route this cheap whatever eps allows, and sends no more of the shares.
SMALL_BYTES = 24_000
# What a round costs a server besides its matrices.
ROUND_BYTES = 80

_EXACT_MEAN_BYTES = 8000


@dataclass(frozen=True)
class Pilot:
    """What a first, small sketch shows of the whole matrix."""

    values: Array
    tail: float  # tends to lie below the truth, which errs towards finer rounding
    single: bool
    is_low_rank: bool  # the tail is no larger than the arithmetic's own error
    shares: float = 0.0  # about the sum of their energies


@dataclass
class Findings:
    """What several parts of a run need, so that each is paid for once."""

    pilot: Pilot | None = None
    shares_energy: float | None = None  # in all, as they are centred and scaled for the protocol
    spectra: list[pb.Spectrum] | None = None  # of a survey of the shares as they are centred now
    # Row shards subtract one common mean, and then have this much energy in all.
    is_centred: bool = False
    energy: float = 0.0
    exact_mean: Array | None = None


@dataclass(frozen=True)
class Problem:
    run: Run
    layout: Layout
    task: LowRankTask
    lossless: bool  # nothing may be rounded
    weights: Array | float = 1.0  # what the servers multiply each column by
    reserved: float = 0.0  # bytes of the budget that the last round needs
    patience: float = math.inf  # bytes of the run, after which another protocol would go on
    coarse: "Problem | None" = None  # the same, on a shorter sketch of the presketches
    is_presketch: bool = False
    is_coarse: bool = False
    guess: Array | None = None  # orthonormal rows to begin from
    known: Findings = field(default_factory=Findings)  # one object for all copies of a problem

    @property
    def k(self) -> int:
        return self.task.k

    @property
    def eps(self) -> float:
        return self.task.eps

    @property
    def n(self) -> int:
        return self.layout.shape[0]

    @property
    def d(self) -> int:
        return self.layout.shape[1]

    @property
    def s(self) -> int:
        return len(self.run.servers)

    @property
    def room(self) -> float:
        """What the protocol may still spend."""
        return self.run.remaining - self.reserved

    @property
    def effective_columns(self) -> float:
        """How many columns cost bytes. Those with almost no energy round to zeros."""
        sites = self.layout.sites
        if self.lossless:
            return min(self.d, sum(site.stored for site in sites))
        counts = [site.busy_columns for site in sites]
        count = sum(counts) if self.layout.partition == "columns" else max(counts)
        return min(self.d, 10 * count)

    @property
    def is_auto(self) -> bool:
        return self.task.protocol in ("", "auto")

    @property
    def withholding(self) -> list[int]:
        """The sites that withhold raw data, and have some."""
        return [index for index in self.layout.holders if self.layout.sites[index].withholds_raw]

    def objection_to_real_rows(self, what: str) -> str | None:
        """Known before any site is asked, so that the others' rows do not leave in vain."""
        sites = zip(self.run.servers, self.layout.sites, strict=True)
        if names := [name for name, site in sites if site.withholds_raw]:
            return f"{what} sends real rows, and server {', '.join(names)} withholds raw data"
        return None

    def disclose_rows(self, count: int, how: str) -> dict[str, Any]:
        """Leaves a note, and returns the report's facts."""
        self.run.note(f"{count:,} of the {self.n:,} rows left the sites as they are: {how}")
        return {"revealed_rows": count}

    def most_directions(self, site: int) -> int:
        """The longest summary of its rows that a site lets out."""
        rank = int(self.layout.counts[site]) - self.task.centre
        return limits.most_directions(rank) if site in self.withholding else self.d

    @property
    def most_vectors(self) -> int:
        """The most unsketched products at a time that every site lets out."""
        if self.layout.partition == "rows":
            return min(map(self.most_directions, range(self.s)))
        sides = (min(self.n, self.layout.widths[site]) - 1 for site in self.withholding)
        return min(sides, default=self.d)

    def most_sketch_rows(self, vectors: float) -> float:
        """The longest sketch of the rows that every site lets out, times so many vectors."""
        if any(self.layout.widths[site] <= vectors for site in self.withholding):
            return max(limits.most_directions(self.n), 1)
        return math.inf

    @property
    def in_integers(self) -> bool:
        """The papers' exact-integer forms apply."""
        whole = all(site.is_integer for site in self.layout.sites)
        return self.task.lossless and whole and not self.task.scale

    def error(self, fraction: float, tail: float, width: int, senders: int = 1) -> float:
        """The error an entry may have if rounding is to cost `fraction` of eps.

        Noise of variance e^2 an entry turns each of k directions in `width` dimensions, which adds
        k * width * e^2 to the residual for each sender whose noise is summed.
        """
        return math.sqrt(fraction * self.eps * tail / (self.k * width * senders))

    def capped_by_signal(self, error: float, weakest: float, tail: float) -> float:
        """Where the top k hold little of the energy, eps would let rounding erase them. This keeps
        the error of a row within half the length of the weakest, whose energy is given."""
        return min(error, 0.5 * math.sqrt(max(weakest, tail / min(self.n, self.d)) / self.d))

    def rounding(
        self, errors: float | Array, *dither: str | int, max_bytes: float = math.inf
    ) -> Rounding:
        """Unbiased if a purpose for the dither is given. `max_bytes` covers all servers."""
        if self.lossless:
            return Rounding()
        cap = 0 if math.isinf(max_bytes) else max(int(max_bytes / self.s), 1)
        return products.rounding(errors, self.run.seed("dither", *dither) if dither else 0, cap)

    def ranking_rounding(
        self, error: float, kth_energy: float, allowed: float, max_bytes: float
    ) -> Rounding:
        """For directions of which the top k are yet to be picked.

        One that lies along an axis is a single entry, whose rounding changes its energy by up to
        step * value, alike at every site. That must stay within `allowed`, or the order changes.
        """
        rounding = self.rounding(error, max_bytes=max_bytes)
        if kth_energy and not self.lossless:
            rounding.largest_step = allowed / math.sqrt(self.s * kth_energy)
        return rounding

    def white_rounding(
        self, fraction: float, tail: float, shape: tuple[int, int], name: str
    ) -> Rounding:
        """For a sum of matrices with many more than k rows.

        Their whole error may pass the tail's energy, which is harmless only if it is white: plain
        rounding would gather it on the largest entries, and make up a direction.
        """
        width = max(shape[1], math.isqrt(shape[0] * shape[1]))
        return self.rounding(self.error(fraction, tail, width, self.s), name)

    def mean_rounding(self, tail: float) -> pb.MeanRounding:
        exact_cost = 16 * self.s * self.d
        budget = self.run.spec.max_bytes or math.inf
        tight = budget < exact_cost
        if self.lossless or self.task.certify or exact_cost <= min(_EXACT_MEAN_BYTES, budget / 10):
            return pb.MeanRounding()
        error = math.sqrt((0.1 if tight else 0.01) * self.eps * tail / (self.n * self.d))
        return pb.MeanRounding(error=error, deviations=2.0**-4 if tight else 2.0**-10)

    def row_sketch(self, size: float, *purpose: str | int) -> Sketch | None:
        """None, the identity, once the size reaches the dimension that it would shrink."""
        if (size := math.ceil(size)) >= self.n and not self.layout.rows_by_label:
            return None
        limits.check("the sketch size", size, limits.SKETCH_SIZE)
        return sketch.sparse_sign(size, self.run.seed(*purpose))

    def column_sketch(self, size: float, *purpose: str | int) -> Sketch | None:
        size = math.ceil(size)
        return None if size >= self.d else sketch.sparse_sign(size, self.run.seed(*purpose))

    def multiply(
        self,
        name: str,
        *wanted: pb.Product,
        single: bool = False,
        exact: bool = False,
        own_vectors: Sequence[Matrix] | None = None,
        lengths: Sequence[Array | float] = (),
    ) -> Conversation[list[sums.Total]]:
        for product in wanted:
            product.coarse |= self.is_coarse
        return products.multiply(
            self.run,
            self.layout,
            name,
            wanted,
            single=single,
            exact=exact,
            own_vectors=own_vectors,
            lengths=lengths,
        )


@dataclass(frozen=True)
class Candidate:
    """A subspace that the servers have not yet seen."""

    basis: Array  # k orthonormal rows, the most important first
    values: Array  # rough singular values; they only set how finely each row is rounded
    tail: float  # roughly the best residual, likewise
    single: bool = False
    facts: dict[str, Any] = field(default_factory=dict)
    rounding_fraction: float = 0.1  # of eps, for the broadcast
    uncertainty: Uncertainty | None = None  # None: as much as eps allows


@dataclass(frozen=True)
class Solution:
    """A subspace that every server holds in BASIS_SLOT, and how well it fits."""

    basis: Array
    rotation: Array  # turns the basis into the components
    values: Array
    residual: float
    facts: dict[str, Any]
    mean: Array | None = None  # set if the servers hold it in MEAN_SLOT
    unsent: pb.Operand | None = None  # the basis, if it is still to be sent
    uncertainty: Uncertainty | None = None
    holds_angle: bool = False  # the protocol went on until --angle was met
    may_have_missed: bool = False  # a larger component, which its angles would not show
    explains_itself: bool = False  # it has told the user why eps was not reached


def changed(task: LowRankTask, **fields: object) -> LowRankTask:
    copy = LowRankTask.FromString(task.SerializeToString())
    for name, value in fields.items():
        setattr(copy, name, value)
    return copy


def padded(values: Array, count: int) -> Array:
    return linalg.pad_rows(values[:count], count)
