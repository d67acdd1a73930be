"""Where a request goes once its head is read: to a refusal, a hot route, or FastAPI.

FastAPI's routing costs many times what a quote does. So the routes on the trading path, called hot,
bypass it. Tokens are checked here for both kinds.
"""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from inspect import iscoroutinefunction
from typing import Any

import msgspec
from msgspec.structs import astuple
from starlette.applications import Starlette
from starlette.routing import compile_path

from lastlook_service.counters import Counters
from lastlook_service.http.auth import Access, least_scope
from lastlook_service.http.framing import MAX_BODY_BYTES, Head, too_large
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.timings import Timings
from lastlook_service.http.tokens import Scope

OTHER = "other"  # the label of a request that has no route
_JSON = b"application/json"
_MAX_KEPT_PATHS = 4096
_MAX_KEPT_PATH_CHARACTERS = 256


@dataclass(frozen=True)
class HotRoute:
    """A POST of JSON under /v1, which is both served and documented from this one description.

    The handler, plain or async, takes the parsed request and then the path's parameters. Unless
    the scope is "read", it then takes `actor`: the name of the caller's token, or None. Its name
    and docstring go into OpenAPI. It may raise `ProblemError` or `RequestError`.

    A plain handler may wait too, without the cost of a task: it returns a future or a `Reply`,
    and `finish` makes the answer from that, once it is done, and the same further arguments.
    """

    path: str  # in Starlette's form, such as /v1/books/{model:path}/trades
    handler: Callable[..., Any]
    request_type: Any
    response_type: Any
    example: Any
    statuses: tuple[int, ...] = (404,)  # besides those that a bad body can cause
    scope: Scope = "read"  # the least that the caller's token needs
    finish: Callable[..., Any] | None = None
    decode: Callable[[bytes], Any] | None = None  # a quicker reader than msgspec's of the body


class Endpoint:
    """A hot route, with all that can be worked out before its first request."""

    def __init__(self, route: HotRoute, counters: Counters) -> None:
        self.route = route
        self.scope, self.writes = route.scope, route.scope != "read"
        self.pattern, self.label, _ = compile_path(route.path)
        self.decode = route.decode or msgspec.json.Decoder(route.request_type).decode
        self.handler, self.finish = route.handler, route.finish
        if iscoroutinefunction(route.handler):
            self.handler = lambda *arguments: asyncio.create_task(route.handler(*arguments))
            self.finish = lambda task, *_: task.result()
        self.observe = Timings(counters, self.label, 200).observe
        for status in (500, 503):  # Prometheus sees a rise only if the series was 0 before
            Timings(counters, self.label, status)


# An endpoint or None, the parameters in its path, and the scope that a GET of the path needs.
Routed = tuple[Any, tuple[str | None, ...], "Scope | None"]


class Call(msgspec.Struct, gc=False):
    """One request's head, and where it goes. With no endpoint or refusal, it goes to FastAPI."""

    head: Head
    endpoint: Endpoint | None
    arguments: tuple[str | None, ...]  # for the handler, after the request
    refusal: ProblemError | None


class Front:
    """Routes each request, and checks its token and its headers. `cold` is the FastAPI app."""

    def __init__(
        self, routes: Iterable[HotRoute], cold: Starlette, counters: Counters, access: Access
    ) -> None:
        self.cold = cold
        self.counters = counters
        self._check_access = access.check
        self._cold_paths = {getattr(route, "path", None) for route in cold.routes}
        self._endpoints = [Endpoint(route, counters) for route in routes]
        self._routed: dict[str, Routed] = {}  # by path, since matching the patterns is slow

    def admit(self, head: Head) -> Call:
        """A call that has waited is admitted again, since its token may have been deleted."""
        method, path, _, headers, _, body_bytes, _, _ = astuple(head)
        endpoint, arguments, scope = self._routed.get(path) or self._route(head)
        allowed = "POST"
        if method != "POST" and endpoint and endpoint.route.path in self._cold_paths:
            allowed = "GET, POST"
            if method in ("GET", "HEAD"):
                endpoint = None
        try:
            if endpoint is not None:
                actor = self._check_access(headers, endpoint.scope)
                if endpoint.writes:
                    arguments += (actor,)
            elif scope is not None:
                self._check_access(headers, scope)
            if body_bytes > MAX_BODY_BYTES:
                raise too_large()
            if endpoint is not None:
                _require_json_post(method, headers, allowed)
        except ProblemError as error:
            return Call(head, endpoint, arguments, error.with_traceback(None))
        return Call(head, endpoint, arguments, None)

    def _route(self, head: Head) -> Routed:
        if scope := least_scope(head.path):
            head.path = head.path.rstrip("/")  # a redirect would cost a POST its body
        for endpoint in self._endpoints:
            if match := endpoint.pattern.fullmatch(head.path):
                if len(self._routed) == _MAX_KEPT_PATHS:
                    self._routed.clear()
                routed = endpoint, match.groups(), scope
                if len(head.path) <= _MAX_KEPT_PATH_CHARACTERS:
                    self._routed[head.path] = routed
                return routed
        return None, (), scope


def _require_json_post(method: str, headers: dict[bytes, bytes], allowed: str) -> None:
    if method != "POST":
        raise ProblemError(405, "This route takes a POST of JSON", headers={"Allow": allowed})
    # Required, not assumed: a foreign web page can post any other type to a loopback server.
    given = headers.get(b"content-type", b"")
    if given != _JSON and given.partition(b";")[0].strip().lower() != _JSON:
        detail = "must be JSON. Send the header `Content-Type: application/json`"
        raise ProblemError(415, detail, field="Content-Type")
