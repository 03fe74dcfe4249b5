"""The entropy coder writes the words that the first release wrote with constriction."""

import numpy as np
import pytest

from tests.support import FIXTURES, seeds
from thinwire_common.native import library
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_common.wire.codec import ans, class_blocks, distributions

# Matrices, and the messages that commit 4eb3a6b made of them. Never to be regenerated.
STORED = dict(np.load(FIXTURES / "coded-v1.npz"))


@pytest.mark.parametrize("is_native", [False, True])
@pytest.mark.parametrize("name", [name for name in STORED if not name.endswith(".coded")])
def test_released_messages_are_read_and_written(name, is_native, monkeypatch):
    if not is_native:
        monkeypatch.setattr(library, "chosen", lambda: None)
    elif not library.is_loaded():
        pytest.skip("there is no native code here")
    integers, coded = STORED[name], STORED[f"{name}.coded"].tobytes()
    assert codec.encode(integers).SerializeToString() == coded
    np.testing.assert_array_equal(codec.decode(Matrix.FromString(coded)), integers)


def random_runs(seed):
    """Each is symbols, with their weights or their count of raw bits. Unlikely ones come too."""
    rng = np.random.default_rng(seed)
    for _ in range(rng.integers(1, 8)):
        length, kind = rng.choice([1, 2, 30, 300]), rng.integers(3)
        if kind == 0:
            bits = int(rng.integers(1, class_blocks.MOST_RAW_BITS + 1))
            yield rng.integers(1 << bits, size=length, dtype=np.int32), bits
            continue
        weights = rng.choice(distributions.frequencies())
        if kind == 1:
            weights = rng.integers(1 << 15, size=rng.integers(2, 33)) >> rng.integers(15)
            weights *= rng.random(len(weights)) < 0.7
            weights[rng.integers(len(weights))] += 1
        chances = weights / weights.sum() if rng.random() < 0.5 else None
        yield rng.choice(len(weights), length, p=chances).astype(np.int32), weights


def words_of(runs):
    stack = ans.Stack()
    for symbols, how in reversed(runs):
        if isinstance(how, int):
            stack.put_bits(symbols, how)
        else:
            stack.put(symbols, ans.Distribution.of(how))
    return stack.to_bytes()


def test_what_is_put_is_taken():
    for seed in seeds(200):
        runs = list(random_runs(seed))
        stack = ans.Stack(words_of(runs))
        for symbols, how in runs:
            if isinstance(how, int):
                taken = stack.take_bits(len(symbols), how)
            else:
                taken = stack.take(len(symbols), ans.Distribution.of(how))
            assert taken.tolist() == symbols.tolist(), seed
        assert stack.is_empty(), seed


def test_the_words_are_those_of_constriction():
    stream = pytest.importorskip("constriction").stream
    family = [[(np.arange(len(row), dtype=np.int32), row)] for row in distributions.frequencies()]
    for number, runs in enumerate([*family, *(list(random_runs(seed)) for seed in range(500))]):
        coder = stream.stack.AnsCoder()
        for symbols, how in reversed(runs):
            if isinstance(how, int):
                model = stream.model.Uniform(1 << how)
            else:
                model = stream.model.Categorical(how.astype(np.float64), perfect=False)
            coder.encode_reverse(symbols, model)
        assert words_of(runs) == coder.get_compressed().astype("<u4").tobytes(), number
