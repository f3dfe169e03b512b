"""Writes TOML and small files, from which a daemon is configured to read a simulator."""

import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

Setting = str | bool | list["Setting"] | dict[str, "Setting"]


def _toml(value: Setting) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_toml(item) for item in value) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def toml_table(header: str, settings: Mapping[str, Setting | None]) -> str:
    """Settings that are None are left out."""
    lines = [f"{key} = {_toml(value)}\n" for key, value in settings.items() if value is not None]
    return f"{header}\n" + "".join(lines)


def write_whole(path: Path, lines: Iterable[str]) -> None:
    """Writes a file with mode 0600, which a reader sees complete or not at all."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file")
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.writelines(lines)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
