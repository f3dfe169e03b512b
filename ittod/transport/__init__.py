"""Soup and Mold: state machines without I/O, and the thin asyncio protocols around them."""
