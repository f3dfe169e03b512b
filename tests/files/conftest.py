import pytest

from ittod.files.capture import reader as capture
from ittod.files.capture.network import timeline


@pytest.fixture
def small_sample(monkeypatch):
    """A small capture is then read as a large one is: a little at a time, and with most of it still unseen."""
    monkeypatch.setattr(capture, "SAMPLE_BYTES", 5000)
    monkeypatch.setattr(timeline, "_BURST_LENGTH", 50_000_000)


@pytest.fixture(params=["whole", "small sample"])
def either_sample(request):
    if request.param == "small sample":
        request.getfixturevalue("small_sample")
