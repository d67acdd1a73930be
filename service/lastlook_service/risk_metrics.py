"""The desk's risk as Prometheus gauges: positions, use of limits, and controls.

They are read from the store at each scrape, so every worker and server that shares it agrees.
No label names a client, since callers choose those names and there is no end to them.
"""

from contextlib import suppress

from prometheus_client.core import Metric

from lastlook_service.books.bodies import ConflictError
from lastlook_service.books.keeper import Keeper, book_of
from lastlook_service.books.overview import list_books, portfolio_risk
from lastlook_service.books.stores.store import StoreError
from lastlook_service.metrics import gauge
from lastlook_service.tables.registry import Registry


async def risk_metrics(registry: Registry, keeper: Keeper) -> list[Metric]:
    """Leaves out what cannot be read, since an old or a zero position would mislead."""
    metrics = []
    with suppress(StoreError):
        await keeper.refresh()
        for read in (_books, _controls, _portfolios):
            with suppress(StoreError, ConflictError):
                metrics += read(registry, keeper)
    return metrics


def _books(registry: Registry, keeper: Keeper) -> list[Metric]:
    inventory = gauge("inventory_millions", "The book's position, positive when long.", "model")
    use = gauge("inventory_limit_use", "The position's size as a share of its limit.", "model")
    for book in list_books(registry, keeper):
        labels = [book.model or book.book]
        inventory.add_metric(labels, book.inventory)
        if book.inventory_limit:
            use.add_metric(labels, abs(book.inventory) / book.inventory_limit)
    return [inventory, use]


def _controls(registry: Registry, keeper: Keeper) -> list[Metric]:
    controls, _ = keeper.replica.state.controls.listed(keeper.clock())
    in_force = gauge("controls_in_force", "Controls in force.", "effect")
    halts = sum(bool(control.halted) for control in controls)
    in_force.add_metric(["halt"], halts)
    in_force.add_metric(["widen"], len(controls) - halts)

    halted = gauge("halted", "1 while a control halts all the model's clients.", "model")
    widening = gauge("widen_bp", "What controls add for all the model's clients.", "model")
    for_all_clients = [each for each in controls if each.tier is None and each.client is None]
    for name in (model.policy.name for model in registry.models):
        applying = [each for each in for_all_clients if each.model in (None, book_of(name))]
        halted.add_metric([name], any(each.halted for each in applying))
        widening.add_metric([name], max((each.widen_bp or 0 for each in applying), default=0))
    is_lost = any(each.lost for each in controls)
    by_loss = gauge("halted_by_loss", "1 while lost entries halt everything.", value=is_lost)
    return [in_force, halted, widening, by_loss]


def _portfolios(registry: Registry, keeper: Keeper) -> list[Metric]:
    labels = ("portfolio", "currency")
    exposure = gauge("exposure_millions", "Millions of the currency held.", *labels)
    use = gauge("exposure_limit_use", "The exposure's size as a share of its limit.", *labels)
    sd = gauge("daily_sd_millions", "The position's daily standard deviation.", *labels)
    for name in registry.portfolios:
        risk = portfolio_risk(registry, keeper, name)
        for currency, millions in risk.exposure.items():
            exposure.add_metric([risk.portfolio, currency], millions)
            use.add_metric([risk.portfolio, currency], risk.limit_use[currency])
        sd.add_metric([risk.portfolio, risk.home], risk.daily_sd)
    return [exposure, use, sd]
