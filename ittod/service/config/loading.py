"""Loads a configuration with its passwords, or says all that is wrong with them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from ittod.publish.listener import check_length, group_id
from ittod.service.config import ChannelConfig, Config, LoginConfig, SoupConfig
from ittod.service.config.errors import explain
from ittod.service.config.passwords import environment_of, password_fixed_at_start, read_password
from ittod.service.config.text import parse_toml, read_text
from ittod.transport.soup import Login

_MOST_PROBLEMS = 20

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
    config = _read_config(path)
    logins: dict[tuple[str, str], list[Login]] = {}
    loaded = Loaded(path.absolute(), config, logins)
    problems = _socket_problems(loaded)
    for channel in config.channel:
        for service, section in channel.login_sections.items():
            logins[channel.name, service] = _logins(section, _place(channel, service), path.parent, problems)
    if problems:
        raise _error(path, problems)
    return loaded


def _logins(section: SoupConfig, place: str, directory: Path, problems: list[str]) -> list[Login]:
    """It adds to `problems`. A password that several servers share is read once, since its file may be a pipe."""
    passwords: dict[str, str] = {}
    logins = []
    for server, (table, keys) in zip(section.servers, _password_tables(section, place), strict=True):
        if table not in passwords:
            try:
                passwords[table] = read_password(keys, directory)
            except ValueError as error:
                passwords[table] = ""
                key = "password_file" if keys.password_file else "password_env"
                problems.append(f"{table}.{key}: {error}")
        logins.append(Login(section.username_of(server), passwords[table], section.compressed))
    return logins


def _place(channel: ChannelConfig, service: str) -> str:
    return f"channel[{channel.name}].{service}"


def _password_tables(section: SoupConfig, place: str) -> Iterator[tuple[str, LoginConfig]]:
    """For each server, the place and the keys of the table that names its password."""
    for index, server in enumerate(section.servers):
        keys = section.password_keys_of(server)
        yield place if keys is section else f"{place}.servers[{index}]", keys


def _read_config(path: Path) -> Config:
    try:
        document = parse_toml(read_text(path))
        return Config.model_validate(document)
    except ValidationError as error:
        findings = error.errors(include_url=False, include_input=False)[:_MOST_PROBLEMS]
        raise _error(path, (explain(finding, document) for finding in findings)) from None
    except ValueError as error:
        raise _error(path, [str(error)]) from None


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
    return ConfigError("\n".join(f"{path}: {problem}" for problem in problems))


def passwords_needing_restart(loaded: Loaded, pid: int) -> list[str]:
    """The settings whose password has changed where process `pid` cannot reread it.

    That is so of its environment, and of the copies that systemd made at its start. It takes root to see them.
    """
    environment = environment_of(pid)
    settings = []
    for channel in loaded.config.channel:
        for service, section in channel.login_sections.items():
            tables = _password_tables(section, _place(channel, service))
            for (table, keys), login in zip(tables, loaded.logins[channel.name, service], strict=True):
                in_use = password_fixed_at_start(keys, environment)
                if in_use is not None and in_use.strip() != login.password and table not in settings:
                    settings.append(table)
    return settings
