from ittod.feeds.table import Feed

def past_midnight(body: bytes, feed: Feed, latest_ts: int) -> bytes:
    """The messages, with a day added to each time that falls back from the evening to the small hours or later.

    `latest_ts` is that of the message before them. A text feed has no room for the longer times, and is left as it is.
    """
