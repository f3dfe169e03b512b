"""The day that a channel follows, the merger of its messages, and the one judge of when it is over."""
