"""The configuration's shape and rules. Each message says how to put the value right."""

import os
import re
from collections import Counter
from dataclasses import fields
from ipaddress import IPv4Address
from itertools import chain, repeat
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ittod.channel.limits import Limits
from ittod.feeds import FEEDS, channel_feed, find_feed
from ittod.feeds.table import Feed
from ittod.publish.outbox import SocketLimits
from ittod.records import DEFAULT_SOCKET

_HOST_AND_PORT = re.compile(
    r"""
    (?: \[ (?P<ipv6> [0-9a-fA-F:.]+ ) \]
      | (?P<name> (?: [\w-]{1,63} \. )* [\w-]{1,63} \.? )  # or an IPv4 address
    )
    : (?P<port> \d{1,5} )
    """,
    re.ASCII | re.VERBOSE,
)
_ONE_PASSWORD = "give one of `password_env` and `password_file`"


class NoLoginError(ValueError):
    """A server lacks a username or a password."""


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(text: object) -> Address:
    if not isinstance(text, str) or "@" in text:  # What it holds may be a password, so it is not repeated.
        raise ValueError('write just "host:port", in quotes')
    found = _HOST_AND_PORT.fullmatch(text.strip())
    if not found or not 0 < int(found["port"]) < 65536:
        raise ValueError(f'{text!r} is not an address; write "host:port", with a port from 1 to 65535')
    name = found["name"]
    if name and re.fullmatch(r"[\d.]+", name):  # Digits and dots are no name, so they must be a valid address.
        _ipv4(name)
    return Address(found["ipv6"] or name, int(found["port"]))


def _ipv4(text: str) -> str:
    try:
        return str(IPv4Address(text.strip()))
    except ValueError:
        raise ValueError(f'{text!r} is not an IPv4 address; write four numbers, like "233.252.0.1"') from None


def _line_address(text: object) -> Address:
    host, port = _address(text)
    return Address(_ipv4(host), port)


def _metrics_address(text: object) -> Address:
    """A port alone, as 9464 or ":9464", is on loopback."""
    port = str(text).lstrip(":")
    return _address(f"127.0.0.1:{port}" if port.isdigit() else text)


def _mode(value: object) -> int:
    if not isinstance(value, str) or not re.fullmatch(r"0?[0-7]{3}", value):
        raise ValueError('write the mode in octal and in quotes, like "0660"')
    return int(value, 8)


def _name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,31}", name, re.A):
        raise ValueError(f"{name!r} will not do; use up to 32 letters, digits, dots, dashes and underscores")
    return name


def _username(name: str) -> str:
    if not 0 < len(name) <= 6 or not name.isascii() or not name.isprintable():
        raise ValueError(f"Soup allows 1 to 6 ASCII characters, and this has {len(name)}; use the name Nasdaq gave")
    return name


def _path(path: object) -> Path:
    if not isinstance(path, str) or not path or "\0" in path:
        raise ValueError("write a path, in quotes")
    return Path(os.path.expanduser(path))


def _word(text: str) -> str:
    if not re.fullmatch(r"[^\x00-\x20]+", text.strip()):
        raise ValueError(f"{text!r} is not a name; write one word, or remove the key")
    return text.strip()


def _underlying(text: str) -> str:
    if not re.fullmatch(r"[!-~]+", text.strip()) or "," in text:
        raise ValueError(f'{text!r} is not one underlying or ticker; list each on its own, like ["AAPL", "MSFT"]')
    return text.strip().upper()


def _positive(limits: Any) -> Any:
    for field in fields(limits):
        value = getattr(limits, field.name)
        if not isinstance(value, str) and not 0 < value < 1e12:
            raise ValueError(f"{field.name} is {value}; make it above zero and below 10^12")
    return limits


LoginService = Literal["glimpse", "soup"]
Server = Annotated[Address, PlainValidator(_address)]
Location = Annotated[Path, PlainValidator(_path)]
Word = Annotated[str, AfterValidator(_word)]
Username = Annotated[str, AfterValidator(_username)]
Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class LineConfig(Section):
    address: Annotated[Address, PlainValidator(_line_address)]
    interface: Word | None = None
    source: Annotated[str, AfterValidator(_ipv4)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, item: object) -> object:
        """An address alone is short for a table with only that key."""
        return item if isinstance(item, dict) else {"address": str(_line_address(item))}

    @property
    def multicast(self) -> bool:
        return IPv4Address(self.address.host).is_multicast

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source and not self.multicast:
            raise ValueError(f"`source` is for multicast, and {self.address.host} is no group; remove it")
        if self.source and IPv4Address(self.source).is_multicast:
            raise ValueError(f"`source` cannot be the group {self.source}; give the sender's own address")
        return self


class MoldConfig(Section):
    interfaces: list[Word] = []  # It is declared before `lines`, whose validator reads it.
    lines: list[LineConfig] = Field(min_length=1, max_length=3)
    request_servers: list[Server] = []
    receive_buffer: int = Field(default=64 << 20, ge=1 << 12, le=1 << 29)
    busy_poll: bool = False

    @field_validator("lines")
    @classmethod
    def _give_interfaces(cls, lines: list[LineConfig], info: ValidationInfo) -> list[LineConfig]:
        interfaces = chain(info.data.get("interfaces", ()), repeat(None))
        return [
            line.model_copy(update={"interface": line.interface or name})
            for line, name in zip(lines, interfaces, strict=False)
        ]


class LoginConfig(Section):
    """The keys of a login, which a server can have for itself, and a section for all its servers."""

    username: Username | None = None
    password_env: str | None = None
    password_file: Location | None = None

    @property
    def names_password(self) -> bool:
        return self.password_env is not None or self.password_file is not None

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.password_env is not None and self.password_file is not None:
            raise ValueError(_ONE_PASSWORD)
        return self


