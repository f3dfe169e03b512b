"""Reads the configuration again on SIGHUP. Only the log level and the passwords take effect without a restart."""

import asyncio
from collections.abc import Sequence
from typing import Any

import structlog

from ittod.channel.channel import Channel
from ittod.channel.sources.addresses import Account
from ittod.service.config import Config
from ittod.service.config.loading import ConfigError, Loaded, load
from ittod.service.logs import set_level
from ittod.service.wiring import accounts_of

log = structlog.get_logger()

_PASSWORD_KEYS = {"password_env", "password_file"}
_SECTION_PASSWORDS = dict.fromkeys(_PASSWORD_KEYS, True) | {"servers": {"__all__": _PASSWORD_KEYS}}
_RELOADABLE: dict[str, Any] = {
    "log": {"level"},
    "channel": {"__all__": {"soup": _SECTION_PASSWORDS, "glimpse": _SECTION_PASSWORDS}},
}


class Reloader:
    def __init__(self, loaded: Loaded, channels: Sequence[Channel]) -> None:
        self.problem: str | None = None  # why the file is not wholly in force
        self._loaded = loaded
        self._channels = channels
        self._requested = asyncio.Event()
        self._count = 0

    def request(self) -> None:
        self._requested.set()

    async def run(self) -> None:
        """Reloads run one at a time, so that the newest file wins. Requests that come during one count as one."""
        while True:
            await self._requested.wait()
            self._requested.clear()
            self.problem = await self._reload()
            self._count += 1

    def status(self) -> dict[str, Any]:
        return {"count": self._count, "ok": self.problem is None, "problem": self.problem}

    async def _reload(self) -> str | None:
        try:
            fresh = await asyncio.to_thread(load, self._loaded.path)
        except ConfigError as error:
            log.error("reload_refused", reason=str(error))
            return f"the reload was refused: {error}"
        set_level(fresh.config.log.level)
        for channel in self._channels:
            for service in ("glimpse", "soup"):
                # The list of servers may have been edited, and a password must not go to another server than its own.
                passwords = {
                    (each.address, each.username): each.password for each in _accounts(fresh, channel, service)
                }
                for index, running in enumerate(_accounts(self._loaded, channel, service)):
                    if password := passwords.get((running.address, running.username)):
                        channel.change_password(service, index, password)
        changed = _sections_needing_restart(self._loaded.config, fresh.config)
        if changed:
            log.warning("restart_needed", sections=changed, reason="only the log level and passwords are reloaded")
        log.info("reloaded")
        return f"the changes to {', '.join(changed)} need a restart" if changed else None


def _accounts(loaded: Loaded, channel: Channel, service: str) -> tuple[Account, ...]:
    """Empty if the configuration has no such channel or service."""
    for config in loaded.config.channel:
        if config.name == channel.name:
            return accounts_of(config, loaded.logins, service)
    return ()


def _sections_needing_restart(running: Config, fresh: Config) -> list[str]:
    before = running.model_dump(exclude=_RELOADABLE, warnings=False)
    after = fresh.model_dump(exclude=_RELOADABLE, warnings=False)
    return [section for section in before if before[section] != after[section]]
