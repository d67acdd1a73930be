"""The ASGI app that meets every request: it guards, counts, and answers the hot routes itself.

FastAPI's routing and dependencies cost many times what a quote does, so only the other routes
pass on to it.
"""

import logging
from asyncio import CancelledError, timeout
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from hmac import compare_digest
from inspect import iscoroutinefunction
from time import perf_counter
from typing import Any

import msgspec
from starlette.responses import Response
from starlette.routing import compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from lastlook.errors import RequestError
from lastlook_service.counters import Counters
from lastlook_service.http.auth import GUARDED_PREFIXES, check_authorization
from lastlook_service.http.parsing import parse_leniently
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.protocol import ANSWER
from lastlook_service.http.timings import observe, timings

MAX_BODY_BYTES = 1_000_000
_DRAIN_S = 1.0
_JSON = b"application/json"
_JSON_HEADER = (b"content-type", _JSON)
_encode = msgspec.json.Encoder().encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HotRoute:
    """A POST of JSON under /v1, which is both served and documented from this one description.

    The handler, plain or async, takes the parsed request and then the path's parameters. Its name
    and docstring go into OpenAPI. It may raise `ProblemError` or `RequestError`.
    """

    path: str  # in Starlette's form, such as /v1/books/{model:path}/trades
    handler: Callable[..., Any]
    request_type: Any
    response_type: Any
    example: Any
    statuses: tuple[int, ...] = (404,)  # besides those that any body can earn


class _Endpoint:
    """A hot route, with all that can be worked out before its first request."""

    def __init__(self, route: HotRoute, counters: Counters) -> None:
        self.pattern, self.label, self.parameters = compile_path(route.path)
        self.request_type = route.request_type
        self.decode = msgspec.json.Decoder(route.request_type).decode
        self.handler = route.handler
        self.is_async = iscoroutinefunction(route.handler)
        self.timings = timings(counters, self.label, 200)
        for status in (500, 503):  # a series that starts above zero hides its first rise
            timings(counters, self.label, status)


def front(
    routes: Iterable[HotRoute], cold: ASGIApp, counters: Counters, token: str | None
) -> Callable[[Scope, Receive, Send], Awaitable[None]]:
    endpoints = [_Endpoint(route, counters) for route in routes]
    by_path = {endpoint.label: endpoint for endpoint in endpoints if not endpoint.parameters}
    by_pattern = [endpoint for endpoint in endpoints if endpoint.parameters]
    secret = token.encode() if token else b""
    bearer = b"Bearer " + secret

    # One long function, since each call or await costs a few per cent of a request's own work.
    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        started = perf_counter()
        path = scope.get("path", "")
        parameters: tuple[str, ...] = ()
        if (endpoint := by_path.get(path)) is None:
            for endpoint in by_pattern:
                if match := endpoint.pattern.match(path):
                    parameters = match.groups()
                    break
            else:
                return await pass_on(scope, receive, send, started)
        headers = dict(scope["headers"])
        try:
            # The usual request passes these few tests; any other is looked at in full.
            if (
                (secret and not compare_digest(headers.get(b"authorization", b""), bearer))
                or scope["method"] != "POST"
                or headers.get(b"content-type") != _JSON
                or len(headers.get(b"content-length", b"")) > 6
            ):
                _admit(path, headers, secret)
                _require_json_post(scope["method"], headers)
            message = await receive()
            body = message.get("body", b"")
            if not body or message.get("more_body"):
                body = await _read_whole(message, receive, headers)
            try:
                request = endpoint.decode(body)
            except (ValueError, RecursionError):
                request = parse_leniently(body, endpoint.request_type)
            answer = endpoint.handler(request, *parameters)
            content = _encode(await answer if endpoint.is_async else answer)
        except (Exception, CancelledError) as error:
            return await refuse(error, endpoint.label, scope, receive, send, started)
        seconds = perf_counter() - started
        if not scope["state"][ANSWER](content):
            head = [_JSON_HEADER, (b"content-length", b"%d" % len(content))]
            await send({"type": "http.response.start", "status": 200, "headers": head})
            await send({"type": "http.response.body", "body": content})
        return observe(endpoint.timings, seconds)  # last, while the answer is on its way

    async def pass_on(scope: Scope, receive: Receive, send: Send, started: float) -> None:
        if scope["type"] != "http":
            return await cold(scope, receive, send)
        try:
            _admit(scope["path"], dict(scope["headers"]), secret)
        except ProblemError as error:
            return await refuse(error, "other", scope, receive, send, started)
        if scope["method"] == "HEAD":  # FastAPI knows no HEAD; uvicorn drops the body
            scope = {**scope, "method": "GET"}

        async def count_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                label = getattr(scope.get("route"), "path_format", "other")
                observe(timings(counters, label, message["status"]), perf_counter() - started)
            await send(message)

        return await cold(scope, receive, count_and_send)

    async def refuse(
        error: BaseException, label: str, scope: Scope, receive: Receive, send: Send, started: float
    ) -> None:
        response = _as_problem(error, label).response()
        headers = dict(scope["headers"])
        if b"expect" in headers or b"upgrade" in headers:
            # A body that is withheld or left unread would be confused with the next request.
            response.headers["connection"] = "close"
        observe(timings(counters, label, response.status_code), perf_counter() - started)
        if response.status_code == 413 and headers.get(b"connection", b"").lower() == b"close":
            return await _answer_and_drain(response, receive, send)
        return await response(scope, receive, send)

    return app


