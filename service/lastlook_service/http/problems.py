"""Error answers, as RFC 9457 problem documents."""

import logging
from asyncio import CancelledError
from collections.abc import Mapping, Sequence
from http import HTTPStatus

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from lastlook.config.model import model_key
from lastlook.errors import RequestError, UnavailableError

PROBLEM_JSON = "application/problem+json"

Headers = Sequence[tuple[bytes, bytes]]

# Python's own phrases for these differ between its versions, and our answers must not.
_PHRASES = {
    413: "Request Entity Too Large",
    414: "Request-URI Too Long",
    416: "Requested Range Not Satisfiable",
    422: "Unprocessable Entity",
}

log = logging.getLogger(__name__)


def phrase(status: int) -> str:
    return _PHRASES.get(status) or HTTPStatus(status).phrase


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
        self.problem = Problem("about:blank", phrase(status), status, detail, field, models=models)
        self.headers = headers

    @staticmethod
    def of(error: "ProblemError | RequestError | UnavailableError") -> "ProblemError":
        if isinstance(error, UnavailableError):
            return ProblemError(503, str(error), headers={"Retry-After": "1"})
        if isinstance(error, RequestError):
            return ProblemError(getattr(error, "status", 422), error.problem, field=error.field)
        return error

    @staticmethod
    def of_any(error: BaseException, route: str) -> "ProblemError":
        """The answer for any exception. An unexpected one is logged, and becomes a 500."""
        if isinstance(error, ProblemError | RequestError | UnavailableError):
            return ProblemError.of(error)
        if isinstance(error, CancelledError):
            detail = "The server stopped before this request was done. Send it again"
            return ProblemError(503, detail)
        log.error("request failed", exc_info=error, extra={"route": route})
        return _fault()

    def at(self, index: int) -> "ProblemError":
        """The same refusal, of one item in an array."""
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


def _no_such_path(path: str) -> ProblemError:
    detail = f"The path {path[:200]!r} does not exist. The routes are listed at /docs"
    return ProblemError(404, detail)


def add_problem_handlers(app: FastAPI, paths_lacking_store: tuple[str, ...] = ()) -> None:
    """Make FastAPI's own routes, and its own refusals, answer with problem documents.

    A model may be spelt eur/usd, so a book's route also matches /v1/books/EURUSD/misspelt. The
    handlers tell the two apart.
    """

    @app.exception_handler(ProblemError)
    @app.exception_handler(RequestError)
    @app.exception_handler(UnavailableError)
    async def refused(request: Request, error: ProblemError | RequestError) -> Response:
        refusal = ProblemError.of(error)
        parts = request.path_params.get("model", "").split("/")
        prefixes = {model_key("".join(parts[:end])) for end in (1, 2) if end < len(parts)}
        if prefixes & {*map(model_key, refusal.problem.models or ())}:
            refusal = _no_such_path(request.scope["path"])
        return refusal.response()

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
        if any(f"{path}/".startswith(f"{start}/") for start in paths_lacking_store):
            detail = "This server keeps no books. Start it with --store, such as --store books.db"
            return ProblemError(404, detail).response()
        if error.status_code == 404 or "/" in request.path_params.get("model", ""):
            return _no_such_path(path).response()
        detail = f"{error.detail}. The routes and their methods are listed at /docs"
        return ProblemError(error.status_code, detail, headers=error.headers).response()
