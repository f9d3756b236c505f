"""The phrases that the preview and the account of the log share, so that a steward can compare the two."""

import textwrap
from collections.abc import Sequence

from protocol.link import printable
from protocol.refusals import RULES

_WIDTH = 110

LEGEND = (
    "Masked: the coordinator learns only a total over three or more sites. Traceable: it can tell this site's part, "
    "because the sum has fewer than three contributors or can be worked out from other sums."
)


def paragraph(text: str, depth: int = 0) -> str:
    """Wrapped, with nothing that a terminal would obey. Continuations hang, so no outside text can pose as a line."""
    indent = "  " * depth
    return textwrap.fill(
        printable(text), _WIDTH, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def amounts(masked: int, traceable: int) -> str:
    """As in "12 numbers masked, 3 numbers traceable"."""
    kinds = ((masked, "masked"), (traceable, "traceable"))
    return ", ".join(f"{counted(count, 'number')} {kind}" for count, kind in kinds if count) or "no number"


def rule_in_words(rule: str, variables: Sequence[str]) -> str:
    about = f" ({(' by ' if rule == 'min_cell' else ', ').join(variables)})" if variables else ""
    return f"{rule}{about}" + (f": {RULES[rule][0]}" if rule in RULES else "")
