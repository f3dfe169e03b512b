"""The field's words. A help page ends by explaining those that it uses."""

import re

_TERMS = {
    "book": "The prices and sizes at which one instrument is bid and offered.",
    "capture": "A pcap or pcapng file of a feed's packets.",
    "channel": "One numbered sequence of a feed's messages. Nasdaq splits some feeds into several.",
    "feed": "One of Nasdaq's market data products, such as itto-4.0 for options or itch-5.0 for stocks.",
    "GLIMPSE": "Nasdaq's service that sends a snapshot of every book, so that one can start in mid-day.",
    "journal": "The daemon's own recording of a channel.",
    "level": "All that is bid, or all that is offered, at one price.",
    "Mold": "MoldUDP64, which sends a channel's messages over UDP, usually twice: on line A and on line B.",
    "OSI symbol": "An option's standard name: root, expiry, C or P, and strike, as in AAPL261218C00150000.",
    "plain file": "Messages one after another, each behind its length, as in Nasdaq's sample days.",
    "request server": "Nasdaq's server that sends lost messages again.",
    "session": "Nasdaq's name for one day of one channel.",
    "Soup": "SoupBinTCP, which sends a channel's messages over TCP, from any message number.",
    "stale": "Not known to be the exchange's present book. The opposite is fresh.",
    "underlying": "The stock or index that an option is on. It stands for all of its options.",
}


def terms_in(text: str) -> list[tuple[str, str]]:
    """Each term that the text uses, with its meaning."""
    return [(term, meaning) for term, meaning in _TERMS.items() if re.search(rf"\b{term}s?\b", text, re.IGNORECASE)]
