"""What the bridge is told, and the checks that need no broker. No message here shows a secret."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

_NATS_PORT = 4222


class SettingsError(Exception):
    pass


@dataclass(frozen=True)
class NatsServer:
    url: str  # without credentials
    login: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class Settings:
    servers: list[NatsServer]
    options: dict[str, Any] = field(repr=False)  # for nats-py's `connect`
    sockets: list[Path]
    streams: list[str]
    channels: list[str]
    depth: int
    prefix: str
    jetstream: str | None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]{1,64}(\.[\w-]{1,64}){0,3}", self.prefix, re.ASCII):
            raise SettingsError("--prefix is up to four tokens of letters, digits, - and _, joined by dots")
        if self.jetstream is not None and not re.fullmatch(r"[\w-]{1,64}", self.jetstream, re.ASCII):
            raise SettingsError("--jetstream is a stream's name, of letters, digits, - and _")
        if self.jetstream and "trades" not in self.streams:
            raise SettingsError("--jetstream stores trades, so --stream must include them")


def parse_server(text: str) -> NatsServer:
    """Credentials are taken out of the URL at once, so that nothing that shows the URL can leak them."""
    try:
        parts = urlsplit(text.strip() if "://" in text else f"nats://{text.strip()}")
        host = parts.hostname or ""
        port = _NATS_PORT if parts.port is None else parts.port
        host.encode("idna")
        if parts.scheme not in ("nats", "tls") or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError
        if not port or not re.fullmatch(r"[\w.:-]+", host):
            raise ValueError
    except ValueError:
        raise SettingsError(
            "--server is like nats://host:4222 or tls://host:4222, with any credentials in it percent-encoded"
        ) from None
    login = {}
    if parts.password is not None:
        login = {"user": unquote(parts.username or ""), "password": unquote(parts.password)}
    elif parts.username:
        login = {"token": unquote(parts.username)}
    if ":" in host:
        host = f"[{host}]"  # an IPv6 address
    return NatsServer(f"{parts.scheme}://{host}:{port}", login)


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read {path}: {getattr(error, 'strerror', 'it is not text')}") from None


def _secret(path: Path | None, variable: str) -> str | None:
    if path is None:
        return os.environ.get(variable) or None
    if not (secret := _read(path).rstrip("\r\n")):
        raise SettingsError(f"{path} is empty")
    return secret


def _seed(path: Path, text: str) -> str:
    import nkeys  # type: ignore[import-untyped]

    found = re.search(r"^SU[A-Z2-7]{56}$", text, re.MULTILINE)
    try:
        nkeys.from_seed(bytearray(found[0].encode() if found else b""))
    except (nkeys.NkeysError, ValueError, IndexError):
        found = None
    if not found:
        raise SettingsError(f"{path} holds no user's NKey seed")
    return found[0]


def login_options(
    user: str | None, password_file: Path | None, token_file: Path | None, creds: Path | None, nkey: Path | None
) -> dict[str, Any]:
    password = _secret(password_file, "NATS_PASSWORD")
    token = _secret(token_file, "NATS_TOKEN")
    if bool(user) != bool(password):
        raise SettingsError("--user goes with a password, from --password-file or NATS_PASSWORD")
    if sum(map(bool, (user, token, creds, nkey))) > 1:
        raise SettingsError("give only one of a user, a token, --creds and --nkey")
    if creds:
        from nats.aio.client import RawCredentials

        text = _read(creds)
        _seed(creds, text)
        # nats-py searches for these for ever if they are not there.
        if "BEGIN NATS USER JWT" not in text or "BEGIN USER NKEY SEED" not in text:
            raise SettingsError(f"{creds} is not a NATS credentials file")
        return {"user_credentials": RawCredentials(text)}
    if nkey:
        return {"nkeys_seed_str": _seed(nkey, _read(nkey))}
    if user:
        return {"user": user, "password": password}
    return {"token": token} if token else {}


def tls_options(ca: Path | None, certificate: Path | None, key: Path | None, first: bool) -> dict[str, Any]:
    if key and not certificate:
        raise SettingsError("--tls-key goes with --tls-cert")
    if not (ca or certificate or first):
        return {}
    option = "--tls-ca"
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            option = "--tls-cert and its key"
            context.load_cert_chain(certificate, key, password="")  # Without one, OpenSSL would prompt.
    except OSError as error:
        raise SettingsError(f"cannot load {option}: {error.strerror}") from None
    return {"tls": context, "tls_handshake_first": first}
