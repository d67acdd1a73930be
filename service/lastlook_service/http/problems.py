"""Refusals, as RFC 9457 problem documents."""

import logging
from asyncio import CancelledError
from collections.abc import Mapping, Sequence
from http import HTTPStatus

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from lastlook.errors import RequestError

PROBLEM_JSON = "application/problem+json"

Headers = Sequence[tuple[bytes, bytes]]

log = logging.getLogger(__name__)


class Problem(msgspec.Struct, omit_defaults=True):
    """Why a request was refused. `field` is the key at fault, and `index` its place in a batch."""

    type: str
    title: str
    status: int
    detail: str
    field: str | None = None
    index: int | None = None
    models: list[str] | None = None


class ProblemError(Exception):
    """Raised in any route, hot or cold, to answer with a problem document."""

    def __init__(
        self,
        status: int,
        detail: str,
        *,
        field: str | None = None,
        models: list[str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        detail = f"{field}: {detail}" if field else detail
        title = HTTPStatus(status).phrase
        self.problem = Problem("about:blank", title, status, detail, field, models=models)
        self.headers = headers

    @staticmethod
    def of(error: "ProblemError | RequestError") -> "ProblemError":
        if isinstance(error, RequestError):
            return ProblemError(422, error.problem, field=error.field)
        return error

    @staticmethod
    def of_any(error: BaseException, route: str) -> "ProblemError":
        """What to answer for any exception. One that is no refusal is logged."""
        if isinstance(error, ProblemError | RequestError):
            return ProblemError.of(error)
        if isinstance(error, CancelledError):
            detail = "The server stopped before this request was done. Send it again"
            return ProblemError(503, detail)
        log.error("request failed", exc_info=error, extra={"route": route})
        return _fault()

    def at(self, index: int) -> "ProblemError":
        """The same refusal, of one request in a batch."""
        self.problem.index = index
        self.problem.detail = f"[{index}] {self.problem.detail}"
        return self

    def raw_headers(self) -> Headers:
        headers = {"Content-Type": PROBLEM_JSON, **(self.headers or {})}
        return [(name.lower().encode(), value.encode()) for name, value in headers.items()]

    def response(self) -> Response:
        body = msgspec.json.encode(self.problem)
        return Response(body, self.problem.status, self.headers, PROBLEM_JSON)


def _fault() -> ProblemError:
    return ProblemError(500, "This is a fault in the server. Its log has the details")


def add_problem_handlers(app: FastAPI) -> None:
    """Make FastAPI's own routes, and its own refusals, answer with problem documents."""

    @app.exception_handler(ProblemError)
    @app.exception_handler(RequestError)
    async def refused(_: Request, error: ProblemError | RequestError) -> Response:
        return ProblemError.of(error).response()

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        problem = first["msg"].removeprefix("Input ")
        return ProblemError(422, problem, field=str(first["loc"][-1])).response()

    @app.exception_handler(Exception)
    async def failed(*_: object) -> Response:
        return _fault().response()  # Starlette then raises the error again, to be logged

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        path = request.scope["path"]
        if path[-1] == "/" and any(getattr(r, "path", None) == path[:-1] for r in app.routes):
            # Relative, since only the client knows a proxy's scheme, name and prefix.
            return RedirectResponse(f"../{path.split('/')[-2]}")
        detail = f"{error.detail}. The routes and their methods are listed at /docs"
        return ProblemError(error.status_code, detail, headers=error.headers).response()
