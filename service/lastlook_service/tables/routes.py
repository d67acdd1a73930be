"""The stateless routes: the caller sends the inventory and the score with each request."""

from collections.abc import Callable

from msgspec import Raw

from lastlook.errors import RequestError
from lastlook.results import Decision, Hedge, Quote, Reason
from lastlook_service.http.front import HotRoute
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.quote_json import quote_json
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import HedgeRequest, QuoteBatch, QuoteRequest, ValidateRequest

_STATE = {"model": "EURUSD", "mid": 1.08345, "inventory": 3.4, "score": 0.07}
_TRADE = {**_STATE, "side": "bid", "size": 1, "price": 1.08341}
_POSITION = {"model": "USDCAD", "inventory": 25}

# Hears each decision's model, reason and tier.
CountDecision = Callable[[str, Reason | None, str | None], None]


def pricing_routes(registry: Registry, count_decision: CountDecision) -> list[HotRoute]:
    find = registry.find

    def quote(request: QuoteRequest) -> Raw:
        """The whole ladder around the mid, for one inventory and one client's score."""
        policy, volatility_bp = find(request.model), request.volatility_bp
        return quote_json(
            policy, request.mid, request.inventory, request.score, volatility_bp, request.tier
        )

    def quote_batch(requests: list[QuoteRequest]) -> list[Raw]:
        """Up to 1,000 quotes, in the order asked. One wrong request refuses the whole batch."""
        quotes = []
        for index, request in enumerate(requests):
            try:
                quotes.append(quote(request))
            except (ProblemError, RequestError) as error:
                raise ProblemError.of(error).at(index) from None
        return quotes

    def validate(request: ValidateRequest) -> Decision:
        """Accept or reject a request to trade. A rejection is a 200 too.

        The caller must check that `price` is one that the dealer really streamed.
        """
        policy = find(request.model)
        decision = policy.validate(
            request.side,
            request.size,
            request.price,
            request.mid,
            request.inventory,
            request.score,
            request.quote_age_ms,
            request.volatility_bp,
            tier=request.tier,
        )
        count_decision(policy.name, decision.reason, request.tier)
        return decision

    def hedge(request: HedgeRequest) -> Hedge:
        """How fast to hedge an inventory, for a model with `[hedging]`. No order is sent."""
        return find(request.model).hedge(request.inventory, request.volatility_bp)

    return [
        HotRoute("/v1/quote", quote, QuoteRequest, Quote, _STATE),
        HotRoute(
            "/v1/quote/batch",
            quote_batch,
            QuoteBatch,
            list[Quote],
            [_STATE, {**_STATE, "inventory": -20}],
        ),
        HotRoute("/v1/validate", validate, ValidateRequest, Decision, _TRADE),
        HotRoute("/v1/hedge", hedge, HedgeRequest, Hedge, _POSITION),
    ]
