"""Help and wrong usage, which is where one release of Typer and another of Click fall out."""

import pytest
import typer

from ittod.cli import app


def commands(command, path=()):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, (*path, name))


def exit_status(*arguments):
    with pytest.raises(SystemExit) as ended:
        app(list(arguments), prog_name="ittod")
    return ended.value.code


def test_every_command_has_help_and_refuses_wrong_usage(capsys):
    for path, command in commands(typer.main.get_command(app)):
        assert exit_status(*path, "--help") == 0
        assert "Usage" in capsys.readouterr().out
        assert exit_status(*path, "--no-such-option") == 2
        assert "No such option" in capsys.readouterr().err
        if any(parameter.required for parameter in command.params):
            assert exit_status(*path) == 2
            assert "Missing" in capsys.readouterr().err
