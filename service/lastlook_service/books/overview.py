"""The desk's position at a glance: every book, and each portfolio's exposure. Refresh first."""

from lastlook.config.model import model_key
from lastlook_service.books.answers import BookSummary, PortfolioRisk
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.keeper import Keeper
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.registry import Registry


def list_books(registry: Registry, keeper: Keeper) -> list[BookSummary]:
    """The book of every model that is served, and every other book that has entries."""
    policies = {model_key(model.policy.name): model.policy for model in registry.models}
    keeper.replica.check(keeper.replica.damage)
    summaries, state = [], keeper.replica.state
    for book in sorted({*policies, *state.heads} - {CONTROLS_BOOK}):
        head = state.head(book)
        time = head.time if head.sequence else None
        summary = BookSummary(book, None, head.inventory, head.sequence, time, None, None)
        if policy := policies.get(book):
            summary.model = policy.name
            if risk := policy.shared_risk:
                summary.portfolio = risk.portfolio
            else:
                summary.inventory_limit = policy.table.config.inventory_limit
        summaries.append(summary)
    return summaries


def portfolio_risk(registry: Registry, keeper: Keeper, name: str) -> PortfolioRisk:
    """Raises a 404 that lists the portfolios."""
    if (portfolio := registry.portfolios.get(model_key(name))) is None:
        names = ", ".join(each.name for each in registry.portfolios.values())
        known = f"The portfolios are: {names}" if names else "This server has no portfolio"
        raise ProblemError(404, f"{name[:100]!r} is not served here. {known}", field="name")
    view = keeper.view(next(iter(portfolio.policies.values())))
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