def _admit(path: str, headers: dict[bytes, bytes], token: bytes) -> None:
    if token and path.startswith(GUARDED_PREFIXES):
        check_authorization(headers.get(b"authorization", b""), token)
    _require_within_limit(float(headers.get(b"content-length", 0)))


def _require_within_limit(body_bytes: float) -> None:
    if body_bytes > MAX_BODY_BYTES:
        raise ProblemError(413, "is over the limit of 1 MB. Send less at a time", field="body")


def _require_json_post(method: str, headers: dict[bytes, bytes]) -> None:
    if method != "POST":
        raise ProblemError(405, "This route takes a POST of JSON", headers={"Allow": "POST"})
    # Required, not assumed: a foreign web page can post any other type to a loopback server.
    if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() != _JSON:
        detail = "must be JSON. Send the header `Content-Type: application/json`"
        raise ProblemError(415, detail, field="Content-Type")


async def _read_whole(message: Message, receive: Receive, headers: dict[bytes, bytes]) -> bytes:
    body = bytearray(message.get("body", b""))
    while message.get("more_body"):
        message = await receive()
        body += message.get("body", b"")
        _require_within_limit(len(body))
    if message["type"] == "http.disconnect":
        raise RequestError("body", "ended early")
    if not body and b"upgrade" in headers:  # httptools drops its body. Java's client sends these
        raise RequestError("Upgrade", "is not supported. Set the client to plain HTTP/1.1")
    if not body:
        raise RequestError("body", "is empty. Send JSON, as shown at /docs")
    return bytes(body)


async def _answer_and_drain(response: Response, receive: Receive, send: Send) -> None:
    """Closing on an unread body resets the connection, and the client may never see the answer."""
    await send({"type": "http.response.start", "status": 413, "headers": response.raw_headers})
    await send({"type": "http.response.body", "body": response.body, "more_body": True})
    with suppress(TimeoutError):
        async with timeout(_DRAIN_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})


def _as_problem(error: BaseException, route: str) -> ProblemError:
    if isinstance(error, ProblemError | RequestError):
        return ProblemError.of(error)
    if isinstance(error, CancelledError):
        return ProblemError(503, "The server stopped before this request was done. Send it again")
    log.error("request failed", exc_info=error, extra={"route": route})
    return ProblemError(500, "This is a fault in the server. Its log has the details")
