"""How every group of commands lists its members and meets a mistyped one, whichever typer and click are installed."""

from typing import Any

import typer
import typer.core

from protocol.errors import near_miss

# Where rich is installed, typer 0.20 escapes plain help for it too, and prints "\[required]".
typer.core.HAS_RICH = False


class _Group(typer.core.TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each command's whole first sentence, which click would cut off at the end of the line."""
        summaries = [(name, command.get_short_help_str(limit=200)) for name, command in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(summaries)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Some pairs of typer and click would each add a suggestion."""
        if args[0] not in self.commands and not args[0].startswith("-"):
            ctx.fail(f"No such command '{args[0]}'. {near_miss(args[0], list(self.commands))}")
        return super().resolve_command(ctx, args)


def command_group(summary: str) -> typer.Typer:
    return typer.Typer(
        cls=_Group,
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
