"""Loads a configuration with its passwords, or says all that is wrong with them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from ittod.publish.listener import check_length, group_id
from ittod.service.config import Config
from ittod.service.config.errors import explain
from ittod.service.config.passwords import environment_of, password_fixed_at_start, read_password
from ittod.service.config.text import parse_toml, read_text
from ittod.transport.soup import Login

_MOST_PROBLEMS = 20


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
    config = _read_config(path)
    loaded = Loaded(path.absolute(), config, {})
    problems = _socket_problems(loaded)
    for channel in config.channel:
        for service, section in channel.login_sections.items():
            try:
                password = read_password(section, path.parent)
            except ValueError as error:
                key = "password_file" if section.password_file else "password_env"
                problems.append(f"channel[{channel.name}].{service}.{key}: {error}")
            else:
                loaded.logins[channel.name, service] = Login(section.username, password, section.compressed)
    if problems:
        raise _error(path, problems)
    return loaded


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
            in_use = password_fixed_at_start(section, environment)
            if in_use is not None and in_use.strip() != loaded.logins[channel.name, service].password:
                settings.append(f"channel[{channel.name}].{service}")
    return settings
