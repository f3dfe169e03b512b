"""Any lines into the bridge's compiled part, which reads the start of each record by itself."""

from ittod.bridge.states import StatePacker, distinct_listings


def check_states(rng, data):
    lines = data.split(b"\n")
    assert set(distinct_listings(lines)) <= set(lines)
    packer = StatePacker(lambda line: ("x", b"stem."))
    at = 0
    while at < len(lines):
        end, commands, _ = packer.pack(lines, at, rng.choice([100, 10_000]))
        for line in lines[at:end]:
            first, _, rest = commands.partition(b"\r\n")
            verb, _, size = first.split()
            assert (verb, int(size)) == (b"PUB", len(line)) and rest.startswith(line + b"\r\n")
            commands = rest[len(line) + 2 :]
        assert not commands
        at = end + 1
