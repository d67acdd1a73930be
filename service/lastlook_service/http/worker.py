"""One worker process: its event loop, from the first connection to the last answer."""

import asyncio
import gc
import signal
import socket
import sys
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial

import uvloop

from lastlook_service.http.acceptor import Acceptor, Seat
from lastlook_service.http.connection import Connection
from lastlook_service.http.connections import Connections, raise_file_limit
from lastlook_service.http.front import Front

SWITCH_INTERVAL_S = 0.0002  # how long the thread that loads a table may hold the GIL


def run_worker(
    app: AbstractAsyncContextManager[Front],
    listener: socket.socket,
    stops: Iterable[signal.Signals],
    seat: Seat | None = None,
) -> None:
    """Answer on `listener` until one of the signals, and then finish the requests in flight."""
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    uvloop.run(_run(app, listener, stops, seat or Seat([0], 0)))


async def _run(
    app: AbstractAsyncContextManager[Front],
    listener: socket.socket,
    stops: Iterable[signal.Signals],
    seat: Seat,
) -> None:
    stopping = asyncio.Event()
    for stop in stops:
        asyncio.get_running_loop().add_signal_handler(stop, stopping.set)
    connections = Connections(raise_file_limit())
    async with app as front:
        gc.freeze()  # a full collection of everything imported would pause requests for tens of ms
        acceptor = Acceptor(listener, partial(Connection, front, connections), connections, seat)
        await acceptor.start()
        clock = asyncio.create_task(_keep_time(connections))
        await stopping.wait()
        await acceptor.stop()
        await connections.stop()
        clock.cancel()


async def _keep_time(connections: Connections) -> None:
    while True:
        connections.tick()
        await asyncio.sleep(1)
