"""What each message does to the books. It is all compiled into `books.pyx`."""
