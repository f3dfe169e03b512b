"""Configurations as people write them, right and wrong."""

import codecs
import dataclasses
import re
import shutil
import subprocess
import sys
import typing

import pytest
from pydantic import BaseModel
from typer.testing import CliRunner

from ittod.cli import app
from ittod.service.config import Config
from ittod.service.config.loading import load
from ittod.service.wiring import setup_of
from tests.harness import ROOT, Daemon, ittod
from tests.service.rig import exchange

SECRET = "Hush4Now"
SOUP = '[channel.soup]\nservers = ["127.0.0.1:3"]\nusername = "USER01"\npassword_file = "passwords/nom"\n'
MOLD = '[channel.mold]\nlines = [{ address = "127.0.0.1:1" }]\nrequest_servers = ["127.0.0.1:2"]\n'
HEAD = '[[channel]]\nname = "x"\nfeed = "itto-4.0"\n'
GOOD = f'[publish]\nsocket = "s.sock"\n{HEAD}{MOLD}{SOUP}'
FILE = 'password_file = "passwords/nom"'
LINE = '{ address = "127.0.0.1:1" }'

# What is replaced, with what, and then the key and the fix that must be named.
WRONG = [
    ("request_servers", "request_server", "channel[x].mold.request_server:", "did you mean request_servers?"),
    ("[publish]", "[Publish]", "Publish:", "did you mean publish?"),
    ("address", "adress", "lines[0].adress:", "did you mean address?"),
    ("[publish]", "zzz = 1\n[publish]", "zzz:", "the keys are publish, log"),
    (SOUP, "[channel.limits]\nline_timeot = 1", "limits.line_timeot:", "did you mean line_timeout?"),
    (SOUP, "[channel.limits]\nline_timeout = 0", "limits: line_timeout", "above zero"),
    (SOUP, "[channel.limits]\nline_timeout = nan", "limits: line_timeout", "above zero"),
    (SOUP, '[channel.limits]\nline_timeout = "3s"', "limits.line_timeout:", "number"),
    (SOUP, '[channel.limits]\non_fault = "stop"', "limits.on_fault:", "'rebuild' or 'count'"),
    (HEAD, f"limits = {{ connection = 1 }}\n{HEAD}", "publish.limits.connection:", "did you mean connections?"),
    ("127.0.0.1:1", "127.0.0.1", "lines[0].address:", '"host:port"'),
    ("127.0.0.1:1", "127.0.0.1:70000", "lines[0].address:", "1 to 65535"),
    ("127.0.0.1:1", "127.0.0.256:1", "lines[0].address:", "four numbers"),
    ("127.0.0.1:1", "localhost:1", "lines[0].address:", "four numbers"),
    (LINE, "", "mold.lines:", "at least one"),
    (LINE, ", ".join([LINE] * 4), "mold.lines:", "at most 3"),
    (LINE, f"{LINE}, {LINE}", "127.0.0.1:1", "give each its own"),
    (LINE, "18000", "lines[0]:", '"host:port"'),
    (MOLD, "mold = 1\n", "channel[x].mold:", "a table of interfaces, lines"),
    (':1" }', ':1", source = "127.0.0.1" }', "lines[0]:", "remove it"),
    (':1" }', ':1", interface = "" }', "lines[0].interface:", "one word"),
    ('["127.0.0.1:3"]', '"127.0.0.1:3"', "soup.servers:", "square brackets"),
    ("USER01", "USER001", "soup.username:", "1 to 6"),
    ('"USER01"', "123456", "soup.username:", "in quotes"),
    ('username = "USER01"', "", "channel[x].soup:", "`username` is missing for 127.0.0.1:3; add it"),
    ('"127.0.0.1:3"', '{ username = "U" }', "soup.servers[0].address:", "add it"),
    ('"127.0.0.1:3"', '{ adress = "127.0.0.1:3" }', "soup.servers[0].adress:", "did you mean address?"),
    ('3"]', '3", { address = "h:4", username = "USER001" }]', "soup.servers[1].username:", "1 to 6"),
    ('3"]', '3", { address = "h:4", password_file = "passwords/bx" }]', "servers[1].password_file:", "cannot be read"),
    ('3"]', '3", { address = "h:4", password_file = "a", password_env = "B" }]', "soup.servers[1]:", "give one of"),
    ('3"]\nusername = "USER01"', '3", { address = "h:4", username = "U" }]', "soup:", "missing for 127.0.0.1:3"),
    (FILE, f'{FILE}\npassword_env = "B"', "channel[x].soup:", "give one of"),
    (MOLD, f'expect = "AAPL"\n{MOLD}', "channel[x].expect:", "square brackets"),
    (MOLD, f'expect = ["AAPL,MSFT"]\n{MOLD}', "channel[x].expect[0]:", "each on its own"),
    (MOLD, f'expect = ["AAPL", ""]\n{MOLD}', "channel[x].expect[1]:", "each on its own"),
    (FILE, 'password_env = "UNSET_PASSWORD"', "soup.password_env:", "UNSET_PASSWORD is not set; export it"),
    (FILE, "", "channel[x].soup:", "give one of `password_env` and `password_file`"),
    ("passwords/nom", "passwords/bx", "soup.password_file:", "passwords/bx: cannot be read"),
    ("passwords/nom", "ittod.toml", "soup.password_file:", "1 to 10 ASCII characters"),
    ("itto-4.0", "itto4", "channel[x].feed:", "itto-4.0"),
    ("itto-4.0", "glimpse-3.0", "channel[x].feed:", "itto"),
    ('feed = "itto-4.0"', 'feed = "bx-top-2.2"\ngroup = "Z"', "channel[x]:", "Q"),
    (f'itto-4.0"\n{MOLD}', 'bx-top-2.2"\n', "channel[x]:", "add [channel.mold]"),
    (f'4.0"\n{MOLD}[channel.soup]', f'2.1"\n{MOLD}[channel.glimpse]', "channel[x]:", "remove [channel.glimpse]"),
    (MOLD + SOUP, "", "channel[x]:", "add [channel.mold] or [channel.soup]"),
    ("[[channel]]", "[channel]", "channel:", "double brackets"),
    (MOLD, SOUP + HEAD.replace('"x"', '"X"'), "'x'", "give each its own"),
    ('"x"', '"../x"', ".name:", "letters, digits"),
    (HEAD, f"mode = 660\n{HEAD}", "publish.mode:", '"0660"'),
    (HEAD, f'group = "no-such-group"\n{HEAD}', "publish.group:", "create it"),
    (HEAD, f'group = "99999999999"\n{HEAD}', "publish.group:", "create it"),
    (HEAD, f'[log]\nlevel = "loud"\n{HEAD}', "log.level:", "'debug', 'info'"),
    (HEAD, f"[record]\n{HEAD}", "record.directory:", "add it"),
    (HEAD, f'[record]\ndirectory = "d"\nkeep_days = 0\n{HEAD}', "record.keep_days:", "greater than 0"),
    ('"s.sock"', "s.sock", "not valid TOML", "line 2"),
    ('= "s.sock"', '=\u00a0"s.sock"', "line 2", "no-break space, so retype it"),
    ('"s.sock"', "\u201cs.sock\u201d", "line 2", "quotation mark, so retype it"),
    # A value from [defaults] is named there, even if no channel uses it.
    (HEAD, f"[default]\n{HEAD}", "default:", "did you mean defaults?"),
    (HEAD, f"[[defaults]]\n{HEAD}", "defaults:", "single brackets"),
    (HEAD, f'[defaults]\nname = "y"\n{HEAD}', "defaults.name:", "give each its own"),
    (HEAD, f'[defaults]\nfeed = "itto4"\n{HEAD}', "defaults.feed:", "itto-4.0"),
    (HEAD, f'[defaults]\nexpect = [""]\n{HEAD}', "defaults.expect[0]:", "each on its own"),
    (HEAD, f'[defaults]\ngroup = "T"\n{HEAD}', "channel[x]:", "(it has group from [defaults])"),
    (HEAD, f"[defaults.sopu]\n{HEAD}", "defaults.sopu:", "did you mean soup?"),
    (HEAD, f"[defaults.limits]\nline_timeout = 0\n{HEAD}", "defaults.limits: line_timeout", "above zero"),
    (HEAD, f"[defaults.mold]\nreceive_buffer = 1\n{HEAD}", "defaults.mold.receive_buffer:", "4096"),
    (HEAD, f'[defaults.glimpse]\npassword = "{SECRET}"\n{HEAD}', "defaults.glimpse.password:", "use password_env"),
    (FILE, f'[defaults.soup]\n{FILE}\npassword_env = "B"', "channel[x].soup:", "password_env from [defaults])"),
    (FILE, '[defaults.soup]\npassword_file = "passwords/bx"', "defaults.soup.password_file:", "cannot be read"),
    # The password, put where it does not belong.
    (FILE, f'password = "{SECRET}"', "soup.password:", "use password_env or password_file"),
    (FILE, f"password = {SECRET}", "not valid TOML", "line 12"),
    (FILE, f'password_env = "{SECRET}"', "soup.password_env:", "export it"),
    (FILE, f'password_env = "{SECRET}_"', "soup.password_env:", "export it"),
    (FILE, f'password_file = "{SECRET}"', "soup.password_file:", "name a file"),
    ("USER01", SECRET, "soup.username:", "1 to 6"),
    ("127.0.0.1:3", f"USER01:{SECRET}@127.0.0.1:3", "soup.servers[0]:", '"host:port"'),
    ('"127.0.0.1:3"', f'{{ password = "{SECRET}" }}', "soup.servers[0].password:", "use password_env or password_file"),
]


