"""uvicorn's HTTP protocol, sending each answer's head and body in one packet.

uvicorn writes them apart, and the second system call costs more than pricing a ladder does.
"""

import asyncio
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class OneWriteProtocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._joiner = _JoiningTransport(transport)
        super().connection_made(cast(asyncio.Transport, self._joiner))

    def on_response_complete(self) -> None:
        if self._joiner.head:  # an answer to HEAD has no body to join
            self._joiner.write(b"")
        HttpToolsProtocol.on_response_complete(self)


class _JoiningTransport:
    """Holds back the head of a 200 until the next write."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.head = b""
        self.is_closing = transport.is_closing
        self._transport = transport
        self._write = transport.write

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if head := self.head:
            self.head = b""
            self._write(head + data)
        elif data.startswith(b"HTTP/1.1 200"):
            self.head = data
        else:
            self._write(data)

    def close(self) -> None:
        if self.head and not self.is_closing():
            self.write(b"")
        self._transport.close()
