"""The production channel, books and publisher on a fake clock and network. One seed decides everything."""
