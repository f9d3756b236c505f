"""docs/commands.md, written from the commands' own help. `make reference` renews it."""

import typer.main

from fedcausal.cli.app import app

OPENING = """# Commands

Each command also takes `--help`, and `fedcausal --version` shows the version. The [tutorial](tutorial.md) shows
the first few in use. The walk-throughs for the [coordinator](coordinator.md) and [hospital](hospital.md) show the rest.

| Exit status | Means |
|---|---|
| 0 | done |
| 1 | an analysis was refused or failed, with the others saved; or the federation could not go on |
| 2 | bad input, and nothing was run |
| 130 | interrupted |
"""


def commands(group, path="fedcausal"):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


def usage(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar
    if parameter.is_flag:
        return ", ".join(parameter.opts)
    return f"{parameter.opts[0]} {parameter.metavar or '|'.join(parameter.type.choices)}"


def default(parameter):
    if parameter.required:
        return "required"
    if parameter.default is None or parameter.is_flag:
        return ""
    return (f"`${parameter.envvar}`, else " if parameter.envvar else "") + f"`{parameter.default}`"


def section(path, command):
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    lines = [f"## `{' '.join([path, *map(usage, arguments)])}`", "", " ".join(command.help.split())]
    rows = [(f"`{usage(one)}`", default(one), one.help) for one in command.params if one not in arguments]
    if rows:
        lines += ["", "| Flag | Default | Meaning |", "|---|---|---|"]
        lines += ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows]
    return "\n".join(lines) + "\n"


def page():
    return "\n".join([OPENING, *(section(*one) for one in commands(typer.main.get_command(app)))])


if __name__ == "__main__":
    print(page(), end="")
