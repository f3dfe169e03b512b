"""Subscriptions and the socket server.

    a channel -> its Outlet -> a View -> its Subscription -> a Connection -> the client's socket

A subscription has one view for each channel that it covers. The Hub gives the connections their turns to write. Only
`server` and `listener` touch sockets.
"""
