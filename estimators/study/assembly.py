"""Adding up one round's replies. The coordinator does it first, and each site again from the proof that it is sent."""

from functools import cached_property

import numpy as np

from estimators.core.cohort import Array
from estimators.core.statistic import Statistic, Sum
from estimators.study.questions import Objection, Question, Replies
from estimators.study.statements import unpack_statement
from protocol import wire_pb2 as wire
from protocol.errors import FederationError
from protocol.secure_sum import ring
from protocol.secure_sum.masks import cancelled


class Assembly:
    """All sums of a round lie end to end in `limbs`, where the shares are added without passing up their carries."""

    def __init__(self, question: Question) -> None:
        self.question, self.sites, self._layout = question, question.sites, question.layout
        self.limbs = np.zeros(self._layout.length, np.int64)
        self._said = Replies()

    def heed(self, reply: wire.Reply) -> dict[int, Statistic]:
        """Take in a site's refusals and statement. Returns what it answered, by position."""
        question, site, answered = self.question, reply.site, {}
        objections = {one.step: Objection(one.rule, tuple(one.variables)) for one in reply.refusals}
        if question.screening:
            for step, objection in objections.items():
                self._said.objections.setdefault(step, {})[site] = objection
            if reply.HasField("statement"):
                self._said.statements[site] = unpack_statement(reply.statement)
        for position, statistic in question.asks_at(site).items():
            if refusal := objections.get(statistic.step, objections.get("")):
                self._said.objections.setdefault(statistic.step, {})[site] = refusal
            else:
                answered[position] = statistic
        return answered

    def add(self, reply: wire.Reply) -> dict[int, Statistic]:
        """As `heed`, and add the site's shares."""
        answered, layout = self.heed(reply), self._layout
        given = {(share.ask, share.label): share.ring for share in reply.shares}
        bundles = layout.bundles.get(reply.site, ())
        due = [(key, given.get(key, b"")) for bundle in bundles for key in bundle.sizes if key[0] in answered]
        for key, share in due:
            if len(share) != (layout.places[key].stop - layout.places[key].start) * ring.LIMB.itemsize:
                raise FederationError(
                    f"The reply from site {reply.site} lacks a sum. Check that it runs the same version."
                )
        for start, run in layout.joined(due):
            limbs = np.frombuffer(run, ring.LIMB)
            self.limbs[start : start + len(limbs)] += limbs
        return answered

    @cached_property
    def _numbers(self) -> dict[int, Array]:
        return {words: ring.decode(ring.by_limb(self.limbs[span], words)) for words, span in self._layout.rings.items()}

    def total(self, position: int, one: Sum) -> Array:
        """A sum's values and then its flags, once every site has been heard. All that contribute must have answered."""
        place, first, width = (
            self._layout.places[position, one.label],
            self._layout.rings[one.words].start,
            2 * one.words,
        )
        return cancelled(self._numbers[one.words][(place.start - first) // width : (place.stop - first) // width])

    def replies(self) -> Replies:
        """Once every site has been heard."""
        totals = {
            statistic.step: {one.label: self.total(position, one) for one in statistic.sums}
            for position, statistic in enumerate(self.question.asks)
            if statistic.step not in self._said.objections
        }
        return Replies(totals, self._said.objections, self._said.statements)