@pytest.fixture
def path(place):
    (place / "passwords").mkdir()
    (place / "passwords" / "nom").write_text(SECRET + "\n")
    (place / "ittod.toml").write_text(GOOD)
    return place / "ittod.toml"


def check(path):
    return CliRunner().invoke(app, ["check", "-c", str(path)], catch_exceptions=False)


@pytest.mark.parametrize(("old", "new", "key", "fix"), WRONG, ids=[f"{at} {case[2]}" for at, case in enumerate(WRONG)])
def test_a_mistake_exits_2_with_the_key_and_the_fix(path, old, new, key, fix):
    assert old in GOOD
    path.write_text(GOOD.replace(old, new, 1))
    result = check(path)
    assert result.exit_code == 2
    assert any(key in line and fix in line for line in result.output.splitlines()), result.output
    assert SECRET not in result.output


@pytest.mark.parametrize("content", [None, b"", b"\xff\x00\xfe", b"\x1f\x8b cut", b"a = " + b"[" * 5000])
def test_what_is_no_configuration_exits_2(path, content):
    path.unlink() if content is None else path.write_bytes(content)
    result = check(path)
    assert result.exit_code == 2
    assert str(path) in result.output


@pytest.mark.parametrize("command", ["run", "check"])
def test_the_real_process_exits_2_and_makes_nothing(path, command):
    path.write_text(GOOD.replace("username", "usename"))
    result = ittod(command, "-c", path)
    assert (result.returncode, result.stdout) == (2, b"")
    assert b"channel[x].soup.usename: unknown key; did you mean username?" in result.stderr
    assert not path.with_name("s.sock").exists()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_editor_s_files_mean_the_same(path, encoding, ending):
    plain = load(path)
    path.write_bytes(f"# café\n{GOOD}".replace("\n", ending).encode(encoding))
    (path.parent / "passwords" / "nom").write_bytes(f"{SECRET} {ending}".encode(encoding))
    assert load(path) == plain
    assert plain.logins["x", "soup"][0].password == SECRET


