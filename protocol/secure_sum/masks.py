"""Sums over sites in which no site's own part can be read.

Two neighbouring sites agree on a key (X25519) and expand it (HKDF, then AES in counter mode) into a mask as long as
the vector. One adds the mask and the other subtracts it, so the masks cancel in the total over all contributors and in
no smaller total. A request's sums over the same contributors lie end to end in one vector. Its masks have keys of their
own, from the request, the label, the contributors and the sums' sizes. So a mask never covers other content.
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
_FROM_ZERO = modes.CTR(bytes(16))  # each key gives one stream
# The same key is put to many simulated sites in one process, and the answer depends on nothing but the arguments.
_verify = lru_cache(maxsize=2048)(verify)


def share_bytes(count: int, words: int) -> int:
    """The length of a share of `count` numbers. One more is a zero, by which `unmask` knows that masks cancelled."""
    return (count + 1) * 8 * words


class _Circle(NamedTuple):
    order: tuple[str, ...]  # in which the contributors stand
    places: dict[str, int]
    digest: bytes


@lru_cache(maxsize=256)
def _circle(contributors: tuple[str, ...], plan_digest: bytes) -> _Circle:
    if len(set(contributors)) < len(contributors):
        raise Refused("bad_key", detail="a contributor is listed twice")
    # By hash, not by name: hospitals of one owner have names that sort together.
    order = tuple(sorted(contributors, key=lambda site: hashlib.sha256(framed(plan_digest, site)).digest()))
    return _Circle(order, {site: at for at, site in enumerate(order)}, hashlib.sha256(framed(*order)).digest())


def neighbours(site: str, contributors: Sequence[str], plan_digest: bytes) -> list[str]:
    """The sites with which `site` shares masks: all others up to nine sites, then about 2 log2(n) of them.

    The sites stand in a circle, each joined to the nearest k on either side. This Harary graph stays connected when
    any 2k - 1 sites are taken out, so that many may reveal their masks and the others' parts still show only in total.
    """
    order, places, _ = _circle(tuple(contributors), plan_digest)
    if site not in places:
        raise Refused("bad_key", detail="the site is not among the contributors")
    size, place = len(order), places[site]
    reach = max(4, (size - 1).bit_length())
    return sorted({order[(place + step) % size] for step in range(-reach, reach + 1)} - {site})


def _stream(pair_key: bytes, use: bytes) -> CipherContext:
    return Cipher(algorithms.AES(HKDFExpand(_HASH, KEY_BYTES, use).derive(pair_key)), _FROM_ZERO).encryptor()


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
    """One site's side of the masked sums of one approval.

    Simulated sites in one process share `agreed`, where the first of a pair leaves the secret that both would compute.
    """

    def __init__(
        self,
        site: str,
        identity: Identity,
        secret: bytes,
        plan_digest: bytes,
        identities: Mapping[str, bytes],
        agreed: dict[bytes, bytes] | None = None,
    ) -> None:
        self._site = site
        self._identity = identity
        self._plan_digest = plan_digest
        self._identities, self._agreed = identities, {} if agreed is None else agreed
        seed = HKDF(_HASH, KEY_BYTES, None, framed("fedcausal mask key 1", plan_digest, site)).derive(secret)
        self._private = X25519PrivateKey.from_private_bytes(seed)
        self._public = self._private.public_key().public_bytes_raw()
        self._offered: dict[str, bytes] = {}
        self._pair_keys: dict[str, bytes] = {}
        self._peers: dict[tuple[str, ...], _Peers] = {}

    @cached_property
    def signed_key(self) -> bytes:
        """This site's public mask key, then its identity's signature over the plan, the site's name and that key."""
        return self._public + self._identity.sign(_KEY_PURPOSE, framed(self._plan_digest, self._site, self._public))

    def learn(self, keys: Mapping[str, bytes]) -> None:
        """Take note of other sites' signed keys. Each is verified when first used: of many sites, most never are."""
        self._offered |= keys
        self._pair_keys.clear()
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
            about = framed(request_digest, label, peers.roster_digest, repr((words, ends)))
            use = b"fedcausal mask 2" + hashlib.sha256(about).digest()
            limbs = _with_streams(limbs, [_stream(key, use) for key in peers.keys], peers.added)
        shares = ring.to_bytes(limbs)
        return [shares[start:end] for start, end in pairwise(ends)]

    def _peers_among(self, contributors: tuple[str, ...]) -> _Peers:
        if (known := self._peers.get(contributors)) is None:
            peers = neighbours(self._site, contributors, self._plan_digest)[::-1]
            circle = _circle(contributors, self._plan_digest)
            if not self._identities.keys() >= circle.places.keys():
                raise Refused("bad_key", detail="a contributor is not on the approved roster")
            keys, added = [self.pair_key(peer) for peer in peers], sum(self._site < peer for peer in peers)
            known = self._peers[contributors] = _Peers(keys, added, circle.digest)
        return known

    def pair_key(self, peer: str) -> bytes:
        """The secret that this site shares with one other. It is only ever used to derive further keys."""
        if peer not in self._pair_keys:
            offered = self._offered.get(peer, b"")
            public, signature = offered[:KEY_BYTES], offered[KEY_BYTES:]
            if not _verify(self._identities[peer], _KEY_PURPOSE, framed(self._plan_digest, peer, public), signature):
                raise Refused("bad_key", detail=f"no mask key for this plan is signed by the approved site '{peer}'")
            first, second = sorted([(self._site, self._public), (peer, public)])
            context = framed("fedcausal pair key 1", self._plan_digest, *first, *second)
            if context not in self._agreed:
                try:
                    agreed = self._private.exchange(X25519PublicKey.from_public_bytes(public))
                except ValueError:
                    raise Refused("bad_key", detail=f"the mask key of site '{peer}' is not a usable key") from None
                self._agreed[context] = HKDF(_HASH, KEY_BYTES, None, context).derive(agreed)
            self._pair_keys[peer] = self._agreed[context]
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
