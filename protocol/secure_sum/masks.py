"""Sums over sites in which no site's own part can be read.

Two neighbouring sites agree on a key (X25519) and expand it (HKDF, then AES in counter mode) into a mask as long as
the vector. One adds the mask and the other subtracts it, so the masks cancel in the total over all contributors and in
no smaller total. Each request has its own keys. Its sums over the same contributors lie end to end in one vector, which
has its own nonce, from its label, its contributors and the sums' sizes. So a mask never covers other content.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand
from numpy.typing import ArrayLike, NDArray

from protocol.errors import FederationError, Refused
from protocol.identity import KEY_BYTES, Identity, framed, verify
from protocol.secure_sum import ring

_KEY_PURPOSE = "mask key"
_HASH = SHA256()
_STRETCH = 2**13  # limbs
_ZERO = np.zeros(1)
# The other four bytes of AES's block count through the mask, which is enough for 64 GB.
_NONCE_BYTES = 12
# The same key is put to many simulated sites in one process, and the answer depends on nothing but the arguments.
_verify = lru_cache(maxsize=2048)(verify)


def share_bytes(count: int, words: int) -> int:
    """The length of a share of `count` numbers. One more is a zero, by which `unmask` knows that masks cancelled."""
    return (count + 1) * 8 * words


@lru_cache(maxsize=256)
def _circle(contributors: tuple[str, ...], plan_digest: bytes) -> tuple[tuple[str, ...], bytes]:
    """The contributors in the order in which they stand, and its digest."""
    if len(set(contributors)) < len(contributors):
        raise Refused("bad_key", detail="a contributor is listed twice")
    # By hash, not by name: hospitals of one owner have names that sort together.
    order = tuple(sorted(contributors, key=lambda site: hashlib.sha256(framed(plan_digest, site)).digest()))
    return order, hashlib.sha256(framed(*order)).digest()


def neighbours(site: str, contributors: Sequence[str], plan_digest: bytes) -> list[str]:
    """The sites with which `site` shares masks: all others up to nine sites, then about 2 log2(n) of them.

    The sites stand in a circle, each joined to the nearest k on either side. This Harary graph stays connected when
    any 2k - 1 sites are taken out, so that many may reveal their masks and the others' parts still show only in total.
    """
    order, _ = _circle(tuple(contributors), plan_digest)
    if site not in order:
        raise Refused("bad_key", detail="the site is not among the contributors")
    size, place = len(order), order.index(site)
    reach = max(4, (size - 1).bit_length())
    return sorted({order[(place + step) % size] for step in range(-reach, reach + 1)} - {site})


class _Streams:
    """The masks of one request. A cipher is set up once for each peer, as that costs more than most masks do."""

    def __init__(self, request_digest: bytes) -> None:
        self.request_digest = request_digest
        self._context = framed("fedcausal mask 1", request_digest)
        self._ciphers: dict[bytes, CipherContext] = {}
        self._uses: dict[bytes, bytes] = {}

    def nonce(self, use: bytes) -> bytes:
        nonce = hashlib.sha256(use).digest()[:_NONCE_BYTES].ljust(16, b"\0")
        # The coordinator writes the plan, so it could search for two labels with the same short hash.
        if self._uses.setdefault(nonce, use) != use:
            raise Refused("bad_key", detail="two sums of one request would have the same mask")
        return nonce

    def ciphers(self, pair_keys: Sequence[bytes], nonce: bytes) -> list[CipherContext]:
        mode = modes.CTR(nonce)
        for pair_key in pair_keys:
            if pair_key in self._ciphers:
                self._ciphers[pair_key].reset_nonce(nonce)
            else:
                key = HKDFExpand(_HASH, KEY_BYTES, self._context).derive(pair_key)
                self._ciphers[pair_key] = Cipher(algorithms.AES(key), mode).encryptor()
        return [self._ciphers[pair_key] for pair_key in pair_keys]


def _with_streams(limbs: ring.Limbs, ciphers: Sequence[CipherContext], added: int) -> ring.Limbs:
    """Add the first ciphers' streams and subtract the rest, a stretch at a time, so that it all stays in the cache."""
    flat = limbs.ravel()
    for start in range(0, len(flat), _STRETCH):
        part = flat[start : start + _STRETCH]
        zeros = bytes(ring.LIMB.itemsize * len(part))
        streams = b"".join([cipher.update(zeros) for cipher in ciphers])
        masks = np.ndarray((len(ciphers), len(part)), ring.LIMB, streams)
        part += masks[:added].sum(axis=0, dtype=np.int64)
        part -= masks[added:].sum(axis=0, dtype=np.int64)
    return flat.reshape(limbs.shape)


class _Peers(NamedTuple):
    """A site's neighbours among the contributors to a sum."""

    keys: list[bytes]
    added: int  # the site adds the masks of this many, which come first, and subtracts the others'
    roster_digest: bytes


