"""All of a worker's connections: their deadlines, their number, and how they stop."""

import asyncio
import logging
import resource
from collections.abc import Callable
from contextlib import suppress
from email.utils import formatdate
from time import perf_counter
from typing import Protocol

from lastlook_service.http.problems import Headers, phrase

REQUEST_TIMEOUT_S = 10  # for the rest of a head or a body, and for a client to close its side
GRACE_S = 8  # for the requests in flight at a stop; Docker kills at 10 s
QUIET_S = 0.5  # at a stop, idle connections are closed once no request has come for this long
_WANTED_FILES = (65_536, 10_240)  # macOS allows the second, whatever its hard limit says
_SPARE_FILES = 128  # for tables, the store, and sockets that are about to be closed

log = logging.getLogger(__name__)


class Member(Protocol):
    """What `Connections` needs of a connection."""

    asked_at: float  # when its last request was taken up; 0 if it has made none

    def is_answering(self) -> bool: ...
    def stop(self, close_if_idle: bool) -> None: ...
    def give_up(self) -> None: ...
    def expire(self) -> None: ...
    def abort(self) -> None: ...


def raise_file_limit() -> int:
    """Raise the limit on open files as far as is useful, and return how many may be sockets."""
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
    """An idle connection is kept for as long as there is room, since a pool will use it again."""

    def __init__(self, capacity: int) -> None:
        self.is_stopping = False
        self.on_close: Callable[[], None] = lambda: None
        self._capacity = capacity
        self._open: dict[Member, None] = {}  # oldest first
        self._deadlines: dict[Member, int] = {}
        self._last_request = 0.0  # on any connection that has closed
        self._seconds = 0  # counts ticks, so that a stall of ours times no client out
        self.json_heads: dict[int, bytes] = {}  # of 200s, by content length; cleared each second
        self.tick()

    def __len__(self) -> int:
        return len(self._open)

    def add(self, connection: Member) -> None:
        self._open[connection] = None
        if len(self._open) > self._capacity:
            self._make_room()

    def remove(self, connection: Member) -> None:
        self._open.pop(connection, None)
        self._last_request = max(self._last_request, connection.asked_at)
        self.on_close()

    def set_deadline(self, connection: Member) -> None:
        self._deadlines[connection] = self._seconds + REQUEST_TIMEOUT_S

    def clear_deadline(self, connection: Member) -> None:
        self._deadlines.pop(connection, None)

    def tick(self) -> None:
        """Call this once a second, to update the Date header and to enforce the deadlines."""
        self._seconds += 1
        self._date = formatdate(usegmt=True).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d")]
        self._json_head = self.answer_head(200, headers)
        self.json_heads.clear()
        for connection in [each for each, due in self._deadlines.items() if due < self._seconds]:
            self.clear_deadline(connection)
            connection.expire()

    def json_head(self, length: int) -> bytes:
        return self.json_heads.setdefault(length, self._json_head % length)

    def answer_head(self, status: int, headers: Headers) -> bytes:
        lines = b"".join(b"%b: %b\r\n" % header for header in headers)
        words = phrase(status).encode()
        return b"HTTP/1.1 %d %b\r\ndate: %b\r\n%b\r\n" % (status, words, self._date, lines)

    async def stop(self) -> None:
        """Finish the requests in flight. One that takes too long gets a 503.

        A request may be on its way on any idle connection, and would be lost if we closed that.
        So while requests keep coming, we answer them with `Connection: close` and wait.
        """
        self.is_stopping = True
        started = perf_counter()
        while self._open and (now := perf_counter()) < started + GRACE_S:
            # A connection that has made no request yet is about to.
            latest = max(self._last_request, *(each.asked_at or started for each in self._open))
            for connection in list(self._open):
                connection.stop(close_if_idle=now > latest + QUIET_S)
            await asyncio.sleep(0.01)
        for connection in list(self._open):
            connection.stop(close_if_idle=True)
            connection.give_up()
        if self._open:
            await asyncio.sleep(0.2)  # for the 503s to be sent
        for connection in list(self._open):
            connection.abort()

    def _make_room(self) -> None:
        """Close connections that never made a request, and then those quiet for longest."""
        share = self._capacity // 16 + 1
        settled = list(self._open)[:-share]  # the newest have had no time to send anything
        silent = sorted((c for c in settled if not c.is_answering()), key=lambda c: c.asked_at)
        closing = silent[:share]
        for connection in closing:
            self.remove(connection)
            connection.abort()
        if closing:
            log.warning(
                "connections closed", extra={"count": len(closing), "limit": self._capacity}
            )
