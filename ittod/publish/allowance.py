"""Bounds the memory that all subscriptions together hold, whether or not their readers keep up."""

from ittod.ledger.reporter import Reporter
from ittod.publish.requests import BooksRequest, RefusalError, Subscribe
from ittod.publish.subscription import ServedSubscription

# These are a little more than was measured.
_NAME_BYTES = 64  # for each name in a request, besides its characters
_FILED_NAME_BYTES = 200  # for each symbol or underlying again, in each channel's filter and router
_VIEW_BYTES = 32 << 10  # for a subscription's place in one channel, besides a byte for each instrument


class Charge:
    """What one request makes the daemon hold."""

    def __init__(self, request: BooksRequest) -> None:
        filed = [*request.symbols, *request.underlyings]
        others = [*request.channels, *request.venues, *(request.streams if isinstance(request, Subscribe) else ())]
        self._once = sum(_NAME_BYTES + _text_bytes(name) for name in filed + others)
        self._for_each_channel = _VIEW_BYTES + sum(_FILED_NAME_BYTES + len(name) for name in filed)
        self.bytes = 0

    def count(self, channels: list[Reporter]) -> int:
        self.bytes = self._once + sum(self._for_each_channel + each.ledger.books.instruments for each in channels)
        return self.bytes


def _text_bytes(text: str) -> int:
    return len(text) if text.isascii() else 4 * len(text)


class Allowance:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self._charges: dict[ServedSubscription, Charge] = {}

    def admit(self, subscription: ServedSubscription, channels: list[Reporter]) -> None:
        """Raises RefusalError if it would pass the limit."""
        charge = Charge(subscription.request)
        needed = charge.count(channels)
        if self.used + needed > self.limit:
            code = "too_large" if needed > self.limit else "no_room"
            free = max(self.limit - self.used, 0)
            raise RefusalError(code, f"this request needs {needed} bytes, and subscription_bytes leaves {free}")
        self._charges[subscription] = charge
        self.used += needed

    def release(self, subscription: ServedSubscription) -> None:
        self.used -= self._charges.pop(subscription).bytes

    def recount(self) -> None:
        """A subscription grows with its channels, and with their instruments."""
        self.used = sum(charge.count([view.channel for view in each.views]) for each, charge in self._charges.items())

    def used_by(self, subscriptions: list[ServedSubscription]) -> int:
        return sum(self._charges[subscription].bytes for subscription in subscriptions)
