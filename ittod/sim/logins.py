"""Which logins the servers of one Soup service let in, without I/O."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

NOT_AUTHORISED = b"A"
NOT_AVAILABLE = b"S"


class SecondLogin(StrEnum):
    """What happens when an account logs in while it is already logged in to any of the service's servers."""

    ALLOW = "allow"
    REFUSE = "refuse"
    EVICT = "evict"  # The first connection is closed.


@dataclass(frozen=True)
class LoginRules:
    second: SecondLogin = SecondLogin.ALLOW
    busy_seconds: float = 0.0  # If not zero, a port takes one login, and is free this long after it has ended.
    delay_seconds: float = 0.0  # between a login and its answer


@dataclass(eq=False)
class Login:
    port: str
    evict: Callable[[], None]


class Account:
    """The one account of a service, which all the service's servers share."""

    def __init__(self, rules: LoginRules) -> None:
        self.rules = rules
        self._logins: list[Login] = []
        self._free_at: dict[str, float] = {}  # by port

    def admit(self, login: Login, now: float) -> bytes | None:
        """Lets the login in, or returns the code of its refusal."""
        if self._logins and self.rules.second is SecondLogin.REFUSE:
            return NOT_AUTHORISED
        if self.rules.second is SecondLogin.EVICT:
            for earlier in list(self._logins):
                earlier.evict()
                self.leave(earlier, now)
        if self._is_busy(login.port, now):
            return NOT_AVAILABLE
        self._logins.append(login)
        return None

    def leave(self, login: Login, now: float) -> None:
        """Does nothing for a login that is not in."""
        if login in self._logins:
            self._logins.remove(login)
            self._free_at[login.port] = now + self.rules.busy_seconds

    def _is_busy(self, port: str, now: float) -> bool:
        if not self.rules.busy_seconds:
            return False
        is_taken = any(login.port == port for login in self._logins)
        return is_taken or now < self._free_at.get(port, now)
