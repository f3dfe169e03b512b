"""Reads a configuration and its passwords, and explains what is wrong with them."""

import codecs
import contextlib
import difflib
import io
import os
import re
import tomllib
import typing
import unicodedata
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ittod.files.compression import unwrap
from ittod.files.stream import FileError
from ittod.publish.listener import check_length, group_id
from ittod.service.config import Config, SoupConfig
from ittod.transport.soup import Login

_LARGEST_FILE = 1 << 20
_PASSWORD_LENGTH = 10


class ConfigError(Exception):
    """One line for each thing to put right. It never holds a password."""


@dataclass(frozen=True)
class Loaded:
    path: Path
    config: Config
    logins: dict[tuple[str, str], Login]  # by channel and service

    @property
    def socket(self) -> Path:
        return self.path.parent / self.config.publish.socket

    @property
    def record_directory(self) -> Path | None:
        return self.path.parent / self.config.record.directory if self.config.record else None


def load(path: Path) -> Loaded:
    try:
        document = _parse(_read_text(path))
        config = Config.model_validate(document)
    except ValidationError as error:
        problems = error.errors(include_url=False, include_input=False)
        raise ConfigError("\n".join(f"{path}: {_explain(each, document)}" for each in problems[:20])) from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    loaded, mistakes = Loaded(path.absolute(), config, {}), []
    try:
        check_length(loaded.socket)
    except ValueError as error:
        mistakes.append(f"publish.socket: {error}")
    try:
        if config.publish.group:
            group_id(config.publish.group)
    except ValueError as error:
        mistakes.append(f"publish.group: {error}")
    for channel in config.channel:
        for service, section in (("glimpse", channel.glimpse), ("soup", channel.soup)):
            try:
                if section:
                    password = _password(section, path.parent)
                    loaded.logins[channel.name, service] = Login(section.username, password, section.compressed)
            except ValueError as error:
                key = "password_file" if section and section.password_file else "password_env"
                mistakes.append(f"channel[{channel.name}].{service}.{key}: {error}")
    if mistakes:
        raise ConfigError("\n".join(f"{path}: {mistake}" for mistake in mistakes))
    return loaded


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        # Text pasted from a document brings curly quotes and no-break spaces, which look right on the screen.
        place = re.search(r"line (\d+), column (\d+)", str(error))
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
        hint = "" if found.isascii() else f"; that is a {unicodedata.name(found, 'stray').lower()}, so retype it"
        raise ValueError(f"not valid TOML: {error}{hint}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            stream = unwrap(iter(lambda: file.read(io.DEFAULT_BUFFER_SIZE), b""))
            data = stream.read(_LARGEST_FILE + 1)
            stream.finish()
    except (OSError, FileError) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > _LARGEST_FILE:
        raise ValueError(f"it is over {_LARGEST_FILE} bytes, the limit")
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _may_be_a_password(value: str) -> bool:
    """Whether a value could be the password itself, put in place of its variable's or its file's name."""
    named = re.fullmatch(r"[A-Z]+_[A-Z_]+|[a-z_-]*[./][a-z._/-]+", value)
    return len(value) <= _PASSWORD_LENGTH and not named


def _find_password_file(name: Path, directory: Path) -> Path:
    return _credential(name, os.getenv("CREDENTIALS_DIRECTORY")) or directory / name


def _credential(name: Path, credentials: str | None) -> Path | None:
    """systemd's copy of a file. Given a directory, it offers the file `passwords/nom` as `passwords_nom`."""
    if not credentials or name.is_absolute():
        return None
    copy = Path(credentials, "_".join(name.parts))
    return copy if os.path.exists(copy) else None


def passwords_needing_restart(loaded: Loaded, pid: int) -> list[str]:
    """The settings whose password has changed where process `pid` cannot reread it.

    That is so of its environment, and of the copies that systemd made at its start. It takes root to see them.
    """
    try:
        variables = os.fsdecode(Path(f"/proc/{pid}/environ").read_bytes()).split("\0")
    except OSError:
        return []
    environment = {name: value for name, _, value in (variable.partition("=") for variable in variables)}
    credentials = environment.get("CREDENTIALS_DIRECTORY")
    if credentials:
        credentials = f"/proc/{pid}/root{credentials}"  # systemd 252 does not show them to the reload command.

    def password_in_use(section: SoupConfig) -> str | None:
        if section.password_file is None:
            return environment.get(section.password_env or "")
        copy = _credential(section.password_file, credentials)
        with contextlib.suppress(ValueError):
            return _read_text(copy) if copy else None
        return None

    settings = []
    for channel in loaded.config.channel:
        for service, section in (("glimpse", channel.glimpse), ("soup", channel.soup)):
            in_use = password_in_use(section) if section else None
            if in_use is not None and in_use.strip() != loaded.logins[channel.name, service].password:
                settings.append(f"channel[{channel.name}].{service}")
    return settings


def _password(section: SoupConfig, directory: Path) -> str:
    if section.password_file:
        path = _find_password_file(section.password_file, directory)
        try:
            password = _read_text(path)
        except ValueError as error:
            which = f"that file in {path.parent}" if _may_be_a_password(str(section.password_file)) else path
            raise ValueError(f"{which}: {error}; name a file that holds the password and nothing else") from None
    elif (password := os.environ.get(section.password_env or "", "\0")) == "\0":
        name = section.password_env or ""
        which = "that variable" if _may_be_a_password(name) else f"the environment variable {name}"
        raise ValueError(f"{which} is not set; export it, or use password_file")
    password = password.strip()
    if not 0 < len(password) <= _PASSWORD_LENGTH or not password.isascii() or not password.isprintable():
        raise ValueError(f"a Soup password is 1 to {_PASSWORD_LENGTH} ASCII characters on one line, and this is not")
    return password


def _explain(error: ErrorDetails, document: dict[str, Any]) -> str:
    location, kind = error["loc"], error["type"]
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        known = _keys(location[:-1])
        close = difflib.get_close_matches(str(location[-1]).lower(), known, n=1)
        problem = f"unknown key; did you mean {close[0]}?" if close else f"unknown key; the keys are {', '.join(known)}"
        if str(location[-1]).lower() == "password":
            problem = "a password does not belong in this file; use password_env or password_file"
    elif location == ("channel",) and kind in ("missing", "list_type"):
        problem = "each channel needs a [[channel]] section, with double brackets; add one"
    elif kind == "missing":
        problem = "this key is missing; add it"
    elif kind in ("too_short", "too_long"):
        bounds = error["ctx"]
        problem = f"list at most {bounds['max_length']}" if kind == "too_long" else "it is empty; list at least one"
    elif kind == "list_type":
        problem = "it should be a list; put it in [square brackets]"
    elif kind == "string_type":
        problem = "it should be text; put it in quotes"
    elif kind in ("model_type", "dataclass_type"):
        problem = "it should be a table of " + ", ".join(_keys(location))
    return f"{_place(location, document)}: {problem}" if location else problem


def _place(location: tuple[int | str, ...], document: dict[str, Any]) -> str:
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in location]
    if len(location) > 1 and location[0] == "channel" and isinstance(channel := document["channel"][location[1]], dict):
        parts[1] = f"[{str(channel.get('name', location[1]))[:40]}]"
    return "".join(parts).lstrip(".")


def _keys(location: tuple[int | str, ...]) -> list[str]:
    section: Any = Config
    for part in location:
        if isinstance(part, str):
            section = section.model_fields[part].annotation
            while typing.get_args(section):
                section = typing.get_args(section)[0]
    if is_dataclass(section):
        return [field.name for field in fields(section)]
    return list(section.model_fields) if issubclass(section, BaseModel) else []
