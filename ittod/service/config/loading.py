"""Loads a configuration with its passwords, or says all that is wrong with them."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from pydantic import ValidationError

from ittod.publish.listener import check_length, group_id
from ittod.service.config import Config, LoginConfig, SoupConfig
from ittod.service.config.defaults import with_defaults
from ittod.service.config.errors import mistakes, mistakes_in_defaults
from ittod.service.config.passwords import environment_of, password_fixed_at_start, read_password
from ittod.service.config.text import parse_toml, read_text
from ittod.transport.soup import Login

_MOST_PROBLEMS = 20
_LONGEST_PROBLEM = 600

Logins = Mapping[tuple[str, str], list[Login]]  # by channel and service, one for each server in its order


class ConfigError(Exception):
    """One line for each thing to put right. It never holds a password."""


@dataclass(frozen=True)
class Loaded:
    path: Path
    config: Config
    logins: Logins

    @property
    def socket(self) -> Path:
        return self.path.parent / self.config.publish.socket

    @property
    def record_directory(self) -> Path | None:
        return self.path.parent / self.config.record.directory if self.config.record else None


def load(path: Path) -> Loaded:
    config = read_config(path)
    logins: dict[tuple[str, str], list[Login]] = {}
    loaded = Loaded(path.absolute(), config, logins)
    problems = _socket_problems(loaded)
    passwords: dict[Path | str | None, str] = {}  # One that is shared is read once, since its file may be a pipe.
    for channel, service, section in _login_sections(config):
        logins[channel, service] = []
        for server, (table, keys) in zip(
            section.servers, _password_tables(config, channel, service, section), strict=True
        ):
            source = keys.password_file or keys.password_env
            if source not in passwords:
                passwords[source] = _password(keys, table, path.parent, problems)
            logins[channel, service].append(Login(section.username_of(server), passwords[source], section.compressed))
    if problems:
        raise _error(path, problems)
    return loaded


def _password(keys: LoginConfig, table: str, directory: Path, problems: list[str]) -> str:
    """It adds to `problems`."""
    try:
        return read_password(keys, directory)
    except ValueError as error:
        key = "password_file" if keys.password_file else "password_env"
        problems.append(f"{table}.{key}: {error}")
        return ""


def _login_sections(config: Config) -> Iterator[tuple[str, str, SoupConfig]]:
    """Each with the names of its channel and its service."""
    for channel in config.channel:
        for service, section in channel.login_sections.items():
            yield channel.name, service, section


def _password_tables(
    config: Config, channel: str, service: str, section: SoupConfig
) -> Iterator[tuple[str, LoginConfig]]:
    """For each server, the place and the keys of the table that names its password."""
    shared = config.defaults.get(service, {})
    default_sources = Path(os.path.expanduser(shared.get("password_file", ""))), shared.get("password_env")
    is_default = (section.password_file or section.password_env) in default_sources
    place = f"channel[{channel}].{service}"
    for index, server in enumerate(section.servers):
        if server.names_password:
            yield f"{place}.servers[{index}]", server
        else:
            yield f"defaults.{service}" if is_default else place, section


def read_config(path: Path) -> Config:
    """The file alone, for one who has no need of the passwords and may not be allowed to read them."""
    try:
        document = parse_toml(read_text(path))
        merged = with_defaults(document)
    except ValueError as error:
        raise _error(path, [str(error)]) from None
    problems = list(mistakes_in_defaults(document.get("defaults", {})))
    try:
        config = Config.model_validate(merged)
    except ValidationError as error:
        raise _error(path, chain(problems, mistakes(error, document, merged))) from None
    if problems:
        raise _error(path, problems)
    return config


def _socket_problems(loaded: Loaded) -> list[str]:
    problems = []
    try:
        check_length(loaded.socket)
    except ValueError as error:
        problems.append(f"publish.socket: {error}")
    if group := loaded.config.publish.group:
        try:
            group_id(group)
        except ValueError as error:
            problems.append(f"publish.group: {error}")
    return problems


def _error(path: Path, problems: Iterable[str]) -> ConfigError:
    """Channels that share a mistake through their defaults give one line."""
    lines: dict[str, None] = {}
    for problem in problems:
        lines[f"{path}: {_shortened(problem)}"] = None
        if len(lines) == _MOST_PROBLEMS:
            break
    return ConfigError("\n".join(lines))


def _shortened(problem: str) -> str:
    """It begins with the place and ends with the remedy. Between them can be a value of any length."""
    half = _LONGEST_PROBLEM // 2
    return problem if len(problem) <= _LONGEST_PROBLEM else f"{problem[:half]} ... {problem[-half:]}"


def passwords_needing_restart(loaded: Loaded, pid: int) -> list[str]:
    """The settings whose password has changed where process `pid` cannot reread it.

    That is so of its environment, and of the copies that systemd made at its start. It takes root to see them.
    """
    environment = environment_of(pid)
    settings = []
    for channel, service, section in _login_sections(loaded.config):
        tables = _password_tables(loaded.config, channel, service, section)
        for (table, keys), login in zip(tables, loaded.logins[channel, service], strict=True):
            in_use = password_fixed_at_start(keys, environment)
            if in_use is not None and in_use.strip() != login.password and table not in settings:
                settings.append(table)
    return settings
