"""The samples on reference pages that need more than running: shown output, and files that a page takes for granted."""

import contextlib
import shlex

from tests.docs.pages import blocks_of
from tests.docs.shell import Shell
from tests.files.making import command
from tests.harness import ROOT


def code_in(page, language):
    return [block.code for block in blocks_of(ROOT / "docs" / page) if block.language == language]


def run(place, commands):
    with contextlib.closing(Shell(place)) as shell:
        shell.run_commands(commands)


def test_the_file_commands_print_what_their_page_shows(place, monkeypatch):
    run(place, "".join(code_in("study/files.md", "sh")))
    monkeypatch.chdir(place)
    samples = code_in("study/files.md", "text")
    assert samples
    for sample in samples:
        line, shown = sample.split("\n", 1)
        printed = command(*shlex.split(line.removeprefix("$ ittod"))).out.decode()
        assert printed.startswith(shown.removesuffix("...\n")), printed[:2000]


def test_the_settings_on_the_pages_are_valid(place, monkeypatch):
    monkeypatch.chdir(place)
    settings = code_in("operate/configuration.md", "toml") + code_in("operate/recording.md", "toml")
    (place / "ittod.toml").write_text("".join(settings))
    (place / "passwords").mkdir()
    for name in "nom", "backup":
        (place / "passwords" / name).write_text("secret")
    [line] = code_in("operate/configuration.md", "sh")
    result = command(*shlex.split(line)[1:])
    assert result.status == 0, result.err
    assert b"kept 5 days" in result.out
    assert b"198.51.100.30:18300 as USER02, password from file passwords/backup" in result.out


def test_the_commands_for_journals(place):
    journal = ROOT / "tests" / "fixtures" / "v2" / "itto-4.0.journal"
    (place / "journals").mkdir()
    (place / "journals" / journal.name).write_bytes(journal.read_bytes())
    [commands] = code_in("operate/recording.md", "sh")
    run(place, commands.replace("/var/lib/ittod/nom-ae", "journals"))
    assert "\ntrade," in (place / "trades.csv").read_text()


def test_the_reader_of_journals(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    [program] = code_in("maintain/formats.md", "python")
    exec(program, {})
    header, kinds = capsys.readouterr().out.splitlines()
    assert "'feed': 'itto-4.0'" in header
    assert "'R': " in kinds
