"""Help and wrong usage, which is where one release of Typer and another of Click fall out."""

import json
import os
import re
import shlex
import subprocess
import sys

import pytest
import typer
from typer.core import TyperOption

from ittod import cli
from ittod.cli import app


def commands(command, path=()):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, (*path, name))


def is_option(parameter):
    return isinstance(parameter, TyperOption)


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


ALL = dict(commands(typer.main.get_command(app)))


def parsed(*words):
    """The parameters that a command line gives to its command, which is not run."""
    path = max((path for path in ALL if words[: len(path)] == path), key=len)
    return ALL[path].make_context("ittod", list(words[len(path) :])).params


def examples(path):
    return [shlex.split(line) for line in ALL[path].help.partition("Examples:")[2].strip().splitlines()]


@pytest.fixture(scope="module")
def made_files(tmp_path_factory):
    """The files that the examples name."""
    directory = tmp_path_factory.mktemp("examples")
    for name, feed in ("day.bin", "itch-5.0"), ("day.pcap", "itto-4.0"):
        options = "--feed", feed, "--instruments", "24", "--messages", "2000"
        assert exit_status("simulate", *options, "--out", str(directory / name)) == 0
    return directory


@pytest.mark.parametrize("is_terminal", [False, True], ids=["pipe", "terminal"])
def test_help_loses_no_text(is_terminal, capsys, monkeypatch):
    """On a terminal, a word in square brackets would be taken for markup and dropped."""
    monkeypatch.setattr(os, "isatty", lambda _: is_terminal)
    program = typer.main.get_command(cli.app)
    for path, command in ALL.items():
        program.main([*path, "--help"], prog_name="ittod", standalone_mode=False)
        page = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
        assert ("─" in page) == is_terminal
        assert re.search(r"Examples: *\n +ittod ", page)
        options = list(filter(is_option, command.params))
        assert all(option.help.endswith(".") for option in options)
        texts = [command.help, *(option.help for option in options)]
        for bracketed in re.findall(r"\[[\w.]+\]", " ".join(texts)):
            assert bracketed in page
        assert all(option.opts[0] in page for option in options)


@pytest.mark.parametrize("path", [path for path in ALL if path], ids=" ".join)
def test_examples_parse(path):
    for words in examples(path):
        assert words[: len(path) + 1] == ["ittod", *path]
        assert parsed(*words[1:])


@pytest.mark.parametrize("name", ["info", "decode", "book", "export"])
def test_examples_on_files_run(name, made_files, monkeypatch, capfd):
    monkeypatch.chdir(made_files)
    for words in examples((name,)):
        capfd.readouterr()
        assert exit_status(*words[1:]) == 0
        out, err = capfd.readouterr()
        assert out or (made_files / words[-1]).stat().st_size
        assert "matches" not in err


@pytest.mark.parametrize("command", ["subscribe", "watch", "decode f", "book f", "export f"])
def test_symbols_are_spelt_alike_everywhere(command, capsys):
    option = "AAPL  261218C00150000"
    found = parsed(*command.split(), "--symbol", "AAPL, MSFT,", "--symbol", option)
    assert list(found["symbols"]) == ["AAPL", "MSFT", option]
    for nothing in "", " ", ",":
        assert exit_status(*command.split(), "--symbol", nothing) == 2
        assert "is not a name" in capsys.readouterr().err


def test_released_spellings_keep_their_meanings():
    found = parsed("subscribe", "AAPL,MSFT", "SPY", "-s", "trades", "--streams", "Book,stats")
    assert list(found["symbol_arguments"]) == ["AAPL", "MSFT", "SPY"]
    assert list(found["streams"]) == ["trades", "book", "stats"]
    assert list(parsed("watch", "AAPL")["symbol_arguments"]) == ["AAPL"]
    assert list(parsed("bridge", "nats", "--server", "x", "-s", "trades")["streams"]) == ["trades"]
    for name in "book", "export":
        assert list(parsed(name, "f", "-s", "AAPL,MSFT")["symbols"]) == ["AAPL", "MSFT"]


def test_commas_choose_the_books(made_files, capfd):
    assert exit_status("book", str(made_files / "day.bin"), "--symbol", "MSFT,AAPL", "--json") == 0
    assert [json.loads(line)["symbol"] for line in capfd.readouterr().out.splitlines()] == ["AAPL", "MSFT"]


@pytest.mark.parametrize("path", [path for path in ALL if not hasattr(ALL[path], "commands")], ids=" ".join)
def test_no_repeated_option_is_dropped_in_silence(path, capsys):
    parameters = ALL[path].params
    for option in filter(is_option, parameters):
        name = option.opts[0]
        others = [each for each in parameters if each.required and each is not option]
        needed = [word for each in others for word in ([each.opts[0], "1"] if is_option(each) else ["1"])]
        if option.multiple:
            assert len(parsed(*path, *needed, name, "book", name, "trades")[option.name]) == 2
        elif option.secondary_opts:
            assert parsed(*path, *needed, name, option.secondary_opts[0])[option.name] is False
            assert "only the last is used" in capsys.readouterr().err
        elif not option.is_flag:
            value = "2" if name == "--instruments" else "1"
            parsed(*path, *needed, name, value, f"{name}={value}")
            assert capsys.readouterr().err == f"warning: {name} was given 2 times, and only the last is used\n"
        assert not capsys.readouterr().err


@pytest.mark.parametrize("streams", ["--stream trades,orders", "--stream trades --stream orders"])
def test_export_refuses_two_streams(streams, capsys):
    assert exit_status("export", "f", *streams.split()) == 2
    assert "one --stream at a time" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("at", "advice"),
    [("0930", "09:30"), ("930", "09:30"), ("1600", "16:00"), ("093001", "09:30:01"), ("970", None), ("09:30", None)],
)
def test_a_number_that_looks_like_a_time_is_pointed_out(at, advice, made_files, capfd):
    exit_status("book", str(made_files / "day.bin"), "--at", at)
    said = capfd.readouterr().err
    if advice:
        assert f"taken as message number {int(at)}; for the time of day, write --at {advice}\n" in said
    else:
        assert "taken as" not in said


def test_bash_completes_commands_options_and_values(tmp_path):
    program = tmp_path / "ittod"
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m ittod "$@"\n')
    program.chmod(0o755)
    script = """
        eval "$(ittod --show-completion)"
        offer() { COMP_WORDS=(ittod "$@"); COMP_CWORD=$#; _ittod_completion ittod; echo "${COMPREPLY[*]}"; }
        offer su
        offer subscribe --stre
        offer subscribe --stream book,tr
        offer book day.bin --feed itch-5
    """
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    result = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["subscribe", "--stream --streams", "book,trades", "itch-5.0"]


def run_as_process(*words):
    return subprocess.run([sys.executable, "-m", "ittod", *words], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("words", ["--help", "run --help", "bridge nats --help", "export --help", "exprot", "book"])
def test_a_process_that_loads_one_command_says_what_the_whole_program_does(words, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    result = run_as_process(*words.split())
    assert result.returncode == exit_status(*words.split())
    assert (result.stdout, result.stderr) == tuple(capsys.readouterr())