@pytest.mark.parametrize("password", ["BZh4x9Qa1", "BZh91AY&SY", "PK", "x", "(#\\n"])
def test_a_password_is_taken_as_it_stands_whatever_it_resembles(path, password):
    (path.parent / "passwords" / "nom").write_text(password)
    assert load(path).logins["x", "soup"][0].password == password


def test_a_file_past_the_limit_is_refused_without_being_read_to_its_end():
    assert "over 1048576 bytes" in check("/dev/zero").output


BLOATED = {
    "a dotted key": ("a" + ".a" * 20_000 + " = 1", "line 1: a key or a value is nested over 8 deep"),
    "a quoted key": ("'a'" + ' . "a"' * 20_000 + " = 1", "nested over 8 deep"),
    "a section": ("\n[a" + ".a" * 20_000 + "]", "line 2: a key or a value is nested over 8 deep"),
    "a key in a table": ("a = { a" + ".a" * 20_000 + " = 1 }", "nested over 8 deep"),
    "a key after a text": ('a = """"\\""""""\na' + ".a" * 20_000 + " = 1", "nested over 8 deep"),
    "tables": ("a = " + "{ a = " * 80, "nested over 8 deep"),
    "many keys": ("".join(f"{key:x}.a.a.a.a.a.a.a=1\n" for key in range(48_000)), "over 50000 keys and values"),
    "many items": (HEAD + "expect = [" + "1," * 500_000 + "]", "over 50000 keys and values"),
    "a number": ("a = 0x" + "f" * 500_000, "over 100 characters"),
    "defaults": (f'[defaults]\nfeed = "{"a" * 500_000}"\n' + "[[channel]]\n" * 20_000, "for every channel"),
    "a long value": (HEAD.replace("x", "x" * 900_000), "use up to 32 letters"),
}
CHECK_EACH = """
import resource, sys
from ittod.service.config.loading import ConfigError, Path, load
resource.setrlimit(resource.RLIMIT_AS, (300 << 20, 300 << 20))
for name in sys.argv[1:]:
    try:
        load(Path(name))
    except ConfigError as error:
        print(repr(str(error)))
"""


