import struct
import zlib

import pytest

from ittod.feeds import FEEDS
from ittod.sim import (
    Day,
    Faults,
    Impairment,
    LoginRules,
    MoldLine,
    Padding,
    SecondLogin,
    Session,
    SoupServer,
    SoupSettings,
    answer_request,
    file_day,
    market_day,
)
from ittod.sim.lag import Sessions
from ittod.sim.logins import Account

NAME = b"FILE00000B"


def session(feed="itto-4.0", published=3, total=500, spin=None):
    made = Session(file_day(FEEDS[feed], (b"?%03d" % number for number in range(1, total + 1)), spin))
    made.publish(published)
    return made


def packet(body):
    return struct.pack(">H", len(body)) + body


def login(seq=1, name=b"", password=b"simulated"):
    return packet(b"LSIMUSR" + password.ljust(10) + name.ljust(10) + b"%20d" % seq)


def accepted(seq, name=NAME):
    return packet(b"A" + name + b"%20d" % seq)


def connect(exchange, request, **settings):
    server = SoupServer(lambda: exchange, 0, SoupSettings(**settings))
    for index in range(len(request)):
        server.receive(request[index : index + 1], 0)
    return server


@pytest.mark.parametrize(
    ("feed", "data", "heartbeat", "end"),
    [
        ("itto-4.0", b"\0\0\0\0\0\0\0\4\0\1\0\4?004", b"\0\0\0\0\0\0\0\5\0\0", b"\0\0\0\0\0\0\0\5\xff\xff"),
        ("itto-2.1", b"\4\0\0\0\1\0\4\0?004", b"\5\0\0\0\0\0", b"\5\0\0\0\1\0\0\0"),
    ],
)
def test_a_line_in_each_dialect(feed, data, heartbeat, end):
    exchange = session(feed)
    line = MoldLine(exchange, 1)
    exchange.publish(1)
    assert line.pull(0) == [NAME + data]
    assert line.pull(0.9) == []
    assert line.pull(1) == [NAME + heartbeat]
    exchange.end()
    assert line.pull(1.1) == line.pull(2.2) == [NAME + end]


def test_lines_carry_the_same_messages_packed_differently():
    exchange = session(published=0)
    lines = MoldLine(exchange, "A"), MoldLine(exchange, "B")
    exchange.publish(500)
    a, b = (line.pull(0) for line in lines)
    assert a != b
    whole = b"".join(packet(b"?%03d" % number) for number in range(1, 501))
    assert b"".join(item[20:] for item in a) == b"".join(item[20:] for item in b) == whole


def test_a_request_gets_what_fits_in_one_packet():
    exchange = session(published=400)
    answer = answer_request(exchange, struct.pack(">10sQH", NAME, 2, 399))
    assert answer[:26] == struct.pack(">10sQH", NAME, 2, 230) + b"\0\4?002"
    assert len(answer) == 1400
    for name, seq, count in (b"YESTERDAY ", 2, 1), (NAME, 401, 1), (NAME, 0, 1), (NAME, 1, 0):
        assert answer_request(exchange, struct.pack(">10sQH", name, seq, count)) is None
    assert answer_request(exchange, b"short") is None


def test_impairment_loses_repeats_and_reorders():
    sent = [b"%04d" % number for number in range(2000)]
    got = Impairment(Faults(loss=0.1, duplication=0.1, reordering=0.1), 1).apply(sent)
    assert 1700 < len(set(got)) < 1900
    assert 100 < len(got) - len(set(got)) < 260
    assert got != sorted(got)
    assert Impairment(Faults(), 1).apply(sent) == sent


