"""Lists of texts."""

import json
from collections.abc import Sequence

import zstandard

from thinwire_common import limits
from thinwire_common.errors import CorruptError
from thinwire_common.v1.matrix_pb2 import Labels
from thinwire_common.wire.codec.planes import decompress


def encode_labels(labels: Sequence[str]) -> Labels:
    text = json.dumps(list(labels), separators=(",", ":"), ensure_ascii=False)
    return Labels(data=zstandard.compress(text.encode(errors="surrogatepass"), 9))


@limits.memory_for("a list of labels")
def decode_labels(message: Labels) -> list[str]:
    raw = decompress(message.data, limits.DECOMPRESSED_BYTES)
    try:
        labels = json.loads(raw.decode(errors="surrogatepass"))
    except (ValueError, RecursionError) as error:
        raise CorruptError("a list of labels is not valid JSON") from error
    if not isinstance(labels, list) or not all(isinstance(label, str) for label in labels):
        raise CorruptError("a list of labels holds something other than text")
    return labels
