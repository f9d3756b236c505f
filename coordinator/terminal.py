"""Results in a terminal: each analysis's answer, its main table, and its warnings."""

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from coordinator.figures.summary import headline_table, study_warnings, summaries
from coordinator.figures.tables import Table
from coordinator.figures.wording import plural
from coordinator.results import Results

_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "η": "eta", "λ": "lambda", "τ": "tau", "²": "^2", "χ": "chi"})
_LONGEST_LABEL = 32


def _text(console: Console, words: str, style: str = "") -> Text:
    """Names come from plans, so they carry neither markup nor control sequences. Old consoles lack Greek."""
    words = "".join(letter if letter.isprintable() else " " for letter in words)
    if not console.encoding.startswith("utf"):
        words = words.translate(_PLAIN_SIGNS).encode(console.encoding, "replace").decode(console.encoding)
    return Text(words, style)


def _print_table(console: Console, table: Table) -> None:
    """A number is never cut or folded: columns that do not fit go into a further table below."""
    if table.title:
        console.print(_text(console, table.title, "italic"))
    widths = [
        max(*map(cell_len, head.split() or [""]), *(cell_len(row[place]) for row in table.rows))
        for place, head in enumerate(table.columns)
    ]
    labels = list(range(table.labels))
    room = console.width - sum(min(widths[place], _LONGEST_LABEL) + 2 for place in labels)
    parts: list[list[int]] = [[]]
    for place in range(table.labels, len(widths)):
        if parts[-1] and sum(widths[other] + 2 for other in (*parts[-1], place)) - 2 > room:
            parts.append([])
        parts[-1].append(place)
    for part in parts:
        grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for place in labels:
            grid.add_column(_text(console, table.columns[place]), overflow="fold", max_width=_LONGEST_LABEL)
        for place in part:
            grid.add_column(_text(console, table.columns[place]), justify="right", width=widths[place])
        for row in table.rows:
            grid.add_row(*(_text(console, row[place]) for place in (*labels, *part)))
        console.print(grid)
        console.print()


def show(results: Results, console: Console) -> None:
    study, document = results._study, results._document

    def say(words: str, style: str = "") -> None:
        console.print(_text(console, words, style))

    console.print()
    say(study.name, "bold")
    took_part = [site for site in document["sites"] if site["status"] != "excluded"]
    say(f"{plural(len(took_part), 'site')}, {plural(results.rounds, 'round')}", "dim")
    for warning in study_warnings(document):
        say(f"Warning: {warning}", "yellow")
    for summary in summaries(study, document):
        console.print()
        say(f"{summary.analysis.name}: {summary.title}", "bold cyan")
        if summary.failure:
            console.print(_text(console, f"No result. {summary.failure}", "red"), soft_wrap=True)
            continue
        if table := headline_table(summary.analysis):
            _print_table(console, table)
        if summary.answer:
            say(" ".join(summary.answer))
        for warning in summary.warnings:
            say(f"Warning: {warning}", "yellow")
