"""The desk's position at a glance: every book, and each portfolio's exposure."""

from lastlook.config.model import model_key
from lastlook_service.books.keeper import Keeper
from lastlook_service.books.schemas import BookSummary, PortfolioRisk
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.registry import Registry


async def list_books(registry: Registry, keeper: Keeper) -> list[BookSummary]:
    """The book of every model that is served, and every other book that has entries."""
    policies = {model_key(model.policy.name): model.policy for model in registry.models}
    summaries = []
    for book, head in sorted((await keeper.read(keeper.store.heads(policies))).items()):
        time = head.time if head.sequence else None
        summary = BookSummary(book, None, head.inventory, head.sequence, time, None, None)
        if policy := policies.get(book):
            summary.model = policy.name
            if risk := policy.shared_risk:
                summary.portfolio = risk.portfolio
            else:
                summary.inventory_limit = policy.table.config.inventory_limit
        if policy or head.sequence:
            summaries.append(summary)
    return summaries


async def portfolio_risk(registry: Registry, keeper: Keeper, name: str) -> PortfolioRisk:
    """Raises a 404 that lists the portfolios."""
    if (portfolio := registry.portfolios.get(model_key(name))) is None:
        names = ", ".join(each.name for each in registry.portfolios.values())
        known = f"The portfolios are: {names}" if names else "This server has no portfolio"
        raise ProblemError(404, f"{name[:100]!r} is not served here. {known}", field="name")
    view = await keeper.view(next(iter(portfolio.policies.values())))
    assert view.holdings is not None
    config, exposure = portfolio.table.config, view.holdings.exposure
    limits = {currency: config.currencies[currency].limit for currency in exposure}
    return PortfolioRisk(
        portfolio=portfolio.name,
        version=portfolio.version,
        home=config.home,
        pairs=[pair.name for pair in config.pairs],
        exposure=exposure,
        limits=limits,
        limit_use={currency: abs(held) / limits[currency] for currency, held in exposure.items()},
        daily_sd=portfolio.daily_sd(exposure),
    )
