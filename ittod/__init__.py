"""A feed handler for Nasdaq's options and equities feeds.

The public Python interface is `ittod.client` and `ittod.history`.
"""

__version__ = "0.3.0"
