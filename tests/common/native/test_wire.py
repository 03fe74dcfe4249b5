"""Sites with and without native code share a cluster, so what they draw and code must be equal."""

import numpy as np
import pytest

from thinwire_common.errors import CorruptError, LimitError
from thinwire_common.numerics import sketch
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec, handshake
from thinwire_common.wire.codec import modelled


def awkward(seed):
    """Rows and columns of unlike size, with empty ones, heavy tails and smooth stretches."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([1, 2, 7, 40]), rng.choice([9, 257, 1000, 3000])
    values = rng.standard_t(rng.choice([1, 3, 30]), (rows, columns))
    values *= 10 ** rng.uniform(-1, rng.uniform(0, 5), (rows, 1))
    values *= rng.random(columns) ** rng.choice([0, 4]) * (rng.random(columns) < rng.random() + 0.1)
    values[rng.random(rows) < 0.1] = 0
    values = values.cumsum(axis=1) if seed % 4 == 0 else values
    return values.clip(-4e6, 4e6).T if seed % 5 == 0 else values.clip(-4e6, 4e6)


def test_the_handshake_is_the_same(twins):
    native, without = twins(handshake.sampler_fingerprint.__wrapped__)
    assert native == without


def test_integers_are_coded_to_the_same_bytes(twins):
    for seed in range(150):
        integers = np.rint(awkward(seed)).astype(np.int64)
        native, without = twins(lambda integers=integers: codec.encode(integers))
        assert native == without, seed
        for decoded in twins(lambda message=without: codec.decode(message)):
            np.testing.assert_array_equal(decoded, integers)


@pytest.mark.parametrize(
    "shape", [(1, 256), (16, 16), (2, 128), (300, 300), (17, 2049), (3, 400_000)]
)
def test_extreme_shapes_and_values_are_coded_alike(twins, shape):
    rng, largest = np.random.default_rng(0), modelled.LARGEST - 1
    places = np.arange(np.prod(shape)).reshape(shape)
    for integers in (
        largest * rng.choice([-1, 1], shape),
        largest * (1 - 2 * (places // 40 % 2)),
        largest * (places == places.size - 1),
        places % 28 * 1000 + rng.integers(2, size=shape),
        np.minimum(places, largest),
    ):
        native, without = twins(lambda integers=integers: codec.encode(integers))
        assert native == without and without.chunks[-1].HasField("modelled")
        for decoded in twins(lambda message=without: codec.decode(message)):
            np.testing.assert_array_equal(decoded, integers)


@pytest.mark.parametrize("dither", [0, 77])
def test_rounding_gives_the_same_message_and_values(twins, dither):
    for seed in range(40):
        values = awkward(seed)
        rounding = Rounding(errors=[0.02 * values.std() + 1e-3], dither_seed=dither)

        def rounded(values=values, rounding=rounding):
            result = codec.round_matrix(values, rounding)
            np.testing.assert_array_equal(result.values, codec.decode(result.message))
            decoded = codec.decode_compact(result.message, dtype=np.float32).spread()
            for singles in (decoded, result.values_in(np.float32)):
                np.testing.assert_array_equal(singles, result.values.astype("f4"), strict=True)
            return result.message, result.values.tolist()

        native, without = twins(rounded)
        assert native == without, seed


def damaged(message, rng):
    copy = Matrix.FromString(message.SerializeToString())
    coded = copy.chunks[0].modelled
    field = rng.choice(["words", "distributions", "row_classes"])
    data = bytearray(getattr(coded, field))
    if rng.random() < 0.3:
        data = data[: 4 * rng.integers(len(data) // 4 + 1)] + rng.bytes(4 * rng.integers(3))
    else:
        data[rng.integers(len(data))] = rng.integers(rng.choice([23, 256]))
    setattr(coded, field, bytes(data))
    return copy


def test_damage_gets_the_same_verdict(twins):
    rng, verdicts = np.random.default_rng(0), set()
    messages = [codec.encode(np.rint(awkward(seed)).astype(np.int64)) for seed in range(30)]
    for message in [m for m in messages if m.chunks[0].HasField("modelled")] * 15:

        def verdict(message=damaged(message, rng)):  # noqa: B008
            try:
                return codec.decode(message).tolist()
            except (CorruptError, LimitError) as error:
                verdicts.add(str(error))
                return str(error)

        native, without = twins(verdict)
        assert native == without
    assert {"a coded matrix has words left over", "a coded matrix has an impossible header"} <= (
        verdicts
    )


@pytest.mark.parametrize(("size", "nonzeros"), [(40, 8), (1001, 3), (7, 1), (1 << 20, 64)])
def test_sparse_sketches_are_the_same(twins, size, nonzeros):
    keys = np.append(np.random.default_rng(0).integers(1 << 63, size=200), np.arange(50))
    drawn = sketch.sparse_sign(size, (1 << 64) - 5, nonzeros)
    native, without = twins(lambda: sketch.columns(drawn, keys))
    np.testing.assert_array_equal(native.indices, without.indices)
    np.testing.assert_array_equal(native.data, without.data)
