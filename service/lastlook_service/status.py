"""The routes that say how the server is: its health and its metrics."""

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from lastlook_service.books.keeper import Keeper
from lastlook_service.http.openapi import problem_responses
from lastlook_service.http.problems import ProblemError
from lastlook_service.metrics import Metrics
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import Status

_LOST_ENTRIES = (
    "The store lost entries, and the log names the book. Reconcile it, then restart this server."
)


def add_status_routes(
    app: FastAPI, registry: Registry, metrics: Metrics, keeper: Keeper | None
) -> None:
    @app.get("/healthz", response_model_exclude_none=True)
    async def health() -> Status:
        """Answers as long as the process does."""
        return Status(status="ok")

    @app.get("/readyz", responses=problem_responses(503), response_model_exclude_none=True)
    async def readiness() -> Status:
        """Whether there is a model to serve. `degraded`: the store is down, or has lost entries."""
        if not registry.models:
            raise ProblemError(503, "No model is loaded. Put a table in the server's folder")
        # Still a 200: a store that they share must not take every server's stateless routes down.
        trouble = await keeper.trouble() if keeper else None
        if keeper and metrics.store_losses():
            return Status(status="degraded", detail=_LOST_ENTRIES)
        return Status(status="degraded" if trouble else "ready", detail=trouble)

    @app.get("/metrics", name="metrics", response_class=PlainTextResponse)
    async def scrape() -> Response:
        """Prometheus metrics, summed over the workers."""
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)
