"""Passing a request to FastAPI, over ASGI. Its routes are called cold, and the others hot."""

import asyncio
from collections.abc import Awaitable, Callable
from time import perf_counter

from starlette.types import Message

from lastlook_service.http.framing import Head
from lastlook_service.http.front import OTHER, Front
from lastlook_service.http.problems import Headers, ProblemError
from lastlook_service.http.timings import Timings


async def pass_to_fastapi(
    front: Front,
    head: Head,
    body: bytes,
    start: Callable[[int, Headers], bytes],
    write: Callable[[bytes], Awaitable[None]],
) -> bool:
    """Write FastAPI's answer. `start` makes its head. Returns whether all of it was written."""
    started = perf_counter()
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": "GET" if head.method == "HEAD" else head.method,  # FastAPI knows no HEAD
        "path": head.path,
        "query_string": head.query,
        "headers": list(head.headers.items()),
    }
    messages: asyncio.Queue[Message] = asyncio.Queue()
    messages.put_nowait({"type": "http.request", "body": body})
    unsent: bytes | None = None  # the answer's head waits for its body, to leave in one packet
    is_whole = False
    refusal: ProblemError | None = None

    def label() -> str:
        return getattr(scope.get("route"), "path_format", OTHER)

    async def send(message: Message) -> None:
        nonlocal unsent, is_whole
        if message["type"] == "http.response.start":
            Timings(front.counters, label(), message["status"]).observe(perf_counter() - started)
            unsent = start(message["status"], message["headers"])
        else:
            content = b"" if head.method == "HEAD" else message.get("body", b"")
            content, unsent = (unsent or b"") + content, b""
            await write(content)
            is_whole = not message.get("more_body")

    async def send_if_still_allowed(message: Message) -> None:
        nonlocal refusal
        if unsent is None and (refusal := front.admit(head).refusal):
            await refusal.response()(scope, messages.get, send)
        elif refusal is None:
            await send(message)

    try:
        await front.cold(scope, messages.get, send_if_still_allowed)
    except (Exception, asyncio.CancelledError) as error:
        problem = ProblemError.of_any(error, label())
        if unsent is None:
            await problem.response()(scope, messages.get, send)
    return is_whole
