"""Names, credentials, TLS and mistakes."""

import asyncio
import base64
import contextlib
import json
import os
import re
import shutil
import ssl
import subprocess
import sys
from urllib.parse import unquote

import pytest
from hypothesis import given, settings, strategies

from ittod.bridge.settings import parse_server
from ittod.bridge.subjects import Subjects, token
from tests.bridge.rig import Broker, Consumer, bridge, needs_server
from tests.harness import ittod, until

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


def self_signed(place):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    certificate, key = place / "cert.pem", place / "key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    return certificate, key


class Identity:
    """An operator, an account or a user, as NATS's decentralised authentication has them."""

    def __init__(self, kind, number=1):
        nkeys = pytest.importorskip("nkeys")
        self.kind = kind
        self.seed = nkeys.encode_seed(bytes([number]) * 32, getattr(nkeys, f"PREFIX_BYTE_{kind.upper()}")).decode()
        self.keys = nkeys.from_seed(bytearray(self.seed.encode()))
        self.public = self.keys.public_key.decode()

    def jwt_from(self, issuer, **grants):
        def encoded(data):
            return base64.urlsafe_b64encode(data).rstrip(b"=")

        claims = {"iss": issuer.public, "sub": self.public, "nats": {"type": self.kind, "version": 2, **grants}}
        parts = {"typ": "JWT", "alg": "ed25519-nkey"}, claims
        signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
        return (signed + b"." + encoded(issuer.keys.sign(signed))).decode()


@needs_server
@pytest.mark.parametrize(
    ("signer", "encoding", "newline"), [(1, "utf-8", "\n"), (1, "utf-8-sig", "\r\n"), (2, "utf-8", "\n")]
)
async def test_a_credentials_file_logs_in_only_if_the_broker_s_account_signed_it(place, signer, encoding, newline):
    operator, account, user = map(Identity, ("operator", "account", "user"))
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    config = f"""
        operator: "{operator.jwt_from(operator)}"
        resolver: MEMORY
        resolver_preload {{ {account.public}: "{account.jwt_from(operator, limits=unlimited | {"conn": -1})}" }}
    """
    blocks = {"NATS USER JWT": user.jwt_from(Identity("account", signer), **unlimited), "USER NKEY SEED": user.seed}
    text = "".join(f"-----BEGIN {name}-----\n{value}\n------END {name}------\n\n" for name, value in blocks.items())
    (place / "creds").write_text(text, encoding, newline=newline)
    async with (
        Broker(place, config, jetstream=False) as broker,
        bridge(place, "--server", broker.url, "--creds", place / "creds") as relay,
    ):
        await relay.says("broker_connected" if signer == 1 else "Authorization Violation")
        assert user.seed not in relay.log


@needs_server
async def test_tls_first_through_a_proxy_that_ends_tls(place):
    certificate, key = self_signed(place)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key)

    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                writer.write(data)

    async def forward(reader, writer):
        answers, onward = await asyncio.open_connection("127.0.0.1", broker.port)
        await asyncio.gather(copy(reader, onward), copy(answers, writer))

    async with Broker(place) as broker, await asyncio.start_server(forward, "127.0.0.1", 0, ssl=context) as proxy:
        url = f"tls://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        async with (
            Consumer(broker.url) as consumer,
            bridge(place, "--server", url, "--tls-first", "--tls-ca", certificate),
        ):
            await until(lambda: consumer.of("heartbeat"))


@needs_server
async def test_tls_with_a_certificate_on_each_side_and_an_nkey(place):
    user = Identity("user")
    (place / "nkey").write_text(f"{user.seed}\n")
    certificate, key = self_signed(place)
    tls = f'tls {{ cert_file: "{certificate}", key_file: "{key}", ca_file: "{certificate}", verify: true }}'
    async with Broker(place, f'{tls}\nauthorization {{ users: [{{ nkey: "{user.public}" }}] }}') as broker:
        options = "--server", broker.url, "--nkey", place / "nkey", "--tls-cert", certificate, "--tls-key", key
        async with bridge(place, *options) as relay:
            await relay.says("certificate verify failed")
        async with bridge(place, *options, "--tls-ca", certificate) as relay:
            await relay.says("broker_connected")


@pytest.mark.parametrize("greeting", [{}, {"tls_required": False}, {"tls_available": True}])
@pytest.mark.parametrize(("scheme", "options"), [("tls", {}), ("nats", {"tls": ssl.create_default_context()})])
async def test_no_password_goes_in_clear_when_tls_is_asked_for(greeting, scheme, options):
    from ittod.bridge import broker as broker_module  # It needs the nats extra.

    heard = asyncio.get_running_loop().create_future()

    async def plain_broker(reader, writer):
        writer.write(b"INFO %s\r\n" % json.dumps({"auth_required": True, "max_payload": 4096} | greeting).encode())
        heard.set_result(await reader.read(1 << 16))
        writer.close()

    async with await asyncio.start_server(plain_broker, "127.0.0.1", 0) as server:
        url = f"{scheme}://me:{SECRET}@127.0.0.1:{server.sockets[0].getsockname()[1]}"
        connection = broker_module.Broker(parse_server(url), options)
        with pytest.raises(broker_module.FAILURES):
            await connection.open()
        await connection.close()
        assert SECRET.encode() not in await heard


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--server", f"nats://me:{SECRET}/@127.0.0.1:1"], "--server is like"),
        (["--server", "127.0.0.1:1", "--creds", __file__], "no user's NKey seed"),
        (["--server", "127.0.0.1:1", "--tls-ca", __file__], "cannot load --tls-ca"),
        (["--server", "127.0.0.1:1", "--prefix", "a.*"], "--prefix is"),
        (["--server", "127.0.0.1:1", "--metrics", "host:70000"], "--metrics is"),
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