def test_a_file_ten_times_past_any_limit_is_refused_briefly_under_a_memory_cap(place):
    for name, (text, _) in BLOATED.items():
        (place / name).write_text(text)
    result = subprocess.run([sys.executable, "-c", CHECK_EACH, *BLOATED], cwd=place, capture_output=True, text=True)
    assert result.stderr == ""
    for said, (_, words) in zip(result.stdout.splitlines(), BLOATED.values(), strict=True):
        assert words in said and len(said) < 2000


def test_dots_and_brackets_in_texts_and_comments_are_not_nesting(path):
    noise = "a.[{" * 20
    path.write_text(f"# it's {noise}\n" + GOOD.replace(MOLD, f"""expect = ["\\"{noise}", '{noise}']\n{MOLD}"""))
    assert len(load(path).config.channel[0].expect) == 2


def test_a_channel_takes_from_the_defaults_only_what_it_leaves_out(path, monkeypatch):
    monkeypatch.setenv("OTHER_PASSWORD", "Other2")
    path.write_text(f"""
        [defaults]
        feed = "itto-4.0"
        mold.interfaces = ["one", "two"]
        limits = {{ line_timeout = 7, max_delay = 2 }}
        soup = {{ username = "ALL", {FILE} }}
        glimpse = {{ username = "ALL", {FILE} }}
        audit.every = 60
        [[channel]]
        name = "plain"
        mold.lines = ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"]
        [[channel]]
        name = "own"
        feed = "itch-5.0"
        mold.lines = [{{ address = "127.0.0.1:4", interface = "three" }}, "127.0.0.1:5"]
        limits.max_delay = 5
        soup = {{ servers = ["a:1"], password_env = "OTHER_PASSWORD" }}
        glimpse = {{ servers = ["b:1"], username = "OWN" }}
        audit = {{}}
    """)
    loaded = load(path)
    plain, own = loaded.config.channel
    assert (plain.feed, plain.soup, plain.glimpse, plain.audit) == ("itto-4.0", None, None, None)
    assert (own.feed, own.audit.every) == ("itch-5.0", 60)
    assert [(each.limits.line_timeout, each.limits.max_delay) for each in (plain, own)] == [(7, 2), (7, 5)]
    assert [line.interface for line in plain.mold.lines + own.mold.lines] == ["one", "two", None, "three", "two"]
    logins = {key: (login.username, login.password) for key, [login] in loaded.logins.items()}
    assert logins == {("own", "soup"): ("ALL", "Other2"), ("own", "glimpse"): ("OWN", SECRET)}


def test_a_mistake_that_channels_share_is_told_once(path):
    path.write_text(f"[defaults]\nmarket = 5\n{HEAD}{SOUP}{HEAD.replace('x', 'y')}{SOUP}")
    assert check(path).output.count("market") == 1


