"""One channel's books, and the compiled core that applies messages to them. Start with `books.pyx`."""
