"""What preparation needs to know of the values, the alleles and the labels."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError, LimitError
from thinwire_common.mentions import opt
from thinwire_common.methods.label_table import LARGEST_DIGIT, LabelTable
from thinwire_data.genotypes.calls import Calls
from thinwire_data.prepare import columns, values
from thinwire_data.prepare.contexts import Entries
from thinwire_data.sums.declaration import (
    ALL_ROWS,
    COLUMNS,
    ROWS,
    TABLE_TASKS,
    Count,
    Exact,
    Form,
    Reads,
    RowsBehind,
    one_row,
    statistic,
)
from thinwire_data.sums.site_view import SiteView
from thinwire_data.targets import target_texts

_THOSE_WITH_A_VALUE = RowsBehind(lambda terms: terms[0][1], "a value that is alone in its column")


@dataclass(frozen=True)
class Strand:
    is_doubted: bool


@statistic(
    reads=Reads.VALUES,
    takes_gaps=True,
    form=Form.ENTRYWISE,
    tasks=TABLE_TASKS,
    rows_behind=_THOSE_WITH_A_VALUE,
    gives=lambda: Exact((2, COLUMNS)),
)
def present_values(block: Block) -> Array:
    """Each column's sum without its gaps, and how many values that leaves."""
    return values.sums_and_counts(block)


@statistic(
    reads=Reads.SHARE,
    takes_gaps=True,
    form=Form.ENTRYWISE,
    tasks=TABLE_TASKS,
    rows_behind=_THOSE_WITH_A_VALUE,
    gives=lambda: Count((2, COLUMNS), per_row=2),
)
def allele_counts(site: SiteView) -> Array:
    """The copies of each variant's counted allele, and the people with a call."""
    share = site.share
    if not share.shard.shape[0]:
        return np.zeros((2, share.shape[1]), np.int64)
    if not isinstance(share.source, Calls):
        raise InputError(f"{share.shard.table.origin} holds no genotypes")
    return share.source.allele_counts()


@statistic(
    reads=Reads.SHARE,
    takes_gaps=True,
    form=Form.OF_WHOLE_ROWS,
    tasks=TABLE_TASKS,
    rows_behind=ALL_ROWS,
    gives=lambda: Count((1, 1), per_row=1),
)
def strand_doubts(site: SiteView) -> Array:
    """1 if the pooled frequencies have made the site doubt its strand."""
    strand = site.find(Strand)
    return np.array([bool(strand and strand.is_doubted)], np.int64)


@statistic(
    reads=Reads.VALUES,
    takes_gaps=False,
    form=Form.LINEAR,
    tasks=TABLE_TASKS,
    rows_behind=one_row("the total of each row"),
    gives=lambda: Exact((1, ROWS)),
)
def row_totals(block: Block) -> Array:
    return Entries(block, 0).row_sums()


def _label_table(cells: int, digits: int) -> Count:
    if min(cells, digits) < 1:
        raise InputError("a table of labels needs cells and digits")
    return Count(LabelTable(cells, digits).shape, per_row=LARGEST_DIGIT)


@statistic(
    reads=Reads.TABLE,
    takes_gaps=True,
    form=Form.ENTRYWISE,
    tasks=TABLE_TASKS,
    rows_behind=RowsBehind(lambda terms: int(terms[0].any()), "the categories of {column!r}"),
    gives=_label_table,
)
def category_counts(site: SiteView, column: str, cells: int, digits: int) -> Array:
    """Any category may be one row's alone."""
    return LabelTable(cells, digits).of(categories(site, column) or {})


@statistic(
    reads=Reads.TABLE,
    takes_gaps=False,
    form=Form.OF_WHOLE_ROWS,
    tasks=frozenset({"ridge"}),
    rows_behind=ALL_ROWS,
    gives=_label_table,
)
def class_counts(site: SiteView, cells: int, digits: int) -> Array:
    counts = Counter(target_texts(site.shard.table))
    if len(counts) > limits.CLASSES:
        raise LimitError(f"the target has more than {limits.CLASSES:,} classes")
    if 1 in counts.values():
        site.reveal("the class of a row that is alone in it")
    return LabelTable(cells, digits).of(counts)


def categories(site: SiteView, column: str) -> dict[str, int] | None:
    """How often each occurs. None if the site has no such column."""
    table = site.shard.table
    if (found := columns.column_values(table, column)) is None:
        return None
    counts = Counter(filter(None, found))
    if len(counts) > limits.CATEGORIES:
        many = "too many" if site.masked_partition else f"{len(counts):,}"
        raise InputError(
            f"{table.origin}: column {column!r} has {many} different values, and {opt.one_hot} "
            f"takes at most {limits.CATEGORIES:,}; is it an id or a measurement?"
        )
    return counts
