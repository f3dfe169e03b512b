"""The hash index, the pools and the growing memory under the books."""
