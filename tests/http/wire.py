"""HTTP as bytes: writing requests, reading answers, and a connection with no socket under it."""

import asyncio
import json
import socket
import sys
from contextlib import asynccontextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import h11
import httpx

import lastlook_service.http
from lastlook_service.app import running_app
from lastlook_service.counters import Counters
from lastlook_service.http.auth import Access
from lastlook_service.http.connection import Connection
from lastlook_service.http.connections import Connections
from lastlook_service.tables.registry import Registry
from tests.http.common import QUOTE, TOKEN, TRADE

AUTHORIZATION = f"Authorization: Bearer {TOKEN}"
JSON_TYPE = "Content-Type: application/json"
UPGRADE = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
BOOK_TRADE = {"client": "acme", "side": "bid", "size": 1, "price": 1.08335, "mid": 1.08345}


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes


def head(line, *headers):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "", ""]).encode()


def post(path, body, *more, headers=(AUTHORIZATION, JSON_TYPE), chunks=0):
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    framing = f"Content-Length: {len(content)}"
    if chunks:
        framing, step = "Transfer-Encoding: chunked", len(content) // chunks + 1
        pieces = [content[at : at + step] for at in range(0, len(content), step)]
        content = b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*pieces, b""])
    return head(f"POST {path}", *headers, *more, framing) + content


def trade(request_id, *more, **how):
    return post("/v1/books/EURUSD/trades", BOOK_TRADE | {"request_id": request_id}, *more, **how)


# One of each way through the layer. None changes anything.
SAMPLES = [
    post("/v1/quote", QUOTE),
    post("/v1/quote", QUOTE | {"inventory": -7.25}, *UPGRADE),
    post("/v1/validate/?x=1", TRADE, "Expect: 100-continue"),
    post("/v1/validate", json.dumps(TRADE, indent=1).replace("\n", "\r\n\r\n").encode(), chunks=4),
    post("/v1/quote/batch", [QUOTE] * 2, *UPGRADE, chunks=1)[:-2] + b"Checked: yes\r\n\r\n",
    post("/v1/quote", QUOTE | {"score": 2}, "X-Empty:") + b"\r\n",
    post("/v1/quote", b""),
    post("/v1/quote", head("GET /healthz"), headers=[JSON_TYPE]),
    post("/v1/quote", QUOTE, headers=[AUTHORIZATION]),
    post("/v1/nothing", QUOTE),
    head("GET /healthz"),
    head("GET http://localhost/%72eadyz", *UPGRADE),
    head("GET /docs/"),
    head("GET /v1/quote", AUTHORIZATION),
]


def answers(received):
    """The final answers in a server's bytes, as an independent and strict parser reads them."""
    found = []
    while received:
        reader = h11.Connection(h11.CLIENT)
        reader.send(h11.Request(method="GET", target="/", headers=[("Host", "localhost")]))
        reader.receive_data(received[:4096])
        while isinstance(start := reader.next_event(), h11.InformationalResponse):
            pass
        if start is h11.NEED_DATA and not reader.trailing_data[0]:
            break
        headers = {name.decode(): value.decode() for name, value in start.headers}
        assert headers.pop("date").endswith(" GMT")
        begins = min(len(received), 4096) - len(reader.trailing_data[0])
        ends = begins + int(headers["content-length"])
        assert ends <= len(received)
        found.append(Answer(start.status_code, headers, bytes(received[begins:ends])))
        received = received[ends:]
    return found


def connect(server):
    url = httpx.URL(server.url)
    return socket.create_connection((url.host, url.port), timeout=60)


def read_to_end(connection):
    return b"".join(iter(lambda: connection.recv(1 << 20), b""))


def exchange(server, sent, half_close=False):
    """The answers to one write, up to the server's close."""
    with connect(server) as connection:
        connection.sendall(sent)
        if half_close:
            connection.shutdown(socket.SHUT_WR)
        return answers(read_to_end(connection))


class Wire:
    """A transport in memory, which keeps to asyncio's rules and holds the connection to them."""

    def __init__(self, front, connections=None, window=float("inf"), kind=Connection):
        self._written = []
        self.is_reading, self.is_shut, self.is_closed = True, False, False
        self._window, self._unsent = window, 0
        self.connections = Connections(100) if connections is None else connections
        self.connection = kind(front, self.connections)
        self.connection.connection_made(self)

    @property
    def received(self):
        return b"".join(self._written)

    async def send(self, *pieces):
        for piece in filter(None, pieces):
            await self._until(lambda: self.is_reading or self.is_closed)
            if not self.is_closed:
                self.connection.data_received(piece)

    async def half_close(self):
        """Returns all that the server sent."""
        await self._until(lambda: self.is_reading or self.is_closed)
        if not (self.is_closed or self.connection.eof_received()):
            self.close()
        await self._until(lambda: self.is_closed)
        return self.received

    async def _until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                if self._unsent > self._window:
                    self._unsent = 0
                    self.connection.resume_writing()
                await asyncio.sleep(0)

    def write(self, data):
        assert (self.is_shut, self.is_closed) == (False, False)
        self._written.append(data)
        was_open, self._unsent = self._unsent <= self._window, self._unsent + len(data)
        if was_open and self._unsent > self._window:
            self.connection.pause_writing()

    def write_eof(self):
        self.is_shut = True

    def close(self):
        if not self.is_closed:
            self.is_closed = True
            asyncio.get_running_loop().call_soon(self.connection.connection_lost, None)

    abort = close

    def is_closing(self):
        return self.is_closed

    def pause_reading(self):
        self.is_reading = False

    def resume_reading(self):
        self.is_reading = True

    def get_write_buffer_size(self):
        return self._unsent if self._unsent > self._window else 0


def interpreted():
    """The layer's compiled modules as they run where there was no C compiler."""
    loaded = []
    with patch.dict(sys.modules):
        for name in ("framing", "plain_head", "connection"):
            source = Path(lastlook_service.http.__file__).with_name(f"{name}.py")
            spec = spec_from_file_location(f"lastlook_service.http.{name}", source)
            sys.modules[spec.name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)
            loaded.append(module)
    return loaded


@asynccontextmanager
async def front_of(folder, store=None):
    """The service in this process. An exception in one of the loop's callbacks fails the block."""
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
    async with running_app(Registry(folder), Counters(), Access(TOKEN), store) as front:
        yield front
    assert not faults


async def converse(front, *pieces, **how):
    """Send the pieces, half-close, and return all that comes back."""
    wire = Wire(front, **how)
    await wire.send(*pieces)
    return await wire.half_close()


def split(sent, random):
    cuts = sorted(random.choices(range(len(sent) + 1), k=random.choice([0, 1, 3, 20, 300])))
    return [sent[start:end] for start, end in zip([0, *cuts], [*cuts, len(sent)], strict=True)]
