"""The routes that say how the server is: its health and its metrics."""

import asyncio
from typing import NamedTuple

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse
from prometheus_client.core import Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from lastlook_service.books.keeper import Keeper
from lastlook_service.http.auth import Access
from lastlook_service.http.openapi import problem_responses
from lastlook_service.http.problems import ProblemError
from lastlook_service.metrics import Metrics, gauge
from lastlook_service.risk_metrics import risk_metrics
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import Status

# /readyz needs no token, so this leaves the names to the log.
_BAD_TOKEN_FILE = "The token file has a fault, so no new token works. The log says why."


class _Scrape(NamedTuple):
    """Metrics that are already gathered, since prometheus-client cannot await a store."""

    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


def add_status_routes(
    app: FastAPI, registry: Registry, metrics: Metrics, keeper: Keeper | None, access: Access
) -> None:
    @app.get("/healthz", response_model_exclude_none=True)
    async def health() -> Status:
        """Answers as long as the process does."""
        return Status(status="ok")

    @app.get("/readyz", responses=problem_responses(503), response_model_exclude_none=True)
    async def readiness() -> Status:
        """Whether there is a model to serve. If `degraded`, `detail` says what needs attention."""
        if not registry.models:
            raise ProblemError(503, "No model is loaded. Put a table in the server's folder")
        # Degraded is still a 200. Otherwise one fault in a shared store would take every server
        # out of the load balancer, and with them the reads and the route that lifts a halt.
        trouble = await keeper.trouble() if keeper else None
        trouble = trouble or (_BAD_TOKEN_FILE if access.error else None)
        return Status(status="degraded" if trouble else "ready", detail=trouble)

    @app.get("/metrics", name="metrics", response_class=PlainTextResponse)
    async def scrape() -> Response:
        """Prometheus metrics: this server's counts over all its workers, and the books' risk."""
        found = [gauge("token_file_errors", "1 if it is refused.", value=bool(access.error))]
        if keeper:
            is_healthy = not await keeper.trouble()
            found.append(gauge("store_healthy", "0 if /readyz finds a fault.", value=is_healthy))
        risk = await risk_metrics(registry, keeper) if keeper else []
        # Writing the text takes milliseconds, for which no quote should wait.
        text = await asyncio.to_thread(
            generate_latest, _Scrape([*metrics.collect(), *found, *risk])
        )
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
