"""Options of `kind = "center"`."""

from typing import Literal

from protocol.options.base import Options


class CenterOptions(Options):
    """The effect in each site's own population."""

    kind: Literal["center"]
    methods: tuple[str, ...] = ()
    estimators: tuple[str, ...] = ()
