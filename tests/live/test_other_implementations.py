"""Our side of the transports, as Nasdaq's own library and Wireshark's dissectors see it."""

import asyncio
import shutil
import socket
import struct
import subprocess

import pytest
from nasdaq_protocols import soup

from tests.channel.stage import packet
from tests.harness import Daemon, body, essentials, until
from tests.plain_book import PlainBook, directory, message

DAY = [directory(1), *(message("a", ref, b"B", 1, 100 + ref % 7, ref) for ref in range(1, 60))]
CHANNEL = '[[channel]]\nname = "x"\nfeed = "itto-4.0"\n'


def soup_section(server):
    port = server.sockets[0].getsockname()[1]
    return f'[channel.soup]\nservers = ["127.0.0.1:{port}"]\nusername = "USER1"\npassword_env = "SOUP_PASSWORD"\n'


async def test_against_a_server_built_on_nasdaq_protocols(place):
    logins, sessions, sent = [], [], []

    class Server(soup.SoupServerSession):
        async def on_login(self, login):
            logins.append((login.user, login.password, login.session, int(login.sequence)))
            self.send_debug("hello")
            first = int(login.sequence) or len(sent) + 1
            asyncio.get_running_loop().call_later(0.01, self.replay, first)
            return soup.LoginAccepted("DAY1", first)

        def replay(self, first):
            sessions.append(self)
            for data in sent[first - 1 :]:
                self.send_seq_msg(data)

        async def on_unsequenced(self, data):
            raise AssertionError(data)

    server = await asyncio.get_running_loop().create_server(Server, "127.0.0.1", 0)
    async with server, Daemon(place, CHANNEL + soup_section(server), env={"SOUP_PASSWORD": "secret"}) as daemon:
        for first, last in (0, 25), (25, 60):
            await until(lambda first=first: len(sessions) >= (3 if first else 1))
            for data in DAY[first:last]:
                sent.append(data)
                sessions[-1].send_seq_msg(data)
            await daemon.reaches("live", seq=last, session="DAY1")
            if last < len(DAY):
                await sessions[-1].close()
        sessions[-1].end_session()
        await daemon.reaches("ended", stale=False)
        plain = PlainBook()
        for data in DAY:
            plain.apply(data)
        assert essentials(await daemon.books()) == plain.books()
    # A login at 0 asks where the server is. After the break, a second one asks for the day's opening to compare.
    assert logins[:3] == [("USER1", "secret", *asked) for asked in [("", 0), ("", 0), ("DAY1", 1)]]
    for session in sessions:
        await session.close()


def dissect(place, transport, dissector, payload):
    """Wraps what the daemon sent in a capture of one raw IP packet to port 9000."""
    udp = struct.pack(">HHHH", 40000, 9000, 8 + len(payload), 0)
    tcp = struct.pack(">HHIIBBHHH", 40000, 9000, 1, 1, 0x50, 0x18, 1000, 0, 0)
    segment, protocol = (udp + payload, 17) if transport == "udp" else (tcp + payload, 6)
    loopback = socket.inet_aton("127.0.0.1")
    frame = struct.pack(">BxHxxxxBBxx4s4s", 0x45, 20 + len(segment), 64, protocol, loopback, loopback) + segment
    capture = place / f"{dissector}.pcap"
    capture.write_bytes(struct.pack("<IHH8xII8xII", 0xA1B2C3D4, 2, 4, 65535, 101, len(frame), len(frame)) + frame)
    command = ["tshark", "-n", "-r", capture, "-d", f"{transport}.port==9000,{dissector}", "-O", dissector]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [" ".join(line.split()) for line in lines if line.startswith("    ")]


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
async def test_tshark_reads_our_login_heartbeat_logout_and_request(place):
    loop, said = asyncio.get_running_loop(), bytearray()

    async def serve(reader, writer):
        said[:] = await reader.readexactly(49)
        writer.write(body(b"A" + b"      DAY1" + said[-20:]))  # It has that message, and is slow to send it.
        while data := await reader.read(100):
            said.extend(data)
        writer.close()

    with socket.socket(type=socket.SOCK_DGRAM) as requests, socket.socket(type=socket.SOCK_DGRAM) as line:
        for sock in (requests, line):
            sock.bind(("127.0.0.1", 0))
        requests.setblocking(False)
        line_port = line.getsockname()[1]
        line.close()
        mold = f'[channel.mold]\nlines = [{{ address = "127.0.0.1:{line_port}" }}]\n'
        mold += (
            f'request_servers = ["127.0.0.1:{requests.getsockname()[1]}"]\n[channel.limits]\nrequest_timeout = 0.5\n'
        )
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            config = CHANNEL + mold + soup_section(server)
            async with Daemon(place, config, env={"SOUP_PASSWORD": "secret"}) as daemon:
                requests.sendto(packet("      DAY1", 1, DAY[:2]), ("127.0.0.1", line_port))
                await daemon.reaches("live", seq=2)
                requests.sendto(packet("      DAY1", 300, DAY[:1]), ("127.0.0.1", line_port))
                request = await asyncio.wait_for(loop.sock_recv(requests, 100), 30)
                await until(lambda: said.endswith(b"\0\1R"), "a heartbeat")
            await until(lambda: said.endswith(b"\0\1O"), "a logout")

    # Both servers are first asked for messages that a line has brought, to compare.
    assert dissect(place, "udp", "moldudp64", request)[:3] == ["Session: DAY1", "Sequence: 1", "Count: 2"]
    lines = dissect(place, "tcp", "soupbintcp", bytes(said))
    assert lines[:5] == [
        "Packet Length: 47", "Packet Type: Login Request ('L')", "User Name: USER1", "Password: secret", "Session:",
    ]  # fmt: skip
    # The login is tried once the channel is live, which may be before or after the second packet.
    assert lines[5] in ("Requested sequence number: 1", "Requested sequence number: 299")
    assert (lines[7], lines[-1]) == ("Packet Type: Client Heartbeat ('R')", "Packet Type: Logout Request ('O')")
