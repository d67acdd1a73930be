"""uvicorn's HTTP protocol, with a short way for a hot route to answer.

ASGI's `send` checks each header, writes head and body in two system calls, and sets a new idle
timer. Together those cost several times what pricing a ladder does.
"""

import asyncio
import logging
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

ANSWER = "answer_json"  # its key in scope["state"]
_HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n"

log = logging.getLogger(__name__)


class QuickProtocol(HttpToolsProtocol):
    _running: RequestResponseCycle | None = None  # `cycle` is the last one queued
    _seen: RequestResponseCycle | None = None  # at the last look for idleness
    _dated: list[tuple[bytes, bytes]] | None = None
    _head = _HEAD

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app_state = {**self.app_state, ANSWER: self.answer_json}
        self._idle_timer = self.loop.call_later(self.timeout_keep_alive, self._close_if_idle)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._idle_timer.cancel()
        # After a reset uvicorn keeps its own timer, and so the connection, alive.
        self._unset_keepalive_if_required()
        if self._running:  # behind pipelined requests it is not told, and would write and raise
            self._running.disconnected = True

    def answer_json(self, content: bytes) -> bool:
        """Send a whole 200 for the running request. False means: use ASGI's `send` instead."""
        cycle = self._running
        if not cycle or not cycle.keep_alive or cycle.disconnected or self.flow.write_paused:
            return False
        if cycle.default_headers is not self._dated:  # uvicorn renews the date each second
            self._dated = cycle.default_headers
            self._head = _HEAD + b"".join(b"%s: %s\r\n" % header for header in self._dated)
        answer = b"%scontent-length: %d\r\n\r\n%s" % (self._head, len(content), content)
        self.transport.write(answer)
        cycle.response_started = cycle.response_complete = True
        if self.pipeline or self.flow.read_paused:
            self.on_response_complete()
        return True

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._running = cycle
        HttpToolsProtocol._start_asgi_task(self, cycle, app)

    def _close_if_idle(self) -> None:
        if self._running is self._seen:
            self.transport.close()
        else:
            self._seen = self._running
            self._idle_timer = self.loop.call_later(self.timeout_keep_alive, self._close_if_idle)

    def _unsupported_upgrade_warning(self) -> None:
        log.warning("a client offered an upgrade, but only HTTP/1.1 is served")