def test_a_server_s_table_takes_from_its_section_only_what_it_leaves_out(path, monkeypatch):
    monkeypatch.setenv("OTHER_PASSWORD", "Other2")
    tables = '{ address = "b:4" }, { address = "c:5", username = "C" }, '
    tables += '{ address = "d:6", password_env = "OTHER_PASSWORD" }'
    path.write_text(GOOD.replace('3"]', f'3", {tables}]').replace(MOLD, f'expect = ["aapl", " BRK.B"]\n{MOLD}'))
    loaded = load(path)
    setup = setup_of(loaded.config.channel[0], loaded.logins)
    assert setup.expect == ("AAPL", "BRK.B")
    assert [dataclasses.astuple(account)[:3] for account in setup.soup] == [
        ("127.0.0.1:3", "USER01", SECRET),
        ("b:4", "USER01", SECRET),
        ("c:5", "C", SECRET),
        ("d:6", "USER01", "Other2"),
    ]
    assert SECRET not in repr(setup)
    assert (
        """
  soup      127.0.0.1:3, b:4 as USER01, password from file passwords/nom
  soup      c:5 as C, password from file passwords/nom
  soup      d:6 as USER01, password from $OTHER_PASSWORD
"""
        in check(path).output
    )
    assert "expects   AAPL, BRK.B" in check(path).output


async def test_a_daemon_runs_with_a_bom_crlf_capitals_and_systemd_s_credentials(place):
    async with exchange(place, password_file=place / "credentials-source") as sim:
        config = re.sub(r'password_file = ".*"', FILE, sim.channel_config("x")).replace("itto-4.0", "ITTO-4.0")
        (place / "credentials").mkdir()
        (place / "credentials-source").rename(place / "credentials" / "passwords_nom")
        daemon = Daemon(
            place, '[log]\nlevel = "INFO"\n' + config, env={"CREDENTIALS_DIRECTORY": f"{place}/credentials"}
        )
        daemon.config.write_bytes(codecs.BOM_UTF8 + daemon.config.read_bytes().replace(b"\n", b"\r\n"))
        async with daemon:
            await daemon.agrees_with(sim)


@pytest.mark.parametrize(
    ("sample", "channels", "words"),
    [
        ("itto.toml", 1, ["joins by  GLIMPSE", "233.252.0.2:18000, multicast on feed1"]),
        ("bx-top.toml", 4, ["bx-q-al", "bx-t-mz", "joins by  Soup replay"]),
        ("plant.toml", 6, ["channel phlx: options-top-2.1"]),
    ],
)
def test_the_samples_are_valid_and_check_opens_no_socket(path, monkeypatch, sample, channels, words):
    shutil.copy(ROOT / "config" / sample, path)
    for name in "bx", "plant":
        shutil.copy(path.parent / "passwords" / "nom", path.parent / "passwords" / name)
    monkeypatch.delattr("socket.socket")
    result = check(path)
    assert result.exit_code == 0, result.output
    assert result.output.count("\nchannel ") == channels
    assert all(word in result.output for word in words)


def defaults(section):
    if dataclasses.is_dataclass(section):
        yield from ((field.name, field.default) for field in dataclasses.fields(section))
    elif isinstance(section, type) and issubclass(section, BaseModel):
        for name, field in section.model_fields.items():
            inner = list(defaults((typing.get_args(field.annotation) or [field.annotation])[0]))
            yield from inner if inner and name not in ("lines", "servers") else [(name, field.default), *inner]


def test_the_manual_has_every_setting_and_its_default():
    rows = re.findall(r"^\| `(\w+)` \|([^|]*)\|", (ROOT / "docs" / "operate/configuration.md").read_text(), re.M)
    assert {name for name, _ in rows} == {name for name, _ in defaults(Config)} - {"defaults"}
    for name, default in defaults(Config):
        if type(default) in (int, float, str) and name != "mode":
            text = f'"{default}"' if isinstance(default, str) else f"{default:_}".removesuffix(".0")
            assert any(key == name and f"`{text}`" in cell for key, cell in rows), (name, text)
