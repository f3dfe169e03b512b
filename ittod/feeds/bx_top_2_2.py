"""BX Options Top of Market 2.2: quotes in group Q and trades in group T."""

from ittod.feeds import itto_4_0
from ittod.feeds.itto_4_0 import LISTING, TRADING_STATE, contract, one_side
from ittod.feeds.table import MARKER, SYSTEM_EVENT, Action, Feed, Field, Role, alpha, headed, integer, message, price

STATES = itto_4_0.STATES | {"I": "pre_open", "O": "opening", "R": "reopening", "X": "closed"}

HEADER = integer("tracking_number", 2), integer("timestamp", 8, Role.TIMESTAMP)
INSTRUMENT = integer("instrument_id", 4, Role.ID)
CONDITION = alpha("quote_condition", 1, Role.CONDITION)
BID = Role.MARKET_SIZE, Role.PRICE, Role.SIZE, Role.CUSTOMER_SIZE, Role.PROFESSIONAL_SIZE
ASK = Role.ASK_MARKET_SIZE, Role.ASK_PRICE, Role.ASK_SIZE, Role.ASK_CUSTOMER_SIZE, Role.ASK_PROFESSIONAL_SIZE


def _best(prefix: str, width: int, roles: tuple[Role, ...]) -> tuple[Field, ...]:
    return (
        integer(f"{prefix}market_order_size", width, roles[0]),
        price(f"{prefix}price", width, roles[1]),
        integer(f"{prefix}size", width, roles[2]),
        integer(f"{prefix}cust_size", width, roles[3]),
        integer(f"{prefix}procust_size", width, roles[4]),
    )


# fmt: off
DIRECTORY = message(
    "R", "directory", Action.DIRECTORY, INSTRUMENT, *contract(6), *LISTING,
    alpha("isin", 12), integer("tick_size_table_id", 2), alpha("price_notation"), alpha("volume_notation"),
    integer("financial_product", 2), alpha("market_segment_id"), alpha("trading_currency", 3), alpha("mic", 4),
    alpha("instrument_long_name", 16),
)
TRADING_ACTION = message("H", "trading_action", Action.TRADING_ACTION, INSTRUMENT, TRADING_STATE)
QUOTES = (
    message("q", "best_bid_and_ask", Action.TOP, INSTRUMENT, CONDITION, *_best("bid_", 2, BID), *_best("ask_", 2, ASK)),
    message("Q", "best_bid_and_ask", Action.TOP, INSTRUMENT, CONDITION, *_best("bid_", 4, BID), *_best("ask_", 4, ASK)),
    message("b", "best_bid", Action.TOP, INSTRUMENT, CONDITION, *_best("", 2, BID)),
    message("a", "best_ask", Action.TOP, INSTRUMENT, CONDITION, *_best("", 2, ASK)),
    message("B", "best_bid", Action.TOP, INSTRUMENT, CONDITION, *_best("", 4, BID)),
    message("A", "best_ask", Action.TOP, INSTRUMENT, CONDITION, *_best("", 4, ASK)),
)
REPORT = INSTRUMENT, integer("cross_id", 4, Role.MATCH), alpha("trade_condition", 1, Role.CONDITION), *one_side(4)
BROKEN_TRADE = message(
    "X", "broken_trade_report", Action.BREAK, INSTRUMENT, integer("original_cross_id", 4, Role.MATCH),
    price("original_price", 4, Role.PRICE), integer("original_volume", 4, Role.SIZE),
)
# fmt: on
TRADE_REPORT = message("T", "trade_report", Action.TRADE_REPORT, *REPORT)

BX_TOP_2_2 = Feed(
    "bx-top-2.2",
    (*headed(HEADER, SYSTEM_EVENT, DIRECTORY, TRADING_ACTION, *QUOTES, TRADE_REPORT, BROKEN_TRADE), MARKER),
    STATES,
    replay_only=True,
    groups={"Q": "SRHqQbaBAM", "T": "SRHTXM"},
)
