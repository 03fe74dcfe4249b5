import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec


def mostly_empty(rows, seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, 5000)) * (rng.random((rows, 5000)) < 0.03)


def test_empty_columns_are_skipped_and_come_back():
    matrix = mostly_empty(4, 0)
    compact = Compact.of(matrix)
    assert compact.values.shape == (4, np.count_nonzero(matrix.any(axis=0)))
    np.testing.assert_array_equal(compact.spread(), matrix)


def test_aligned_matrices_keep_their_entries():
    matrices = [mostly_empty(3, 1), mostly_empty(5, 2), np.zeros((2, 5000)), np.zeros((0, 5000))]
    together = aligned([Compact.of(matrix) for matrix in matrices])
    assert {compact.values.shape[1] for compact in together} == {
        np.vstack(matrices).any(axis=0).sum()
    }
    for compact, matrix in zip(together, matrices, strict=True):
        np.testing.assert_array_equal(compact.spread(), matrix)


def test_only_undithered_messages_have_empty_columns():
    for seed in (0, 5):
        rounded = codec.round_matrix(mostly_empty(4, 3), Rounding(errors=[0.01], dither_seed=seed))
        compact = codec.decode_compact(rounded.message)
        assert (compact.values.shape[1] < 1000) == (seed == 0)
        np.testing.assert_array_equal(compact.spread(), codec.decode(rounded.message))
        np.testing.assert_array_equal(compact.spread(), rounded.values)


def test_more_rows_than_busy_columns_are_still_orthonormalised():
    matrix = np.zeros((3, 5000))
    matrix[:, 7] = 1, 2, 3
    basis = linalg.orthonormalise(matrix)
    np.testing.assert_allclose(basis @ basis.T, np.eye(3), atol=1e-14)
    assert basis[0, 7] == 1