class ServerConfig(LoginConfig):
    address: Server

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, item: object) -> object:
        """An address alone is short for a table with only that key."""
        return item if isinstance(item, dict) else {"address": str(_address(item))}


class SoupConfig(LoginConfig):
    servers: list[ServerConfig] = Field(min_length=1)
    compressed: bool = False

    def username_of(self, server: ServerConfig) -> str:
        return server.username or self.username or ""

    def password_keys_of(self, server: ServerConfig) -> LoginConfig:
        """The table that says where the server's password is: its own, or this section."""
        return server if server.names_password else self

    @model_validator(mode="after")
    def _check(self) -> Self:
        for server in self.servers:
            if not self.username_of(server):
                raise NoLoginError(
                    f"`username` is missing for {server.address}; add it here, or to that server's table"
                )
            if not self.password_keys_of(server).names_password:
                raise NoLoginError(f"there is no password for {server.address}; {_ONE_PASSWORD}")
        return self


class GlimpseConfig(SoupConfig):
    feed: Annotated[str, AfterValidator(lambda name: find_feed(name).name)] | None = None


class AuditConfig(Section):
    every: float = Field(default=3600, gt=0, lt=1e9)


class ChannelConfig(Section):
    name: Annotated[str, AfterValidator(_name)]
    venue: Annotated[str, AfterValidator(_name)] | None = None
    feed: Annotated[str, AfterValidator(lambda name: channel_feed(name).name)]
    group: str | None = None
    market: str | None = None
    expect: list[Annotated[str, AfterValidator(_underlying)]] = []
    mold: MoldConfig | None = None
    glimpse: GlimpseConfig | None = None
    soup: SoupConfig | None = None
    audit: AuditConfig | None = None
    limits: Annotated[Limits, AfterValidator(_positive)] = Limits()

    @property
    def table(self) -> Feed:
        return channel_feed(self.feed, self.group, self.market)

    @property
    def addresses(self) -> dict[str, list[str]]:
        """Of each kind of source."""
        kinds = {
            "line": [line.address for line in self.mold.lines] if self.mold else [],
            "request": self.mold.request_servers if self.mold else [],
            "soup": [server.address for server in self.soup.servers] if self.soup else [],
            "glimpse": [server.address for server in self.glimpse.servers] if self.glimpse else [],
        }
        return {kind: [str(address) for address in addresses] for kind, addresses in kinds.items()}

    @property
    def login_sections(self) -> dict[LoginService, SoupConfig]:
        """Those of "glimpse" and "soup" that it has."""
        sections: dict[LoginService, SoupConfig | None] = {"glimpse": self.glimpse, "soup": self.soup}
        return {service: section for service, section in sections.items() if section}

    @property
    def spin_layout(self) -> Feed | None:
        """None unless the configuration names one."""
        if not self.glimpse or not self.glimpse.feed:
            return None
        return self.table if self.glimpse.feed == self.feed else FEEDS[self.glimpse.feed]

    @model_validator(mode="after")
    def _check(self) -> Self:
        feed = self.table
        if not self.mold and not self.soup:
            raise ValueError("it has no live source; add [channel.mold] or [channel.soup]")
        if not self.mold and feed.replay_only:
            raise ValueError(f"Soup only replays {feed.name}, and never goes live; add [channel.mold]")
        if self.glimpse and feed.snapshot_end is None:
            raise ValueError(f"{feed.name} has no GLIMPSE; remove [channel.glimpse], and catch up by [channel.soup]")
        if self.audit and not (feed.snapshot_end and feed.has_books):
            raise ValueError(f"{feed.label} has no snapshot to audit its books against; remove [channel.audit]")
        if self.audit and not self.glimpse:
            raise ValueError("it has no snapshot to audit against; remove [channel.audit], or add [channel.glimpse]")
        if self.glimpse and self.glimpse.feed not in (None, feed.name, feed.glimpse):
            layouts = " or ".join(filter(None, (feed.name, feed.glimpse)))
            raise ValueError(f"glimpse.feed cannot be {self.glimpse.feed} on this channel; use {layouts}")
        return self


class PublishConfig(Section):
    socket: Location = Path(DEFAULT_SOCKET)
    mode: Annotated[int, PlainValidator(_mode)] = 0o660
    group: Word | None = None
    limits: Annotated[SocketLimits, AfterValidator(_positive)] = SocketLimits()


class LogConfig(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], Lower] = "info"
    format: Annotated[Literal["auto", "json", "text"], Lower] = "auto"


class MetricsConfig(Section):
    address: Annotated[Address, PlainValidator(_metrics_address)] = Address("127.0.0.1", 9464)


class RecordConfig(Section):
    directory: Location
    checkpoint_seconds: float = Field(default=300, gt=0, lt=1e9)
    keep_days: float | None = Field(default=None, gt=0, lt=1e6)
    queue_bytes: int = Field(default=256 << 20, ge=1 << 12)


class Config(Section):
    publish: PublishConfig = PublishConfig()
    log: LogConfig = LogConfig()
    metrics: MetricsConfig | None = None
    record: RecordConfig | None = None
    defaults: dict[str, Any] = {}  # The channels have been given these already.
    channel: list[ChannelConfig] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = Counter(channel.name.lower() for channel in self.channel)
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"two channels have the name {twice[0]!r}; give each its own")
        lines = [line for channel in self.channel if channel.mold for line in channel.mold.lines]
        # One group can be joined twice, on different interfaces or from different sources.
        places = Counter((line.address, line.multicast and (line.interface, line.source)) for line in lines)
        if shared := [address for (address, _), count in places.items() if count > 1]:
            raise ValueError(f"two lines have the address {shared[0]}; give each its own")
        return self
