"""Invented trades, so that the demo's desk view has something to show."""

import random
from contextlib import suppress
from pathlib import Path

from lastlook.policy import Policy
from lastlook.results import Side
from lastlook_service.books.bodies import ControlRequest, TradeRequest
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.keeper import Keeper, book_of
from lastlook_service.books.stores.location import open_store
from lastlook_service.books.stores.store import StoreError, StoreOptions
from lastlook_service.tables.example_mid import example_mid
from lastlook_service.tables.registry import Registry

_LEFT_EMPTY = "EURUSD"  # the manual's examples start from an empty book
_CLIENTS = ("alder-corp", "birch-bank", "cedar-fund")
_WIDENING = ControlRequest(
    "demo", model="USDCAD", client="cedar-fund", widen_bp=0.3, note="Example."
)
_REQUESTS = 120
_MOVE_SD_BP = 0.7  # of the mid, between a quote and the request


async def fill_books(folder: Path, store: str) -> None:
    """Trade on the tables in `folder`, and widen the quotes of one client."""
    policies = [model.policy for model in Registry(folder).models]
    traded = [policy for policy in policies if policy.name != _LEFT_EMPTY]
    rng = random.Random(1)
    unsynced = open_store(store, StoreOptions(fsync=False))  # the demo's store is thrown away
    async with Keeper(unsynced, lambda *_: None, lambda: None, lambda: policies, {}) as keeper:
        with suppress(StoreError):  # on a disk that stalls, the demo starts with fewer trades
            for number in range(_REQUESTS):
                await _trade(keeper, rng.choice(traded), f"demo-{number}", rng)
            await keeper.submit(CONTROLS_BOOK, _WIDENING)


async def _trade(keeper: Keeper, policy: Policy, request_id: str, rng: random.Random) -> None:
    """A random client hits a random price of the ladder, while the mid moves a little."""
    tiers = list(policy.table.by_tier)
    index = rng.randrange(len(_CLIENTS))
    client, tier = _CLIENTS[index], tiers[index % len(tiers)]
    mid = example_mid(policy)
    assert mid is not None  # the examples are all known pairs
    held, market = keeper.view(policy).held, policy.table.config.usual_market
    level = rng.choice(policy.quote(mid, held, 0.0, tier=tier, **market).levels[:4])
    side: Side = rng.choice(("bid", "ask"))
    if quoted := getattr(level, side):
        mid *= 1 + rng.gauss(0, _MOVE_SD_BP) * 1e-4
        order = TradeRequest(
            client=client,
            request_id=request_id,
            tier=tier,
            side=side,
            size=level.size,
            price=quoted.price,
            mid=mid,
            quote_age_ms=0.0,
            **market,
        )
        await keeper.submit(book_of(policy.name), order, policy)
