"""Names, credentials, TLS and mistakes."""

import os
import re
import shutil
import subprocess
import sys
from urllib.parse import unquote

import pytest
from hypothesis import given, settings, strategies

from ittod.bridge.subjects import Subjects, token
from tests.bridge.rig import Broker, bridge, needs_server
from tests.harness import ittod

SECRET = "hunter2"


@settings(derandomize=True, deadline=None, database=None)
@given(strategies.text(strategies.sampled_from(". *>%~_-\t\r\n\0\xff/aZ9"), min_size=1))
def test_any_name_is_one_token_and_comes_back(name):
    assert re.fullmatch(r"([A-Za-z0-9_-]|%[0-9A-F]{2})+", token(name))
    assert unquote(token(name)) == name


def test_a_root_leads_to_its_underlying():
    subjects = Subjects("ittod")
    subjects.learn("BRKB  270115C00500000", "BRK.B")
    assert subjects.of_data("c", "book", "BRKB  270219P00400000") == "ittod.c.book.BRK%2EB.BRKB%20%20270219P00400000"
    assert subjects.of_data("c", "events", None) == "ittod.c.events.%.%"


@needs_server
@pytest.mark.parametrize("way", ["url", "token", "wrong"])
async def test_a_secret_is_used_and_never_shown(place, way):
    login = f'token: "{SECRET}"' if way == "token" else f'user: "me", password: "{SECRET}@"'
    (place / "password").write_text(f"{SECRET}!\n")
    async with Broker(place, f"authorization {{ {login} }}") as broker:
        options = {
            "url": [broker.url.replace("//", f"//me:{SECRET}%40@")],
            "token": [broker.url],
            "wrong": [broker.url, "--user", "me", "--password-file", place / "password"],
        }
        async with bridge(place, "--server", *options[way], env={"NATS_TOKEN": SECRET * (way == "token")}) as relay:
            await relay.says("Authorization Violation" if way == "wrong" else "broker_connected")
            assert await relay.stop() == 0
            assert SECRET not in relay.log


@needs_server
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
async def test_tls_with_a_certificate_on_each_side_and_an_nkey(place):
    nkeys = pytest.importorskip("nkeys")
    seed = nkeys.encode_seed(bytes(range(32)), nkeys.PREFIX_BYTE_USER)
    (place / "nkey").write_bytes(seed + b"\n")
    public = nkeys.from_seed(bytearray(seed)).public_key.decode()
    certificate, key = place / "cert.pem", place / "key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    tls = f'tls {{ cert_file: "{certificate}", key_file: "{key}", ca_file: "{certificate}", verify: true }}'
    async with Broker(place, f'{tls}\nauthorization {{ users: [{{ nkey: "{public}" }}] }}') as broker:
        options = "--server", broker.url, "--nkey", place / "nkey", "--tls-cert", certificate, "--tls-key", key
        async with bridge(place, *options) as relay:
            await relay.says("certificate verify failed")
        async with bridge(place, *options, "--tls-ca", certificate) as relay:
            await relay.says("broker_connected")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--server", f"nats://me:{SECRET}/@127.0.0.1:1"], "--server is like"),
        (["--server", "127.0.0.1:1", "--creds", __file__], "no user's NKey seed"),
        (["--server", "127.0.0.1:1", "--tls-ca", __file__], "cannot load --tls-ca"),
        (["--server", "127.0.0.1:1", "--prefix", "a.*"], "--prefix is"),
    ],
)
def test_a_mistake_is_explained(place, options, words):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NATS_")}
    result = ittod("bridge", "nats", "--socket", place, *options, env=environment)
    assert result.returncode == 2 and words.encode() in result.stderr and SECRET.encode() not in result.stderr


def test_without_the_extra_it_says_what_to_install(place):
    script = "import sys; sys.modules['nats'] = None; from ittod.cli import main; main()"
    command = [sys.executable, "-c", script, "bridge", "nats", "--socket", place, "--server", "127.0.0.1:1"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and ".[nats]" in result.stderr
