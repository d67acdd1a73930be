"""The short way of answering keeps to HTTP, and leaves nothing behind."""

import asyncio
import json
import re
import socket
from unittest.mock import Mock

import httpx
import pytest
import uvicorn
from starlette.responses import Response
from uvicorn.server import ServerState

from lastlook_service.http.protocol import ANSWER, QuickProtocol
from lastlook_service.server import UVICORN_OPTIONS
from tests.http.common import QUOTE, TOKEN

GET = b"GET / HTTP/1.1\r\n\r\n"


def post(inventory, extra=""):
    body = json.dumps(QUOTE | {"inventory": inventory})
    return (
        f"POST /v1/quote HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\n{extra}"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


def test_pipelined_requests_are_answered_in_order_and_the_last_closes(server):
    url = httpx.URL(server.url)
    requests = [*map(post, range(-9, 0)), b"GET /healthz HTTP/1.1\r\n\r\n", *map(post, range(9))]
    with socket.create_connection((url.host, url.port), timeout=60) as connection:
        connection.sendall(b"".join(requests) + post(9, "Connection: close\r\n"))
        received = b"".join(iter(lambda: connection.recv(65536), b"")).decode()
    answers = [part.split("\r\n\r\n") for part in received.split("HTTP/1.1 200 OK")[1:]]
    for head, body in answers:
        assert int(re.search(r"content-length: (\d+)", head)[1]) == len(body)
        assert re.search(r"date: .* GMT", head)
    assert json.loads(answers.pop(9)[1]) == {"status": "ok"}
    bids = [json.loads(body)["levels"][0]["bid"]["offset_bp"] for _, body in answers]
    assert (len(set(bids)), bids) == (19, sorted(bids))


async def quick(scope, receive, send):
    if not scope["state"][ANSWER](b"{}"):
        await plain(scope, receive, send)


async def plain(scope, receive, send):
    await Response("{}")(scope, receive, send)


def connect(app, **options):
    protocol = QuickProtocol(uvicorn.Config(app, **UVICORN_OPTIONS | options), ServerState(), {})
    protocol.connection_made(Mock(is_closing=lambda: False, get_extra_info=lambda *_: None))
    return protocol


@pytest.mark.parametrize("app", [quick, plain])
def test_nothing_is_written_once_a_pipelining_client_has_gone(app):
    async def run():
        protocol = connect(app)
        protocol.data_received(GET * 2)
        protocol.connection_lost(ConnectionResetError())
        await asyncio.gather(*protocol.tasks)
        return protocol.transport.write.call_count

    assert asyncio.run(run()) == 0


@pytest.mark.parametrize("app", [quick, plain])
@pytest.mark.parametrize("is_reset", [False, True])
def test_an_idle_connection_is_closed_but_no_timer_outlives_a_reset(app, is_reset):
    async def run():
        protocol = connect(app, timeout_keep_alive=0.05)
        protocol.data_received(GET)
        await asyncio.gather(*protocol.tasks)
        if is_reset:
            protocol.connection_lost(ConnectionResetError())
        for _ in range(4):
            await asyncio.sleep(0.05)
        return protocol.transport.close.called

    assert asyncio.run(run()) != is_reset
