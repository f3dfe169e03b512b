"""TotalView-ITCH 5.0: 4.1's messages behind a header with a stock locate and the whole time."""

from ittod.feeds.itch_4 import LISTING, SINCE_4_1, STATES, STOCK, bodies
from ittod.feeds.table import (
    ITCH_MARKERS,
    Action,
    Feed,
    Field,
    Kind,
    Role,
    alpha,
    headed,
    integer,
    message,
    stock_price,
)

HEADER = integer("stock_locate", 2, Role.ID), integer("tracking_number", 2), integer("timestamp", 6, Role.TIMESTAMP)

# Since 14 July 2014 a hidden trade has said "B" whichever side was resting, so the field has no role.
HIDDEN_SIDE = alpha("buy_sell_indicator")

# fmt: off
MESSAGES = headed(
    HEADER,
    message("R", "directory", Action.DIRECTORY, STOCK, *LISTING,
            alpha("issue_classification"), alpha("issue_sub_type", 2), alpha("authenticity"),
            alpha("short_sale_threshold_indicator"), alpha("ipo_flag"), alpha("luld_reference_price_tier"),
            alpha("etp_flag"), integer("etp_leverage_factor", 4), alpha("inverse_indicator")),
    *bodies(STOCK, HIDDEN_SIDE),
    *SINCE_4_1,
    message("V", "mwcb_decline_level", Action.NOTICE,
            *(Field(f"level_{level}", 8, Kind.UNSIGNED, decimals=8) for level in (1, 2, 3))),
    message("W", "mwcb_status", Action.NOTICE, alpha("breached_level")),
    message("K", "ipo_quoting_period_update", Action.NOTICE, STOCK, integer("ipo_quotation_release_time", 4),
            alpha("ipo_quotation_release_qualifier"), stock_price("ipo_price")),
    message("J", "luld_auction_collar", Action.NOTICE, STOCK, stock_price("auction_collar_reference_price"),
            stock_price("upper_auction_collar_price"), stock_price("lower_auction_collar_price"),
            integer("auction_collar_extension", 4)),
    message("h", "operational_halt", Action.OPERATIONAL_HALT,
            STOCK, alpha("market_code", 1, Role.MARKET), alpha("operational_halt_action", 1, Role.STATE)),
    message("O", "direct_listing_price_discovery", Action.NOTICE, STOCK, alpha("open_eligibility_status"),
            stock_price("minimum_allowable_price"), stock_price("maximum_allowable_price"),
            stock_price("near_execution_price"), integer("near_execution_time", 8),
            stock_price("lower_price_range_collar"), stock_price("upper_price_range_collar")),
)
# fmt: on

ITCH_5_0 = Feed("itch-5.0", (*MESSAGES, *ITCH_MARKERS), STATES, market="Q")
