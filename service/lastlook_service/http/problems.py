"""Refusals, as RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from lastlook.errors import RequestError

PROBLEM_JSON = "application/problem+json"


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

    def at(self, index: int) -> "ProblemError":
        """The same refusal, of one request in a batch."""
        self.problem.index = index
        self.problem.detail = f"[{index}] {self.problem.detail}"
        return self

    def response(self) -> Response:
        body = msgspec.json.encode(self.problem)
        return Response(body, self.problem.status, self.headers, PROBLEM_JSON)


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

    @app.exception_handler(HTTPException)
    async def unrouted(_: Request, error: HTTPException) -> Response:
        detail = f"{error.detail}. The routes and their methods are listed at /docs"
        return ProblemError(error.status_code, detail, headers=error.headers).response()
