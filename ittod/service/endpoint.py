"""An HTTP server for pages of plain text. It runs on the event loop, so an answer shows that the loop is alive."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from http import HTTPStatus

Page = Callable[[], tuple[HTTPStatus, bytes]]

_REQUEST_BYTES = 8192
_REQUEST_SECONDS = 5.0
_MOST_CLIENTS = 16  # Past this a connection is closed unanswered.


def _answer(request: bytes, pages: Mapping[str, Page]) -> bytes:
    method, _, rest = request.decode("latin-1").partition(" ")
    path = rest.partition(" ")[0].partition("?")[0]
    if method not in ("GET", "HEAD"):
        code = HTTPStatus.METHOD_NOT_ALLOWED
        body = b"use GET\n"
    elif path in pages:
        code, body = pages[path]()
    else:
        code = HTTPStatus.NOT_FOUND
        body = f"try {' or '.join(pages)}\n".encode()
    head = (
        f"HTTP/1.1 {code.value} {code.phrase}\r\n"
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\n"
        "Connection: close\r\n\r\n"
    )
    return head.encode() + (b"" if method == "HEAD" else body)


@contextlib.asynccontextmanager
async def serving_pages(address: tuple[str, int], pages: Mapping[str, Page]) -> AsyncIterator[None]:
    """`pages` has a function for each path. Raises OSError if the address cannot be had."""
    clients: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= _MOST_CLIENTS:
            writer.transport.abort()
            return
        clients.add(writer)
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                request = await reader.readuntil(b"\r\n\r\n")
                writer.write(_answer(request, pages))
                writer.close()
                await writer.wait_closed()
        except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            clients.discard(writer)

    server = await asyncio.start_server(serve, *address, limit=_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
