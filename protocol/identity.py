"""A party's long-lived signing key (Ed25519). It is apart from the TLS key, so it works over every transport."""

import hashlib
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from protocol.errors import InputError

KEY_BYTES = 32


def framed(*parts: str | bytes) -> bytes:
    """The parts joined, each after its length, so that no two lists of parts give the same bytes."""
    encoded = [part.encode() if isinstance(part, str) else part for part in parts]
    return b"".join([len(part).to_bytes(8, "big") + part for part in encoded])


def _signed_text(purpose: str, message: bytes) -> bytes:
    # The purpose keeps a signature made for one use from passing for another.
    return framed("fedcausal signature 1", purpose, message)


class Identity:
    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = key
        self.public: bytes = key.public_key().public_bytes_raw()

    @classmethod
    def generate(cls) -> Self:
        return cls(Ed25519PrivateKey.generate())

    @classmethod
    def from_private_bytes(cls, private: bytes) -> Self:
        if len(private) != KEY_BYTES:
            raise InputError(
                f"The identity key is damaged: it has {len(private)} bytes, not {KEY_BYTES}. Restore it from a backup."
            )
        return cls(Ed25519PrivateKey.from_private_bytes(private))

    def private_bytes(self) -> bytes:
        return self._key.private_bytes_raw()

    def sign(self, purpose: str, message: bytes) -> bytes:
        """A 64-byte signature. The same message always gets the same one."""
        return self._key.sign(_signed_text(purpose, message))

    def __repr__(self) -> str:
        return f"Identity({fingerprint(self.public)})"


def verify(public: bytes, purpose: str, message: bytes, signature: bytes) -> bool:
    """Whether the holder of `public` signed this message for this purpose. A malformed key or signature is a no."""
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, _signed_text(purpose, message))
    except (InvalidSignature, ValueError):
        return False
    return True


def fingerprint(public: bytes) -> str:
    """128 bits of the key's SHA-256, in groups that can be read out over the telephone."""
    return hashlib.sha256(public).digest()[:16].hex("-", 2)
