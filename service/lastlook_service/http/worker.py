"""One process that answers: its event loop, from the first connection to the last answer."""

import asyncio
import gc
import signal
import socket
import sys
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any

import uvloop

from lastlook_service.http.connection import Connection
from lastlook_service.http.connections import Connections, raise_file_limit
from lastlook_service.http.front import Front
from lastlook_service.http.sockets import BACKLOG

SWITCH_INTERVAL_S = 0.0002  # how long a table being loaded may hold up a request; 5 ms by default
_LAST_CALL_S = 0.05  # a request that was sent before the port closed has arrived by then


def run_worker(
    app: AbstractAsyncContextManager[Front],
    listener: socket.socket,
    stops: Iterable[signal.Signals],
) -> None:
    """Answer on `listener` until one of the signals, and then finish the requests in flight."""
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    uvloop.run(_run(app, listener, stops))


async def _run(
    app: AbstractAsyncContextManager[Front],
    listener: socket.socket,
    stops: Iterable[signal.Signals],
) -> None:
    loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    for stop in stops:
        loop.add_signal_handler(stop, stopping.set)
    connections = Connections(raise_file_limit())
    async with app as front:
        gc.freeze()  # a full collection of everything imported would pause requests for tens of ms
        connect: Any = partial(Connection, front, connections)
        server = await loop.create_server(connect, sock=listener, backlog=BACKLOG)
        clock = asyncio.create_task(_keep_time(connections))
        await stopping.wait()
        server.close()
        await asyncio.sleep(_LAST_CALL_S)
        await connections.stop()
        clock.cancel()


async def _keep_time(connections: Connections) -> None:
    while True:
        connections.tick()
        await asyncio.sleep(1)