class Masker:
    """One site's side of the masked sums of one approval."""

    def __init__(
        self, site: str, identity: Identity, secret: bytes, plan_digest: bytes, identities: Mapping[str, bytes]
    ) -> None:
        self._site = site
        self._identity = identity
        self._plan_digest = plan_digest
        self._identities = dict(identities)
        seed = HKDF(_HASH, KEY_BYTES, None, framed("fedcausal mask key 1", plan_digest, site)).derive(secret)
        self._private = X25519PrivateKey.from_private_bytes(seed)
        self._public = self._private.public_key().public_bytes_raw()
        self._offered: dict[str, bytes] = {}
        self._pair_keys: dict[str, bytes] = {}
        self._peers: dict[tuple[str, ...], _Peers] = {}
        self._streams = _Streams(b"")

    @cached_property
    def signed_key(self) -> bytes:
        """This site's public mask key, then its identity's signature over the plan, the site's name and that key."""
        return self._public + self._identity.sign(_KEY_PURPOSE, framed(self._plan_digest, self._site, self._public))

    def learn(self, keys: Mapping[str, bytes]) -> None:
        """Take note of other sites' signed keys. Each is verified when first used: of many sites, most never are."""
        for site, key in keys.items():
            if site in self._identities and self._offered.get(site) != key:
                self._offered[site] = key
                self._pair_keys.pop(site, None)
        self._peers.clear()

    def check(self, values: NDArray[np.float64], contributors: tuple[str, ...], words: int) -> None:
        """Raise `Refused` for one sum, if `mask` would for any that it is among."""
        self._peers_among(contributors)
        ring.require_room(values, words, len(contributors))

    def mask(
        self, sums: Sequence[ArrayLike], contributors: Sequence[str], request_digest: bytes, label: str, words: int
    ) -> list[bytes]:
        """This site's share of each of the sums that go under `label`. A lone contributor's are only encoded.

        A share's mask depends on the sizes of the other sums, and not on their values. So where a site refuses a sum,
        it puts zeros in its place here, and must keep that share to itself.
        """
        peers = self._peers_among(tuple(contributors))
        parts = [np.asarray(values, dtype=np.float64) for values in sums]
        limbs = ring.encode(np.concatenate([one for part in parts for one in (part, _ZERO)]), words, len(contributors))
        ends = [0, *accumulate(share_bytes(len(part), words) for part in parts)]
        if peers.keys:
            if self._streams.request_digest != request_digest:
                self._streams = _Streams(request_digest)
            nonce = self._streams.nonce(framed(label, peers.roster_digest, repr((words, ends))))
            limbs = _with_streams(limbs, self._streams.ciphers(peers.keys, nonce), peers.added)
        shares = ring.to_bytes(limbs)
        return [shares[start:end] for start, end in pairwise(ends)]

    def _peers_among(self, contributors: tuple[str, ...]) -> _Peers:
        if (known := self._peers.get(contributors)) is None:
            peers = neighbours(self._site, contributors, self._plan_digest)[::-1]
            if not self._identities.keys() >= {*contributors} - {self._site}:
                raise Refused("bad_key", detail="a contributor is not on the approved roster")
            keys, added = [self.pair_key(peer) for peer in peers], sum(self._site < peer for peer in peers)
            known = self._peers[contributors] = _Peers(keys, added, _circle(contributors, self._plan_digest)[1])
        return known

    def pair_key(self, peer: str) -> bytes:
        """The secret that this site shares with one other. It is only ever used to derive further keys."""
        if peer not in self._pair_keys:
            offered = self._offered.get(peer, b"")
            public, signature = offered[:KEY_BYTES], offered[KEY_BYTES:]
            if not _verify(self._identities[peer], _KEY_PURPOSE, framed(self._plan_digest, peer, public), signature):
                raise Refused("bad_key", detail=f"no mask key for this plan is signed by the approved site '{peer}'")
            try:
                agreed = self._private.exchange(X25519PublicKey.from_public_bytes(public))
            except ValueError:
                raise Refused("bad_key", detail=f"the mask key of site '{peer}' is not a usable key") from None
            first, second = sorted([(self._site, self._public), (peer, public)])
            context = framed("fedcausal pair key 1", self._plan_digest, *first, *second)
            self._pair_keys[peer] = HKDF(_HASH, KEY_BYTES, None, context).derive(agreed)
        return self._pair_keys[peer]


def _added(shares: Sequence[bytes], words: int) -> ring.Limbs:
    lengths = {len(share) for share in shares}
    if len(lengths) != 1 or 0 in lengths or len(shares[0]) % (8 * words):
        raise FederationError(
            "The sites' shares of a masked sum are missing or differ in length. Check that all run the same version."
        )
    total = ring.from_bytes(shares[0], words).astype(np.int64)
    for share in shares[1:]:
        total += ring.from_bytes(share, words)
    return total


def unmask(shares: Sequence[bytes], words: int) -> NDArray[np.float64]:
    """The total of all contributors' values. Anything less than one share from each is an error, never a number."""
    return cancelled(ring.decode(_added(shares, words)))


def cancelled(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """A decoded total, without the zero at its end."""
    if numbers[-1] != 0:
        raise FederationError(
            "The masks of a sum did not cancel: a site's share is missing, or a site approved the study anew while it "
            "ran. Have every site approve it again, and start a new run."
        )
    return numbers[:-1]
