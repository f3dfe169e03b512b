"""What a probe found of one address, or of one thing on the host."""

from dataclasses import dataclass


@dataclass
class Result:
    channel: str | None
    source: str  # "line", "request", "soup", "glimpse" or "host"
    address: str
    detail: str = ""  # what was found
    problem: str | None = None  # what is wrong, and what to do

    @property
    def ok(self) -> bool:
        return self.problem is None

    def record(self) -> dict[str, object]:
        place = {"channel": self.channel, "source": self.source, "address": self.address}
        return place | {"ok": self.ok, "problem": self.problem, "detail": self.detail}
