"""The columns of the streams whose records differ from feed to feed."""

from collections.abc import Container

from ittod.feeds import table
from ittod.feeds.table import EVENT_ACTIONS, Action, Effect, Feed, Role
from ittod.history.tables.columns import Kind

Kinds = dict[str, Kind]

_HEAD: Kinds = {
    "type": "text",
    "channel": "text",
    "symbol": "text",
    "seq": "integer",
    "ts": "integer",
    "stale": "flag",
}


def record_columns(feed: Feed, stream: str) -> Kinds:
    """Those that come before `time`."""
    return _HEAD | _STREAMS[stream](feed)


def later_columns(feed: Feed, stream: str) -> Kinds:
    """A new column goes at the end of these, since programs pick the columns of a CSV file by their places."""
    kinds: Kinds = {"venue": "text"}
    if stream == "imbalances":
        kinds |= {"auction": "text", "paired_size": "integer", "imbalance_size": "integer", "imbalance_side": "text"}
        kinds |= {"price": "price", "over": "flag"}
    if stream == "book":
        kinds |= {"bid_firm": "flag", "ask_firm": "flag"}
    if stream == "book" and Role.CAPACITY in feed.roles:
        kinds |= {"bid_customer_size": "integer", "ask_customer_size": "integer"}
    return kinds


def _book(feed: Feed) -> Kinds:
    kinds: Kinds = {"state": "text", "state_code": "text", "open": "flag", "was": "text"}
    kinds |= {"bids": "levels", "asks": "levels"}
    if Action.TOP in feed.actions:
        kinds["condition"] = "text"
        for side in "bid", "ask":
            kinds |= {f"{side}_{owner}_size": "integer" for owner in ("market", "customer", "professional")}
    if Role.REASON in feed.roles:
        kinds |= {"operational_halt": "flag", "emergency": "flag", "reason": "text", "reg_sho_action": "text"}
    return kinds | {"recv_ts": "signed"}


def _stats(feed: Feed) -> Kinds:
    return {"last": "price", "open": "price", "high": "price", "low": "price", "volume": "integer", "complete": "flag"}


def _instruments(feed: Feed) -> Kinds:
    kinds: Kinds = {"id": "integer", "underlying": "text", "expiry": "text", "right": "text"}
    kinds["strike"] = "fine_strike" if Role.DENOMINATOR in feed.roles else "price"
    kinds["tradable"] = "flag"
    return kinds | _details(feed, {Action.DIRECTORY})


def _imbalances(feed: Feed) -> Kinds:
    kinds = _details(feed, {Action.IMBALANCE})
    if Effect.VOID_IMBALANCES in feed.effects.values():
        kinds["void"] = "flag"
    return kinds


def _events(feed: Feed) -> Kinds:
    # A cross in which nothing traded is told as an event.
    crosses = Action.CROSS_TRADE if Action.CROSS_TRADE in feed.actions else Action.HIDDEN_TRADE
    kinds: Kinds = {"event": "text"}
    kinds |= _details(feed, EVENT_ACTIONS)
    kinds |= _details(feed, {crosses})
    kinds["recv_ts"] = "signed"
    return kinds


def _details(feed: Feed, actions: Container[Action]) -> Kinds:
    messages = [message for message in feed.messages if message.action in actions]
    return {field.name: _kind_of(field) for message in messages for field in message.fields if field.is_detail}


def _kind_of(field: table.Field) -> Kind:
    if field.kind is table.Kind.ALPHA:
        return "text"
    if field.decimals:
        return "fine_price" if field.decimals > 4 else "price"
    return "integer"


_STREAMS = {"book": _book, "stats": _stats, "instruments": _instruments, "imbalances": _imbalances, "events": _events}
