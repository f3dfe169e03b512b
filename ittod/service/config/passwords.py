"""Finds the passwords that a configuration names. No message here may show one."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from ittod.service.config import LoginConfig
from ittod.service.config.text import read_text

_LONGEST_PASSWORD = 10
_CREDENTIALS = "CREDENTIALS_DIRECTORY"  # systemd's variable for where it has put copies of the password files


def read_password(keys: LoginConfig, directory: Path) -> str:
    """`directory` is the configuration's. Raises ValueError, which says how to put the fault right."""
    if keys.password_file:
        password = _from_file(keys.password_file, directory).strip()
    else:
        password = _from_environment(keys.password_env or "").strip()
    if not 0 < len(password) <= _LONGEST_PASSWORD or not password.isascii() or not password.isprintable():
        raise ValueError(f"a Soup password is 1 to {_LONGEST_PASSWORD} ASCII characters on one line, and this is not")
    return password


def _from_file(name: Path, directory: Path) -> str:
    path = _systemd_copy(name, os.getenv(_CREDENTIALS)) or directory / name
    try:
        return read_text(path)
    except ValueError as error:
        which = f"that file in {path.parent}" if _may_be_a_password(str(name)) else path
        raise ValueError(f"{which}: {error}; name a file that holds the password and nothing else") from None


def _from_environment(name: str) -> str:
    password = os.getenv(name)
    if password is None:
        which = "that variable" if _may_be_a_password(name) else f"the environment variable {name}"
        raise ValueError(f"{which} is not set; export it, or use password_file")
    return password


def _may_be_a_password(value: str) -> bool:
    """Whether a value could be the password itself, put in place of its variable's or its file's name."""
    looks_like_a_name = re.fullmatch(r"[A-Z]+_[A-Z_]+|[a-z_-]*[./][a-z._/-]+", value)
    return len(value) <= _LONGEST_PASSWORD and not looks_like_a_name


def _systemd_copy(name: Path, credentials: str | None) -> Path | None:
    """Given a directory to load, systemd offers the file `passwords/nom` as `passwords_nom`."""
    if not credentials or name.is_absolute():
        return None
    copy = Path(credentials, "_".join(name.parts))
    return copy if os.path.exists(copy) else None


def environment_of(pid: int) -> dict[str, str]:
    """Another process's environment, with its credentials at a path that we can reach. Empty if it cannot be read."""
    try:
        variables = os.fsdecode(Path(f"/proc/{pid}/environ").read_bytes()).split("\0")
    except OSError:
        return {}
    environment = {name: value for name, _, value in (variable.partition("=") for variable in variables)}
    if credentials := environment.get(_CREDENTIALS):  # systemd 252 does not show them to the reload command.
        environment[_CREDENTIALS] = f"/proc/{pid}/root{credentials}"
    return environment


def password_fixed_at_start(keys: LoginConfig, environment: Mapping[str, str]) -> str | None:
    """The password that a process with that environment cannot change without a restart, if there is one."""
    if keys.password_file is None:
        return environment.get(keys.password_env or "")
    copy = _systemd_copy(keys.password_file, environment.get(_CREDENTIALS))
    try:
        return read_text(copy) if copy else None
    except ValueError:
        return None
