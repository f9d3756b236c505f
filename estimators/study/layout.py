"""Where each sum of a round lies in the one vector that the round's totals and tags are taken over."""

from collections.abc import Iterable
from typing import NamedTuple

from estimators.core.statistic import Statistic
from protocol.secure_sum import ring
from protocol.secure_sum.masks import share_bytes

Key = tuple[int, str]  # the position of an ask in the request, and the label of one of its sums


class Bundle(NamedTuple):
    """The sums that the same sites add up in the same ring. A site masks them as one vector."""

    label: str
    sites: tuple[str, ...]
    words: int
    sizes: dict[Key, int]  # with flags


class Layout:
    """The sums lie end to end, ring by ring and bundle by bundle, so that each of those is worked on in one piece."""

    def __init__(self, statistics: Iterable[Statistic]) -> None:
        alike: dict[tuple[int, tuple[str, ...]], dict[Key, int]] = {}
        for position, statistic in enumerate(statistics):
            for one in statistic.sums:
                alike.setdefault((one.words, one.sites), {})[position, one.label] = one.size + one.flags
        self.bundles: dict[str, list[Bundle]] = {}  # by site
        self.places: dict[Key, slice] = {}  # in limbs
        self.rings: dict[int, slice] = {}  # by their words
        self.length = 0
        for number, ((words, sites), sizes) in enumerate(sorted(alike.items(), key=lambda pair: pair[0][0])):
            bundle, first = Bundle(str(number), sites, words, sizes), self.length
            for site in sites:
                self.bundles.setdefault(site, []).append(bundle)
            for key, size in sizes.items():
                start, self.length = self.length, self.length + share_bytes(size, words) // ring.LIMB.itemsize
                self.places[key] = slice(start, self.length)
            self.rings[words] = slice(self.rings[words].start if words in self.rings else first, self.length)

    def joined(self, shares: Iterable[tuple[Key, bytes]]) -> list[tuple[int, bytes]]:
        """Each run of shares that follow one another, with the place of its first limb."""
        runs: list[tuple[int, list[bytes]]] = []
        end = None
        for key, share in shares:
            if (place := self.places[key]).start != end:
                runs.append((place.start, []))
            runs[-1][1].append(share)
            end = place.stop
        return [(start, b"".join(run)) for start, run in runs]
