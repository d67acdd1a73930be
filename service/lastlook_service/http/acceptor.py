"""Accepting connections, so that the workers hold about the same number each.

Left to the system, the first worker to wake takes a whole pool. So the workers share their counts,
and one that has more than another leaves a new connection for that other to take.
"""

import asyncio
import socket
from collections.abc import Callable, MutableSequence
from contextlib import suppress
from typing import Any, NamedTuple

from lastlook_service.http.connections import Connections
from lastlook_service.http.sockets import BACKLOG

STARTING, ABSENT = -1, 1 << 30  # in place of a worker's count
_PAUSE_S = 0.001
_MAX_PAUSES = 50  # after so many, the worker that should accept is taken to be stalled or dead
_MAX_START_WAIT_S = 5


class Seat(NamedTuple):
    """One worker's place in the counts of connections, which are in shared memory."""

    counts: MutableSequence[int]
    place: int


class Acceptor:
    def __init__(
        self,
        listener: socket.socket,
        connect: Callable[[], Any],
        connections: Connections,
        seat: Seat,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._listener, self._connect, self._connections = listener, connect, connections
        self._counts, self._place = seat
        self._opening: set[asyncio.Task[None]] = set()
        self._pauses = 0
        self._server: asyncio.Server | None = None
        connections.on_close = self._publish_count

    async def start(self) -> None:
        """Wait for the other workers first, or the quickest would take every early connection."""
        self._publish_count()
        with suppress(TimeoutError):
            async with asyncio.timeout(_MAX_START_WAIT_S):
                while STARTING in self._counts:
                    await asyncio.sleep(0.01)
        self._listener.setblocking(False)
        if len(self._counts) > 1:
            self._listen()
        else:  # the loop's own server accepts twice as fast
            copy = self._listener.dup()
            self._server = await self._loop.create_server(self._connect, sock=copy, backlog=BACKLOG)

    async def stop(self) -> None:
        """Accept the connections that are queued, since closing the port would reset them."""
        if self._server:
            self._server.close()
        self._loop.remove_reader(self._listener)
        with suppress(OSError), self._listener:
            for _ in range(BACKLOG):
                self._accept()
        await asyncio.gather(*self._opening)

    def _listen(self) -> None:
        if self._listener.fileno() >= 0:
            self._loop.add_reader(self._listener, self._on_caller)

    def _on_caller(self) -> None:
        self._publish_count()
        counts = self._counts[:]
        if min(counts) < counts[self._place]:
            self._pauses += 1
            if self._pauses > _MAX_PAUSES:
                self._counts[counts.index(min(counts))] = ABSENT  # until it publishes again
            return self._pause()
        try:
            return self._accept()
        except BlockingIOError:  # another worker took it
            return None
        except OSError:  # out of files, or the caller has gone
            return self._pause()

    def _pause(self) -> None:
        self._loop.remove_reader(self._listener)
        self._loop.call_later(_PAUSE_S, self._listen)

    def _accept(self) -> None:
        task = self._loop.create_task(self._open(self._listener.accept()[0]))
        self._opening.add(task)
        self._pauses = 0
        self._publish_count()

    async def _open(self, accepted: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._connect, accepted)
        except OSError:  # the caller has gone
            accepted.close()
        self._opening.discard(asyncio.current_task())
        self._publish_count()

    def _publish_count(self) -> None:
        self._counts[self._place] = len(self._connections) + len(self._opening)
