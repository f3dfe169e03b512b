"""Where missing messages, or new books, come from."""
