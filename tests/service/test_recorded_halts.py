"""A recording keeps its market, its halts, its date and its receive times."""

from ittod.feeds import find_feed
from ittod.journal import checkpoint
from ittod.sim import Simulator, file_day
from tests.book.reading import present
from tests.harness import Daemon, ittod, records
from tests.service.rig import journals, recording
from tests.stock_messages import Itch


async def test_a_journal_and_its_checkpoint_give_what_the_daemon_published(place):
    itch = Itch("5.0")
    messages = [*itch.listed("AAPL"), itch.reg_sho("AAPL", b"1"), itch.operational_halt("AAPL", b"X", b"H")]
    day = file_day(find_feed("itch-5.0", market="X"), messages)
    async with Simulator(day, start=4, services=("soup",), heartbeat=0.1, password_file=place / "password") as sim:
        async with Daemon(place, recording() + sim.channel_config("x")) as daemon:
            date = (await daemon.reaches("live", seq=4))["date"]
            [live] = await daemon.books()
    [journal] = journals(place)
    assert checkpoint.take(journal, 1000, False) == 0
    rebuilt = checkpoint.rebuild(journal, 1000, False, print)

    assert (live["state"], live["reg_sho_action"], bool(live["recv_ts"])) == ("halted", "1", True)
    assert records(ittod("book", journal, "--json").stdout) == [live]
    assert (rebuilt.checkpoint_seq, rebuilt.ledger.date.isoformat()) == (4, date)
    assert [book | {"venue": "x"} for book in present(rebuilt.ledger.books)] == [live | {"stale": True}]
