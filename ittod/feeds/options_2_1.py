"""The Options 2.1 feeds: Depth of Market, Top of Market and Trade."""

from ittod.feeds.bx_top_2_2 import BROKEN_TRADE, HEADER, INSTRUMENT, QUOTES, REPORT, STATES, TRADING_ACTION
from ittod.feeds.itto_4_0 import (
    AUCTION,
    AUCTION_TYPE,
    CROSS_AND_MATCH,
    IMBALANCE,
    LISTING,
    ORDER,
    QUOTE,
    REFERENCE,
    REPLACED,
    REPLACED_QUOTE,
    contract,
    one_side,
    two_sides,
)
from ittod.feeds.table import (
    IMBALANCE_DIRECTION,
    MARKER,
    SYSTEM_EVENT,
    Action,
    Feed,
    Message,
    Role,
    alpha,
    headed,
    integer,
    message,
    reserved,
)

STRATEGY = integer("strategy_id", 4)
CONDITION = alpha("trade_condition", 1, Role.CONDITION)
PRINTABLE = alpha("printable", 1, Role.PRINTABLE)
ADDED = ORDER, alpha("side", 1, Role.SIDE), alpha("order_capacity", 1, Role.CAPACITY)

# fmt: off
DEPTH = headed(
    (INSTRUMENT,),
    message("r", "add_order", Action.ADD, *ADDED, *one_side(2), reserved(4)),
    message("o", "add_order", Action.ADD, *ADDED, *one_side(4), reserved(4)),
    message("j", "add_quote", Action.ADD_QUOTE, *QUOTE, *two_sides(2)),
    message("J", "add_quote", Action.ADD_QUOTE, *QUOTE, *two_sides(4)),
    message("e", "single_side_executed", Action.EXECUTE,
            STRATEGY, REFERENCE, integer("executed_volume", 4, Role.SIZE), CONDITION, AUCTION, *CROSS_AND_MATCH),
    message("c", "single_side_executed_with_price", Action.EXECUTE,
            STRATEGY, REFERENCE, *CROSS_AND_MATCH, PRINTABLE, *one_side(4), CONDITION, AUCTION),
    message("X", "order_cancel", Action.CANCEL, ORDER, integer("cancelled_volume", 4, Role.SIZE)),
    message("u", "single_side_replace", Action.REPLACE, *REPLACED, *one_side(2)),
    message("U", "single_side_replace", Action.REPLACE, *REPLACED, *one_side(4)),
    message("D", "single_side_delete", Action.DELETE, REFERENCE),
    message("G", "single_side_update", Action.UPDATE, REFERENCE, alpha("change_reason"), *one_side(4)),
    message("k", "quote_replace", Action.REPLACE_QUOTE, *REPLACED_QUOTE, *two_sides(2)),
    message("K", "quote_replace", Action.REPLACE_QUOTE, *REPLACED_QUOTE, *two_sides(4)),
    message("Y", "quote_delete", Action.DELETE_QUOTE, *QUOTE),
    message("q", "trade", Action.HIDDEN_TRADE,
            *CROSS_AND_MATCH, STRATEGY, alpha("cross_type", 1, Role.CROSS_TYPE), *one_side(4), CONDITION, AUCTION,
            PRINTABLE, alpha("trade_type"), reserved(16)),
    message("O", "noii", Action.IMBALANCE,
            AUCTION, AUCTION_TYPE, integer("paired_quantity", 4, Role.PAIRED_SIZE), IMBALANCE_DIRECTION,
            *IMBALANCE, alpha("order_capacity")),
)
# fmt: on
DIRECTORY = message("m", "directory", Action.DIRECTORY, INSTRUMENT, *contract(8), *LISTING, reserved(16))
TRADE_REPORT = message("R", "trade_report", Action.TRADE_REPORT, *REPORT, reserved(16))


def _feed(name: str, *messages: Message) -> Feed:
    table = (*headed(HEADER, SYSTEM_EVENT, DIRECTORY, TRADING_ACTION, *messages), MARKER)
    return Feed(name, table, STATES, buy="BM", sell="SN", implied="MN", replay_only=True)


OPTIONS_DEPTH_2_1 = _feed("options-depth-2.1", *DEPTH)
OPTIONS_TOP_2_1 = _feed("options-top-2.1", *QUOTES)
OPTIONS_TRADE_2_1 = _feed("options-trade-2.1", TRADE_REPORT, BROKEN_TRADE)
