import pytest
import typer.main

from fedcausal.cli.app import app
from tests.command_line import command
from tests.command_reference import commands


@pytest.mark.parametrize("group", ["", "coordinator", "site", "site audit"])
def test_no_summary_of_a_command_is_cut_short(group):
    listed = command(*group.split(), "--help").out.partition("Commands:")[2]
    assert listed and "..." not in listed


def test_every_command_shows_its_help():
    for path, _ in commands(typer.main.get_command(app)):
        done = command(*path.split()[1:], "--help")
        assert (done.status, done.out.startswith(f"Usage: {path} ")) == (0, True)


@pytest.mark.parametrize("mistyped", ["chekc", "coordinator invte", "site aprove", "site audit verfy"])
def test_a_mistyped_command_gets_one_suggestion(mistyped):
    done = command(*mistyped.split())
    assert (done.status, done.err.count("Did you mean")) == (2, 1)


def test_a_missing_argument_is_named():
    done = command("run")
    assert done.status == 2 and "Missing argument" in done.err
