"""What a request's head earns: a refusal, a hot route, or the way to FastAPI.

FastAPI's routing and dependencies cost many times what a quote does, so only the other routes
pass on to it. Both kinds are guarded and counted here.
"""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from inspect import iscoroutinefunction
from typing import Any

import msgspec
from starlette.applications import Starlette
from starlette.routing import compile_path

from lastlook_service.counters import Counters
from lastlook_service.http.auth import GUARDED_PREFIXES, Access
from lastlook_service.http.framing import MAX_BODY_BYTES, Head, too_large
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.timings import Timings
from lastlook_service.http.tokens import Scope

OTHER = "other"  # the label of a request that has no route
_MAX_KNOWN_HEAD_BYTES = 2048
_MAX_KNOWN_HEADS = 1024


@dataclass(frozen=True)
class HotRoute:
    """A POST of JSON under /v1, which is both served and documented from this one description.

    The handler, plain or async, takes the parsed request and then the path's parameters. Unless
    the scope is "read", it then takes `actor`: the name of the caller's token, or None. Its name
    and docstring go into OpenAPI. It may raise `ProblemError` or `RequestError`.

    A plain handler may wait too, without the cost of a task: it returns a future, and `finish`
    makes the answer from that future, once it is done, and the same further arguments.
    """

    path: str  # in Starlette's form, such as /v1/books/{model:path}/trades
    handler: Callable[..., Any]
    request_type: Any
    response_type: Any
    example: Any
    statuses: tuple[int, ...] = (404,)  # besides those that any body can earn
    scope: Scope = "read"  # the least that the caller's token needs
    is_write: bool = False
    finish: Callable[..., Any] | None = None


class Endpoint:
    """A hot route, with all that can be worked out before its first request."""

    def __init__(self, route: HotRoute, counters: Counters) -> None:
        self.route = route
        self.pattern, self.label, _ = compile_path(route.path)
        self.decode = msgspec.json.Decoder(route.request_type).decode
        self.handler, self.finish = route.handler, route.finish
        if iscoroutinefunction(route.handler):
            self.handler = lambda *arguments: asyncio.create_task(route.handler(*arguments))
            self.finish = lambda task, *_: task.result()
        self.observe = Timings(counters, self.label, 200).observe
        for status in (500, 503):  # a series that starts above zero hides its first rise
            Timings(counters, self.label, status)


class Call(msgspec.Struct, gc=False):
    """A head, and what it earns. Without an endpoint or a refusal, it is FastAPI's."""

    head: Head
    endpoint: Endpoint | None = None
    parameters: tuple[str | None, ...] = ()
    refusal: ProblemError | None = None


class Front:
    """`known` holds the heads that were admitted to a hot route, byte for byte.

    A client sends the same few heads all day, and each earns the same every time. They are found
    by a keyed hash, so the time taken tells nothing of the token in them.
    """

    def __init__(
        self, routes: Iterable[HotRoute], cold: Starlette, counters: Counters, access: Access
    ) -> None:
        self.cold = cold
        self.counters = counters
        self.known: dict[bytes | None, Call] = {}
        self._access = access
        self._cold_paths = {getattr(route, "path", None) for route in cold.routes}
        self._endpoints = [Endpoint(route, counters) for route in routes]
        self._by_path = {each.label: each for each in self._endpoints if not each.pattern.groups}

    def admit(self, head: Head, text: bytes | None) -> Call:
        """`text` is the head as it was sent, if it came in one piece."""
        if is_guarded := head.path.startswith(GUARDED_PREFIXES):
            head.path = head.path.rstrip("/")  # a redirect would cost a POST its body
        call = self._route(head)
        route = call.endpoint.route if call.endpoint else None
        if route and head.method != "POST" and route.path in self._cold_paths:
            call, route = Call(head), None
        try:
            if is_guarded:
                scope = "trade" if route and route.is_write else route.scope if route else "read"
                actor = self._access.check(head.headers, scope)
                if route and route.scope != "read":
                    call.parameters += (actor,)
            if head.body_bytes > MAX_BODY_BYTES:
                raise too_large()
            if call.endpoint:
                _require_json_post(head)
        except ProblemError as error:
            call.refusal = error.with_traceback(None)
            return call
        if call.endpoint and not self._access._file and text and len(text) <= _MAX_KNOWN_HEAD_BYTES:
            if len(self.known) == _MAX_KNOWN_HEADS:
                self.known.clear()
            head.headers.clear()  # they have been judged, and take ten times the room of the text
            self.known[text] = call
        return call

    def _route(self, head: Head) -> Call:
        if endpoint := self._by_path.get(head.path):
            return Call(head, endpoint)
        for endpoint in self._endpoints:
            if match := endpoint.pattern.fullmatch(head.path):
                return Call(head, endpoint, match.groups())
        return Call(head)


def _require_json_post(head: Head) -> None:
    if head.method != "POST":
        raise ProblemError(405, "This route takes a POST of JSON", headers={"Allow": "POST"})
    # Required, not assumed: a foreign web page can post any other type to a loopback server.
    media_type = head.headers.get(b"content-type", b"").partition(b";")[0]
    if media_type.strip().lower() != b"application/json":
        detail = "must be JSON. Send the header `Content-Type: application/json`"
        raise ProblemError(415, detail, field="Content-Type")
