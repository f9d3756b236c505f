"""Options that several kinds of analysis share."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from protocol.section import Section

if TYPE_CHECKING:
    from protocol.plan import Study


class Options(Section):
    """The table `[analyses.NAME]`."""

    def faults(self, study: "Study") -> Iterator[str]:
        """What is wrong with these options, given the rest of the plan."""
        yield from ()
