"""The service, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from fastapi import FastAPI

from lastlook import __version__
from lastlook.policy import Policy
from lastlook_service.books.keeper import Keeper
from lastlook_service.books.offsets import OffsetsRoute
from lastlook_service.books.reads import ANSWERS, add_book_reads
from lastlook_service.books.routes import book_routes, halts_of
from lastlook_service.books.stores.store import Store
from lastlook_service.counters import Counters
from lastlook_service.explorer.pages import add_pages
from lastlook_service.http.auth import Access
from lastlook_service.http.front import Front
from lastlook_service.http.openapi import document_hot_routes
from lastlook_service.http.problems import add_problem_handlers
from lastlook_service.metrics import Metrics
from lastlook_service.status import add_status_routes
from lastlook_service.tables.listing import add_model_listing
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.routes import pricing_routes

_STORE_PATHS = ("/v1/books", "/v1/controls", "/v1/trials", "/v1/portfolios")


@asynccontextmanager
async def running_app(
    registry: Registry, counters: Counters, access: Access, store: Store | None = None
) -> AsyncIterator[Front]:
    """With a `store`, the app keeps books in it, and closes it when it stops."""
    metrics = Metrics(registry, counters)

    def served() -> list[Policy]:
        return [table.policy for table in registry.tables]

    listeners = metrics.count_trade, metrics.count_store_loss
    keeper = Keeper(store, *listeners, served, registry.variants) if store else None
    app = FastAPI(
        title="lastlook",
        version=__version__,
        description=(
            "Optimal quotes and last-look decisions for spot FX dealers. Sizes and inventories "
            "are in millions. Numbers may also be sent as strings."
        ),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,  # its redirects are absolute, and so wrong behind a proxy
        generate_unique_id_function=lambda route: route.name,
    )
    hot_routes = pricing_routes(
        registry, metrics.count_decision, halts_of(keeper) if keeper else None
    )
    add_problem_handlers(app, () if keeper else _STORE_PATHS)
    add_model_listing(app, registry)
    add_status_routes(app, registry, metrics, keeper, access)
    if keeper:
        hot_routes += [*book_routes(registry, keeper), OffsetsRoute(registry, keeper).route]
        add_book_reads(app, registry, keeper)
    add_pages(app, needs_token=access.needs_token, has_store=keeper is not None)
    document_hot_routes(app, hot_routes, ANSWERS if keeper else ())
    watchers = [asyncio.create_task(each.watch()) for each in (registry, access)]
    async with keeper or nullcontext():
        yield Front(hot_routes, app, counters, access)
    for watcher in watchers:
        watcher.cancel()
