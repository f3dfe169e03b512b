"""Applies messages to books, and encodes what they hold. All that runs once per message is compiled."""
