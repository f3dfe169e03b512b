"""Reads the configuration again on SIGHUP: the log level, the passwords, and which channels there are."""

import asyncio
from collections.abc import Iterator
from typing import Any

import structlog

from ittod.publish.hub import Hub
from ittod.service.archive import ArchiveError
from ittod.service.channels import Channels
from ittod.service.config import ChannelConfig, Config, Section, SoupConfig
from ittod.service.config.defaults import PASSWORD_KEYS
from ittod.service.config.loading import ConfigError, Loaded, Logins, load
from ittod.service.logs import set_level
from ittod.service.runner import Runner
from ittod.transport.udp import LineError

log = structlog.get_logger()

_SECTION_PASSWORDS = dict.fromkeys(PASSWORD_KEYS, True) | {"servers": {"__all__": PASSWORD_KEYS}}
_RELOADABLE_IN_A_CHANNEL = {"soup": _SECTION_PASSWORDS, "glimpse": _SECTION_PASSWORDS}
_RELOADABLE_ELSEWHERE = {"log": {"level"}, "defaults": True, "channel": True}


class Reloader:
    def __init__(self, started: Loaded, channels: Channels) -> None:
        self.problem: str | None = None  # why the file is not wholly in force
        self._started = started
        self._channels = channels
        self._requested = asyncio.Event()
        self._count = 0

    def request(self) -> None:
        self._requested.set()

    async def run(self, hub: Hub) -> None:
        """Reloads run one at a time, so that the newest file wins. Requests that come during one count as one."""
        while True:
            await self._requested.wait()
            self._requested.clear()
            self.problem = await self._reload(hub)
            self._count += 1

    def status(self) -> dict[str, Any]:
        return {"count": self._count, "ok": self.problem is None, "problem": self.problem}

    async def _reload(self, hub: Hub) -> str | None:
        try:
            fresh = await asyncio.to_thread(load, self._started.path)
            await self._channels.change_to(fresh, hub)
        except (ConfigError, LineError, ArchiveError) as error:
            log.error("reload_refused", reason=str(error))
            return f"the reload was refused: {error}"
        set_level(fresh.config.log.level)
        for config in fresh.config.channel:
            _change_passwords(self._channels.runners[config.name], config, fresh.logins)
        changed = list(self._needing_restart(fresh.config))
        if changed:
            reason = "a reload takes only the log level, passwords, and channels that are added or removed"
            log.warning("restart_needed", sections=changed, reason=reason)
        log.info("reloaded")
        return f"the changes to {', '.join(changed)} need a restart" if changed else None

    def _needing_restart(self, fresh: Config) -> Iterator[str]:
        yield from _changed_keys(self._started.config, fresh, _RELOADABLE_ELSEWHERE)
        for config in fresh.channel:
            if _changed_keys(self._channels.runners[config.name].config, config, _RELOADABLE_IN_A_CHANNEL):
                yield f"channel[{config.name}]"


def _change_passwords(runner: Runner, fresh: ChannelConfig, logins: Logins) -> None:
    """The list of servers may have been edited, and a password must not go to another server than its own."""
    for service, section in fresh.login_sections.items():
        fresh_logins = dict(zip(_accounts(section), logins[fresh.name, service], strict=True))
        for index, account in enumerate(_accounts(runner.config.login_sections.get(service))):
            if login := fresh_logins.get(account):
                runner.channel.change_password(service, index, login.password)


def _accounts(section: SoupConfig | None) -> list[tuple[str, str]]:
    """Each server's address and username."""
    return [(str(server.address), section.username_of(server)) for server in section.servers] if section else []


def _changed_keys(running: Section, fresh: Section, reloadable: Any) -> list[str]:
    before = running.model_dump(exclude=reloadable, warnings=False)
    after = fresh.model_dump(exclude=reloadable, warnings=False)
    return [key for key in before if before[key] != after[key]]