def test_soup_replays_goes_live_and_ends():
    exchange = session()
    server = connect(exchange, login(3, NAME))
    assert server.pull(0) == accepted(3) + packet(b"S?003")
    assert (server.pull(0.5), server.deadline, server.pull(1)) == (b"", 1, packet(b"H"))
    exchange.publish(1)
    exchange.end()
    assert server.pull(1.1) == packet(b"S?004") + packet(b"Z")
    assert server.closed
    assert connect(exchange, login()).pull(0) == packet(b"JS")


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (login(0), accepted(3) + packet(b"S?003")),
        (login(99), accepted(4)),
        (login(password=b"wrong"), packet(b"JA")),
        (login(name=b"YESTERDAY"), packet(b"JS")),
        (packet(b"Lshort"), b""),
    ],
)
def test_login_answers(request_, answer):
    server = connect(session(), request_)
    assert server.pull(0) == answer
    assert server.closed == (NAME not in answer)


def test_a_login_at_0_waits_for_the_first_message_of_an_empty_session():
    assert connect(session(published=0), login(0)).pull(0) == accepted(1)


def log_in_at(now, account, port):
    exchange = session()
    server = SoupServer(lambda: exchange, now, SoupSettings(), account=account, port=port)
    server.receive(login(4), now)
    return server


@pytest.mark.parametrize(
    "leave",
    [
        lambda server: server.receive(packet(b"O"), 15),
        lambda server: server.hang_up(15),
        lambda server: server.pull(15),
    ],
    ids=["logout", "cut", "silence"],
)
def test_a_second_login_is_refused_on_any_port_until_the_first_has_left(leave):
    account = Account(LoginRules(SecondLogin.REFUSE))
    first = log_in_at(0, account, "primary")
    assert first.pull(0) == accepted(4)
    for port in "primary", "backup":
        assert log_in_at(1, account, port).pull(1) == packet(b"JA")
    leave(first)
    assert log_in_at(15, account, "backup").pull(15) == accepted(4)


def test_a_second_login_evicts_the_first():
    account = Account(LoginRules(SecondLogin.EVICT))
    first = log_in_at(0, account, "primary")
    assert first.pull(0) == accepted(4)
    second = log_in_at(1, account, "backup")
    assert (second.pull(1), first.pull(1)) == (accepted(4), b"")
    assert (first.closed, second.closed, first.counters.evictions) == (True, False, 1)


def test_a_port_is_busy_during_a_login_and_for_a_time_after_it():
    account = Account(LoginRules(busy_seconds=0.3))
    first = log_in_at(0, account, "primary")
    assert log_in_at(1, account, "primary").pull(1) == packet(b"JS")
    assert log_in_at(1, account, "backup").pull(1) == accepted(4)
    first.receive(packet(b"O"), 2)
    assert log_in_at(2.29, account, "primary").pull(2.29) == packet(b"JS")
    assert log_in_at(2.31, account, "primary").pull(2.31) == accepted(4)


def test_a_slow_login_is_answered_from_where_the_feed_then_is():
    exchange = session()
    server = connect(exchange, login(0) + packet(b"R"), logins=LoginRules(delay_seconds=1.2))
    exchange.publish(2)
    assert (server.pull(1.1), server.deadline) == (b"", 1.2)
    assert server.pull(1.2) == accepted(5) + packet(b"S?005")


def test_lagging_servers_see_each_message_each_end_and_each_new_day_late():
    def day(number):
        return file_day(FEEDS["itto-4.0"], (b"?%d%d" % (number, index) for index in range(9)), number=number)

    def servers_at(now):
        sessions.follow(now)
        return sessions.of_servers.read(1, 9), sessions.of_servers.ended

    sessions = Sessions(day(0), start=1, lag=5)
    sessions.of_feed.publish(1)
    sessions.follow(0)
    sessions.of_feed.end()
    sessions.follow(1)
    sessions.begin(day(1), start=1)
    sessions.follow(2)
    assert servers_at(4.9) == ([b"?00"], False)
    assert servers_at(5) == ([b"?00", b"?01"], False)
    assert servers_at(6) == ([b"?00", b"?01"], True)
    assert servers_at(7) == ([b"?10"], False)


