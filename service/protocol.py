"""uvicorn's HTTP protocol, sending each answer's head and body in one packet.

uvicorn writes them apart, and the second system call costs more than pricing a ladder does.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

log = logging.getLogger(__name__)


class OneWriteProtocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._joiner = _JoiningTransport(transport)
        super().connection_made(cast(asyncio.Transport, self._joiner))

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        # After a reset uvicorn leaves this timer, and so the connection, alive for the idle hour.
        self._unset_keepalive_if_required()
        self._joiner.discard_writes()

    def _unsupported_upgrade_warning(self) -> None:
        log.warning("a client offered an upgrade, but only HTTP/1.1 is served")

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
        self._write: Callable[[bytes], None] = transport.write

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

    def discard_writes(self) -> None:
        """uvicorn answers pipelined requests whose client has gone, and uvloop would raise."""
        self._write = lambda data: None

    def close(self) -> None:
        if self.head and not self.is_closing():
            self.write(b"")
        self._transport.close()
