"""The parts of the books that messages change: instruments, sides, price levels and the tape of trades."""
