"""A site's key for one run, and the masks that it shares with each other site.

X25519 gives each pair a secret. HKDF-SHA256 binds it to all the sites' keys, and then to one matrix
of one request, and ChaCha20 stretches the result. The earlier site of a pair adds the mask and the
later subtracts it (Bonawitz et al. 2017, without their recovery of lost sites).
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from thinwire_common.errors import RefusedError

# With two, each would learn the other's part from the sum.
LEAST_SITES = 3

# For a length: so many bytes of mask for each other site, and whether they are to be added.
Masks: TypeAlias = Callable[[int], Iterator[tuple[bytes, bool]]]

_KEY_BYTES = 32
_NONCE = bytes(16)  # each key of the cipher is used once


def digest(*parts: bytes | str | int) -> bytes:
    """SHA-256 of the parts, each after its length, so that no two lists read alike."""
    state = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else str(part).encode(errors="surrogatepass")
        state.update(len(data).to_bytes(8, "little"))
        state.update(data)
    return state.digest()


class RunKey:
    """Drawn from the operating system, and never stored."""

    def __init__(self) -> None:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        self._private = X25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    def agree(self, public_keys: Sequence[bytes], context: bytes) -> "PairSecrets":
        """`public_keys` are all the sites', in order, this one's among them."""
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        if len(set(public_keys)) < len(public_keys):
            raise RefusedError("two sites of the masked run were given the same key")
        own, salt = public_keys.index(self.public), digest(context, *public_keys)
        pairs = []
        for other, public in enumerate(public_keys):
            if other == own:
                continue
            try:
                shared = self._private.exchange(X25519PublicKey.from_public_bytes(public))
            except ValueError as error:
                raise RefusedError(f"the key of site {other + 1} is not a usable one") from error
            purpose = digest("thinwire pair", *sorted((own, other)))
            pairs.append((HKDF(SHA256(), _KEY_BYTES, salt, purpose).derive(shared), own < other))
        return PairSecrets(pairs)


class PairSecrets:
    def __init__(self, pairs: list[tuple[bytes, bool]]) -> None:
        self._pairs = pairs

    def masks(self, occasion: bytes) -> Masks:
        """The caller must never give one occasion for two values."""
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

        def streams(length: int) -> Iterator[tuple[bytes, bool]]:
            zeros = bytes(length)
            for secret, adds in self._pairs:
                key = HKDFExpand(SHA256(), _KEY_BYTES, occasion).derive(secret)
                yield Cipher(algorithms.ChaCha20(key, _NONCE), None).encryptor().update(zeros), adds

        return streams
