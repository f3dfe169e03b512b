"""What a hub tells its clients when a channel is added or removed."""

from ittod.entries import Run, Session
from ittod.feeds import FEEDS
from ittod.ledger.ledger import Ledger
from ittod.ledger.reporter import Reporter, State
from tests.harness import body
from tests.plain_book import directory, message
from tests.publish.rig import Peer, Venue, bid

DAY = [directory(1), bid(1, 100, 9), *(message("E", 1, 1, 0, match) for match in (11, 12, 13))]


def add(venue, name, of_venue, *messages):
    channel = Reporter(name, Ledger(FEEDS["itto-4.0"], 1000))
    channel.venue = of_venue
    venue.hub.add(channel)
    channel.ledger.apply(Session("DAY1"))
    channel.report(State.SYNCING, "it has joined")
    channel.ledger.apply(Run(1, len(messages), body(*messages)))
    channel.report(State.LIVE, "it has caught up")
    channel.publish()
    venue.flush()
    return channel


def test_a_new_channel_goes_to_the_subscriptions_that_cover_it():
    venue = Venue(*DAY)
    peers = venue.subscribe(), venue.subscribe(venues=["X"]), venue.subscribe(channels=["x"])
    add(venue, "same", "x", *DAY)
    add(venue, "other", "y", *DAY)
    fresh = [{book["channel"] for book in peer.of("book") if not book["stale"]} for peer in peers]
    assert fresh == [{"x", "same", "other"}, {"x", "same"}, {"x"}]
    assert all(len(peer.of("channels_changed")) == 2 for peer in peers)
    assert venue.subscribe().of("subscribed")[0]["channel_changes"] == 2


def test_a_removed_channel_goes_stale_and_if_it_comes_back_no_trade_comes_twice():
    venue = Venue(*DAY[:2])
    peer = venue.subscribe(streams=["book", "trades"])
    venue.apply(DAY[2])
    peer.data, earlier = b"", peer.of("trade")
    venue.hub.remove(venue.channel)
    venue.flush()
    told = [(each["type"], each.get("stale")) for each in peer.of("channel", "book", "reset", "reset_end", "removed")]
    assert told == [("channel", True), ("reset", None), ("reset_end", None), ("removed", None)]
    add(venue, "x", "x", *DAY)
    assert [trade["match"] for trade in earlier + peer.of("trade")] == [11, 12, 13]
    assert not peer.of("missed") and not peer.of("book")[-1]["stale"]


def test_an_answer_that_loses_a_channel_is_refused_and_the_connection_goes_on():
    venue = Venue(*(directory(number) for number in range(1, 10_000)))
    peers = [Peer(venue, op="status") for _ in range(2)]
    for peer, op in zip(peers, (b"books", b"board"), strict=True):
        peer.connection.received(b'{"op":"%s"}\n' % op)
        peer.connection.take_turn()
    venue.hub.remove(venue.channel)
    for peer in peers:
        peer.ask(op="status")
        assert [each["type"] for each in peer.of("error", "snapshot_end", "board", "status")] == [
            "status",
            "error",
            "status",
        ]
    assert venue.hub.summary()["subscription_bytes"] == 0
