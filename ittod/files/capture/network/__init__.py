"""From the records of a capture file to UDP datagrams and TCP segments, in order of time."""
