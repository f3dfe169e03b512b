"""One request to one daemon, for some of its channels."""

import re
from dataclasses import dataclass, field

from ittod.client.daemon import Daemon
from ittod.client.link import Link
from ittod.records.binary import MAGIC, last_seq

_SEQ = re.compile(rb'"seq":(\d+)')


@dataclass(eq=False)
class Stream:
    daemon: Daemon
    link: Link
    channels: list[str]  # as this daemon spells them
    opening: bool = True  # until its snapshot ends
    resetting: list[str] = field(default_factory=list)  # the channels whose earlier state the caller was told to forget

    def newest_seqs(self, lines: list[bytes]) -> dict[str, int]:
        """The `seq` of each channel's last record among these. They are searched, since decoding them all is slow."""
        if lines[0][0] == MAGIC:
            return dict(map(last_seq, lines))
        text = lines[-1] if len(self.channels) == 1 else b"".join(lines)
        seqs = {}
        for name in self.channels:
            at = text.rfind(b'"channel":"%s"' % name.encode())
            if at >= 0 and (found := _SEQ.search(text, at)):
                seqs[name] = int(found[1])
        return seqs
