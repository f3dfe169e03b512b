"""The compiled part of publishing: it brings each change to the subscribers that want it, and to the board."""
