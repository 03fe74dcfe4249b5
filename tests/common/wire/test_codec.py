import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from thinwire_common.errors import InputError, LimitError
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec

shapes = arrays.array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=40)
seeds = st.integers(0, 2**32 - 1)


def over_the_wire(message):
    return codec.decode(Matrix.FromString(message.SerializeToString()))


def varied(seed):
    """Rows and columns of unlike scale, with heavy tails, zeros and sometimes smooth rows."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 30), rng.integers(1, 700)
    values = rng.standard_t(rng.uniform(1, 9), (rows, columns))
    values *= rng.lognormal(0, rng.uniform(0, 3), columns) * (rng.random(columns) < rng.random())
    values *= rng.lognormal(0, 2, (rows, 1))
    values = values.cumsum(axis=1) if rng.random() < 0.3 else values
    return values.T if rng.random() < 0.3 else values


@given(arrays.arrays(np.int64, shapes))
def test_integers_come_back_exactly(values):
    np.testing.assert_array_equal(over_the_wire(codec.encode(values)), values)


@given(seeds, st.floats(-3, 6))
def test_entropy_coded_integers_come_back_exactly(seed, digits):
    values = np.rint(varied(seed) * 10**digits).clip(-1e15, 1e15).astype(np.int64)
    decoded = over_the_wire(codec.encode(values))
    assert decoded.dtype == np.int64
    np.testing.assert_array_equal(decoded, values)


@given(st.lists(st.integers(-(2**200), 2**200), min_size=1, max_size=20))
def test_integers_past_64_bits_are_widened(values):
    assert over_the_wire(codec.encode(np.array(values, object))).tolist() == [values]


def test_integers_past_the_widest_are_refused():
    with pytest.raises(LimitError):
        codec.encode(np.array([2**400], object))


@given(arrays.arrays(np.float64, shapes, elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_floats_come_back_bit_for_bit(values):
    assert over_the_wire(codec.encode(values)).tobytes() == values.tobytes()


def test_overflow_is_refused():
    with pytest.raises(InputError, match="overflow"):
        codec.round_matrix(np.array([[1.0, np.inf]]), Rounding(errors=[1.0]))


def test_a_large_matrix_goes_in_chunks():
    values = np.random.default_rng(0).integers(-3, 4, (900_000, 3))
    message = codec.encode(values)
    assert len(message.chunks) == 3
    np.testing.assert_array_equal(over_the_wire(message), values)


@given(seeds, st.floats(-20, 2), st.booleans(), st.sampled_from([1e-40, 1.0, 1e40]))
def test_rounding_keeps_to_its_budget(seed, digits, dithered, unit):
    values = varied(seed) * unit
    error = 10**digits * unit
    rounded = codec.round_matrix(values, Rounding(errors=[error], dither_seed=7 * dithered))
    decoded = over_the_wire(rounded.message)
    np.testing.assert_array_equal(decoded, rounded.values)
    # A few entries may all fall half a step off, which is sqrt(3) times the mean.
    slack = 1.15 if values.size > 500 and dithered else 1.75
    assert np.sqrt(np.mean(((decoded - values) / error) ** 2)) <= slack


def test_dither_is_unbiased_where_plain_rounding_is_not():
    values = np.full((1, 40_000), 0.1)
    plain, dithered = (
        codec.round_matrix(values, Rounding(errors=[1.0], dither_seed=seed)).values
        for seed in (0, 1)
    )
    assert plain.mean() == 0
    assert dithered.mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("errors", [[0.3], [0.01, 5.0]])
def test_the_energy_of_the_dither_is_known_from_the_message(errors):
    values = np.random.default_rng(0).standard_t(2, (2, 30_000))
    rounded = codec.round_matrix(values, Rounding(errors=errors, dither_seed=1))
    added = np.sum((rounded.values - values) ** 2)
    assert codec.dither_energy(rounded.message) == pytest.approx(added, rel=0.02)
    assert codec.dither_energy(codec.encode(values)) == 0


@given(seeds, st.integers(200, 3000))
def test_a_byte_cap_is_kept(seed, cap):
    rounded = codec.round_matrix(varied(seed), Rounding(errors=[1e-6], max_bytes=cap))
    assert rounded.message.ByteSize() <= cap


@pytest.mark.parametrize("deviation", [0.2, 1, 30, 5000])
def test_the_coder_is_near_the_entropy(deviation):
    values = np.rint(np.random.default_rng(0).normal(0, deviation, (8, 60_000))).astype(int)
    fractions = np.unique(values, return_counts=True)[1] / values.size
    assert 8 * codec.encode(values).ByteSize() / values.size < 1.03 * -fractions @ np.log2(
        fractions
    )


@given(seeds)
def test_fine_vectors_keep_each_entry_to_its_own_error(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(50) * 10 ** rng.uniform(-9, 9, 50) * (rng.random(50) < 0.8)
    errors = 10 ** rng.uniform(-25, 3, 50) * (rng.random(50) < 0.7)
    message = codec.encode_fine(values, errors)
    assert np.all(np.abs(codec.decode_fine(message) - values) <= codec.fine_errors(message))
    assert np.all(codec.fine_errors(message) <= errors)


@given(st.lists(st.text()))
def test_labels_come_back_exactly(labels):
    assert codec.decode_labels(codec.encode_labels(labels)) == labels
