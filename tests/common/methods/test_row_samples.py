import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from thinwire_common.errors import CorruptError
from thinwire_common.methods.row_samples import coding
from thinwire_common.methods.row_samples.span import RowSpan
from thinwire_common.wire import codec

SEEDS, DENSITIES = st.integers(0, 1000), st.sampled_from([0, 0.03, 0.5])


def some_rows(seed, n, d, density):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, d)) * (rng.random((n, d)) < density)


@given(SEEDS, st.integers(0, 12), st.integers(1, 90), DENSITIES, st.booleans())
def test_rows_arrive_as_they_were(seed, n, d, density, is_whole):
    rows = some_rows(seed, n, d, density)
    rows = np.rint(99 * rows) if is_whole else rows
    np.testing.assert_array_equal(
        coding.decode_rows(coding.encode_rows(rows), d, n).toarray(), rows
    )


def test_rows_and_positions_that_do_not_fit_are_refused():
    with pytest.raises(CorruptError, match="does not fit"):
        coding.decode_rows(coding.encode_rows(np.eye(20)), 19)
    for gaps in ([3, 0], [3, 7], [-1], [1.5]):
        with pytest.raises(CorruptError):
            coding.decode_positions(codec.encode(np.array(gaps)), 10)


@given(SEEDS, DENSITIES, st.booleans())
def test_the_span_is_that_of_the_centred_and_scaled_rows(seed, density, centre):
    rows = some_rows(seed, 6, 40, density)
    rows = np.vstack([rows, (rows[0] + rows[1]) / 2])
    shift, weights = np.linspace(-1, 2, 40) if centre else None, np.linspace(1, 9, 40)
    explicit = (rows - (shift if centre else 0)) * weights
    chosen = RowSpan(sp.csr_array(rows), shift, weights).independent(0)
    assert len(chosen) == np.linalg.matrix_rank(explicit)
    basis = RowSpan(sp.csr_array(rows[chosen]), shift, weights).combinations(np.eye(len(chosen)))
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(chosen)), atol=1e-12)
    np.testing.assert_allclose(explicit @ basis.T @ basis, explicit, atol=1e-11)