def test_silence_and_logout_close_the_connection():
    silent = connect(session(), login())
    polite = connect(session(), login())
    polite.receive(packet(b"R"), 10)
    for server in silent, polite:
        server.pull(15, 0)
    assert (silent.closed, polite.closed) == (True, False)
    polite.pull(15)
    polite.receive(packet(b"O"), 16)
    assert polite.closed
    assert (silent.counters.timeouts, polite.counters.logouts) == (1, 1)


def test_soup_tcp_waits_for_a_future_number_and_ends_with_an_empty_message():
    exchange = session("itto-2.1")
    server = connect(exchange, b"LSIMUSRsimulated " + b" " * 19 + b"5\n")
    assert server.pull(0) == b"A" + NAME + b"         5\n"
    exchange.publish(2)
    exchange.end()
    assert server.pull(0) == b"S?005\nS\n"


def test_a_replay_ends_with_a_marker_and_never_goes_live():
    exchange = session("options-top-2.1")
    server = connect(exchange, login(3))
    assert server.pull(0) == accepted(3) + packet(b"S?003") + packet(b"SM" + b"%20d" % 4)
    exchange.publish(5)
    assert server.pull(1) == packet(b"H")


def test_glimpse_serves_a_given_spin_under_its_own_name():
    server = connect(session(spin=[b"one", b"M9"]), login(), glimpse=True, close_after_marker=True)
    assert server.pull(0) == accepted(1, b"GLLE00000B") + packet(b"Sone") + packet(b"SM9")
    assert server.closed


def test_compressed_output_comes_in_bounded_slices():
    server = connect(session(published=500), login(), compressed=True)
    inflate = zlib.decompressobj()
    slices = []
    while data := server.pull(0, 100):
        slices.append(inflate.decompress(data))
    assert max(map(len, slices)) < 107
    assert b"".join(slices) == accepted(1) + b"".join(packet(b"S?%03d" % number) for number in range(1, 501))


def spin_of(feed, **settings):
    exchange = Session(market_day(FEEDS[feed], instruments=4))
    exchange.publish(41)
    return connect(exchange, login(), glimpse=True, **settings).pull(0)


@pytest.mark.parametrize(
    ("feed", "letter"),
    [("itch-4.0", b"G"), ("itch-4.1", b"G"), ("itch-5.0", b"G"), ("itto-4.0", b"M"), ("itto-3.2", b"M"),
     ("options-depth-2.1", b"M"), ("options-top-2.1", b"M")],
)  # fmt: skip
def test_a_spin_ends_with_the_letter_that_nasdaq_sends(feed, letter):
    assert spin_of(feed).endswith(b"\0\x16S" + letter + b"                  42")


def test_an_itch_spin_can_end_with_m_instead():
    assert spin_of("itch-5.0", snapshot_end="M").endswith(b"\0\x16SM                  42")


@pytest.mark.parametrize("hangs_up", [False, True])
def test_an_itto_replay_can_end_with_m_and_then_stays_silent(hangs_up):
    exchange = session()
    server = connect(exchange, login(3), replay_only=True, close_after_marker=hangs_up)
    assert server.pull(0) == accepted(3) + packet(b"S?003") + b"\0\x16SM                   4"
    exchange.publish(1)
    assert (server.pull(0.5), server.closed) == (b"", hangs_up)


def test_unsequenced_packets_come_among_the_messages():
    server = connect(session(), login(3), unsequenced=True)
    assert server.pull(0) == accepted(3) + packet(b"Uunsequenced") + packet(b"S?003")


@pytest.mark.parametrize(
    ("padding", "name"),
    [(Padding.ZEROS, b"000007342B"), (Padding.SPACES_BEFORE, b"     7342B"), (Padding.SPACES_AFTER, b"7342B     ")],
)
def test_a_session_name_is_padded_as_asked_and_known_in_any_padding(padding, name):
    exchange = Session(Day(FEEDS["itto-4.0"], "000007342B", iter([])))
    for wanted in b"000007342B", b"     7342B", b"7342B":
        assert connect(exchange, login(name=wanted), padding=padding).pull(0) == accepted(1, name)
    assert connect(exchange, login(name=b"7343B"), padding=padding).pull(0) == packet(b"JS")
