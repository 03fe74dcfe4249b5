from collections import Counter

import numpy as np
import pytest

from thinwire_common.methods.label_table import LabelTable


@pytest.mark.parametrize("seed", range(20))
def test_the_sum_of_tables_gives_all_the_labels_or_none(seed):
    rng = np.random.default_rng(seed)
    names = ["".join(rng.choice(list("ab\0\1é漢"), rng.integers(6))) for _ in range(3 * seed + 1)]
    sites = [Counter(names[j] for j in rng.integers(len(names), size=50)) for _ in range(3)]
    pooled = sum(sites, Counter())
    for table in (LabelTable(4, 8), LabelTable(256, 8)):
        total = sum(map(table.of, sites))
        assert np.array_equal(total, table.of(pooled)) and not table.is_too_narrow(total)
        is_crowded = table.cells < 4 * len(pooled)
        assert table.labels(total) in [sorted(pooled)] + [None] * is_crowded


def test_a_label_that_does_not_fit_is_counted():
    table = LabelTable(4, 2)
    assert not table.is_too_narrow(table.of({"abc": 1}))
    assert table.is_too_narrow(table.of({"abcd": 1}))
