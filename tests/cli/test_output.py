"""An output is whole or untouched, and is compressed as its name says."""

import bz2
import gzip
import io
import lzma
import os
import signal
import subprocess
import sys

import pytest
import zstandard

from ittod.disk import output
from tests.files.making import command, day, saved
from tests.harness import ITTOD, PATIENCE, body
from tests.history.truth import DATE, ITCH

DAY = body(*day(ITCH, 2500))
UNPACKERS = {
    ".gz": gzip.decompress,
    ".ZST": lambda data: zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data)).read(),
    ".xz": lzma.decompress,
    ".bz2": bz2.decompress,
}
OUTPUTS = [
    ("out.jsonl", "orders"),
    ("out.csv.gz", "bbo"),
    ("out.parquet", "trades"),
    ("out.dbn", "orders"),
    ("out.bin", "messages"),
]


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture
def outputs(tmp_path):
    """A directory in which every output already exists."""
    (tmp_path / "outputs").mkdir()
    for name, _ in OUTPUTS:
        saved(tmp_path / "outputs", b"kept", name)
    return tmp_path / "outputs"


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl", "out.dbn"])
def test_the_ending_chooses_the_compression(tmp_path, name):
    for ending in "", *UNPACKERS:
        command("export", saved(tmp_path, DAY), "--stream=trades", "--date", DATE, "-o", tmp_path / (name + ending))
    for ending, unpack in UNPACKERS.items():
        assert unpack((tmp_path / (name + ending)).read_bytes()) == (tmp_path / name).read_bytes() != b""


def test_input_that_is_of_no_use_leaves_the_output_alone(tmp_path, outputs):
    before = contents(outputs)
    whole, spin = saved(tmp_path, DAY), saved(tmp_path, DAY[:2000], "spin")
    for name, stream in OUTPUTS:
        for arguments in [whole, "--feed", "itto-4.0"], [tmp_path / "absent"], [whole, "--snapshot", spin]:
            assert command("export", *arguments, "--stream", stream, "--date", DATE, "-o", outputs / name).status
    assert command("export", whole, "--stream", "snapshot", "-o", outputs / "out.bin").status == 1
    assert contents(outputs) == before


def test_a_cut_input_replaces_the_output_with_what_could_be_read(tmp_path, outputs):
    cut = saved(tmp_path, DAY[:-3], "day.cut")
    whole = saved(tmp_path, body(*day(ITCH, 2500)[:-1]))
    for name, stream in OUTPUTS:
        assert command("export", cut, "--stream", stream, "--date", DATE, "-o", outputs / name).status == 1
        assert command("export", whole, "--stream", stream, "--date", DATE, "-o", tmp_path / name).status == 0
        assert (outputs / name).read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("number", "name", "stream"),
    [(signal.SIGINT, *OUTPUTS[2]), (signal.SIGTERM, *OUTPUTS[1]), (signal.SIGKILL, *OUTPUTS[0])],
)
def test_a_signal_leaves_the_output_alone_and_nothing_beside_it(outputs, number, name, stream):
    before = contents(outputs)
    morning = day(ITCH, 2500)[:2000]
    notice = b"W" + morning[-1][1:11] + b"1"
    arguments = "export", "-", "--stream", stream, "-o", outputs / name
    with subprocess.Popen([*ITTOD, *arguments], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        # Once it has taken far more than it reads ahead, it has begun to write.
        process.stdin.write(body(*morning) + body(notice) * 400_000)
        process.stdin.flush()
        assert any(os.readlink(each).startswith(str(outputs)) for each in os.scandir(f"/proc/{process.pid}/fd"))
        process.send_signal(number)
        assert process.wait(PATIENCE) != 0
    assert contents(outputs) == before


def test_a_full_disk_leaves_the_output_alone(tmp_path, outputs):
    before = contents(outputs)
    script = f"""
import resource, sys
from tests.files.making import command
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for name, stream in {OUTPUTS}:
    result = command("export", sys.argv[1], "--stream", stream, "--date=2026-07-01", "-o", sys.argv[2] + "/" + name)
    assert result.status == 1 and "cannot write" in result.err, result
assert command("simulate", "--messages=500", "--instruments=4", "-o", sys.argv[2] + "/out.bin").status == 1
"""
    subprocess.run([sys.executable, "-Bc", script, saved(tmp_path, DAY), outputs], check=True)
    assert contents(outputs) == before


@pytest.mark.parametrize("has_nameless_files", [True, False])
def test_a_link_is_followed_and_the_mode_is_kept(tmp_path, monkeypatch, has_nameless_files):
    if not has_nameless_files:
        monkeypatch.setattr(os, "O_TMPFILE", 0)
    target = saved(tmp_path, b"old", "target")
    target.chmod(0o640)
    (tmp_path / "link").symlink_to(target)
    with pytest.raises(KeyboardInterrupt), output.whole_file(tmp_path / "link") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"target": b"old", "link": b"old"}
    with output.whole_file(tmp_path / "link") as file:
        file.write(b"new")
    assert contents(tmp_path) == {"target": b"new", "link": b"new"}
    assert ((tmp_path / "link").is_symlink(), target.stat().st_mode & 0o777) == (True, 0o640)
