"""All of a worker's connections: their deadlines, their number, and how they stop."""

import asyncio
import logging
import resource
from contextlib import suppress
from email.utils import formatdate
from typing import Any, Protocol

from lastlook_service.http.problems import Headers, phrase

PATIENCE_S = 10  # for the rest of a head or a body, and for a client to close its side
GRACE_S = 8  # for the requests in flight at a stop; Docker kills at 10 s
_WANTED_FILES = (65_536, 10_240)  # macOS allows the second, whatever its hard limit says
_SPARE_FILES = 128  # for tables, the store, and sockets that are about to be closed

log = logging.getLogger(__name__)


class Member(Protocol):
    """What `Connections` needs of a connection."""

    asked_at: float  # when its last request was taken up; 0 if it has made none
    pending: "asyncio.Future[Any] | None"

    def stop(self) -> None: ...
    def give_up(self) -> None: ...
    def expire(self) -> None: ...
    def abort(self) -> None: ...


def raise_file_limit() -> int:
    """Raise the limit on open files as far as is useful, and return how many may be connections."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _WANTED_FILES:
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with suppress(ValueError, OSError):
            if soft != resource.RLIM_INFINITY and soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    files = _WANTED_FILES[0] if soft == resource.RLIM_INFINITY else soft
    return files - min(_SPARE_FILES, files // 2)


class Connections:
    """A quiet connection is kept for as long as there is room: a pool will want it again."""

    def __init__(self, capacity: int) -> None:
        self.is_stopping = False
        self._capacity = capacity
        self._open: dict[Member, None] = {}  # oldest first
        self._deadlines: dict[Member, int] = {}
        self._seconds = 0  # counted, not read from a clock, so that our own stall expires nobody
        self.tick()

    def add(self, connection: Member) -> None:
        self._open[connection] = None
        if self.is_stopping:
            connection.stop()
        elif len(self._open) > self._capacity:
            self._make_room()

    def remove(self, connection: Member) -> None:
        self._open.pop(connection, None)

    def set_deadline(self, connection: Member) -> None:
        self._deadlines[connection] = self._seconds + PATIENCE_S

    def clear_deadline(self, connection: Member) -> None:
        self._deadlines.pop(connection, None)

    def tick(self) -> None:
        """Call it once a second."""
        self._seconds += 1
        self._date = formatdate(usegmt=True).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d")]
        self.json_answer = self.answer_head(200, headers) + b"%b"
        for connection in [each for each, due in self._deadlines.items() if due < self._seconds]:
            self.clear_deadline(connection)
            connection.expire()

    def answer_head(self, status: int, headers: Headers) -> bytes:
        lines = b"".join(b"%b: %b\r\n" % header for header in headers)
        words = phrase(status).encode()
        return b"HTTP/1.1 %d %b\r\ndate: %b\r\n%b\r\n" % (status, words, self._date, lines)

    async def stop(self) -> None:
        """Let the requests in flight finish. One that takes too long gets a 503."""
        self.is_stopping = True
        for connection in list(self._open):
            connection.stop()
        await self._until_closed(GRACE_S)
        for connection in list(self._open):
            connection.give_up()
        await self._until_closed(0.2)
        for connection in list(self._open):
            connection.abort()

    async def _until_closed(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._open:
                    await asyncio.sleep(0.01)

    def _make_room(self) -> None:
        """Those that never made a request go first, and then those that have been quiet longest."""
        share = self._capacity // 16 + 1
        settled = list(self._open)[:-share]  # the newest have had no time to speak
        silent = sorted((c for c in settled if c.pending is None), key=lambda c: c.asked_at)
        closing = silent[:share]
        for connection in closing:
            self.remove(connection)
            connection.abort()
        if closing:
            log.warning(
                "connections closed", extra={"count": len(closing), "limit": self._capacity}
            )
