"""The stateless routes: the caller sends the inventory and the score with each request."""

from collections.abc import Callable
from functools import partial

from msgspec import UNSET, Raw

from lastlook.errors import RequestError
from lastlook.exposure import Held
from lastlook.inputs import ClientTerms
from lastlook.policy import Policy
from lastlook.portfolio import held_by, with_exposure
from lastlook.results import Decision, Hedge, PortfolioDecision, Quote, Reason
from lastlook_service.http.front import HotRoute
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.quote_json import quote_json
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import (
    HedgeRequest,
    QuoteBatch,
    QuoteRequest,
    ValidateRequest,
)

_STATE = {"model": "EURUSD", "mid": 1.08345, "inventory": 3.4, "score": 0.07}
_TRADE = {**_STATE, "side": "bid", "size": 1, "price": 1.08341}
_POSITION = {"model": "USDCAD", "inventory": 25}

# Hears each decision's model, reason and tier.
CountDecision = Callable[[str, Reason | None, str | None], None]
# Whether a control halts a model's tier. It raises a 503 if the server cannot know.
IsHalted = Callable[[Policy, str | None], bool]


def pricing_routes(
    registry: Registry, count_decision: CountDecision, is_halted: IsHalted | None
) -> list[HotRoute]:
    find = registry.find

    def quote(request: QuoteRequest) -> Raw:
        """The whole ladder around the mid, for one inventory and one client's score."""
        policy = find(request.model)
        halted = is_halted is not None and is_halted(policy, request.tier)
        terms = ClientTerms(request.tier, request.score, request.markup_bp, halted)
        return quote_json(policy, request, _held(request, policy), terms)

    def quote_batch(requests: list[QuoteRequest]) -> list[Raw]:
        """Up to 1,000 quotes, in the order asked. One wrong request refuses the whole batch."""
        quotes = []
        for index, request in enumerate(requests):
            try:
                quotes.append(quote(request))
            except (ProblemError, RequestError) as error:
                raise ProblemError.of(error).at(index) from None
        return quotes

    def validate(request: ValidateRequest, count: CountDecision = count_decision) -> Decision:
        """Accept or reject a request to trade. A rejection is a 200 too.

        The caller must check that `price` is one that the dealer really streamed.
        """
        policy = find(request.model)
        halted = is_halted is not None and is_halted(policy, request.tier)
        terms = ClientTerms(request.tier, request.score, request.markup_bp, halted)
        decision = policy.decide(request, _held(request, policy), terms)
        count(policy.name, decision.reason, request.tier)
        if request.exposure is UNSET:
            return decision
        return with_exposure(decision, policy, request.exposure, request.side, request.size)

    def try_trade(request: ValidateRequest) -> Decision:
        """The same as /v1/validate, but left out of the metrics of decisions."""
        return validate(request, lambda *_: None)

    def hedge(request: HedgeRequest) -> Hedge:
        """How fast to hedge an inventory, for a model with `[hedging]`. No order is sent."""
        policy = find(request.model)
        return policy.hedge(_held(request, policy), request.volatility_bp)

    haltable = partial(HotRoute, statuses=(404, 503) if is_halted else (404,))
    batch = [_STATE, {**_STATE, "inventory": -20}]
    return [
        haltable("/v1/quote", quote, QuoteRequest, Quote, _STATE),
        haltable("/v1/quote/batch", quote_batch, QuoteBatch, list[Quote], batch),
        haltable("/v1/validate", validate, ValidateRequest, PortfolioDecision, _TRADE),
        haltable("/v1/validate/try", try_trade, ValidateRequest, PortfolioDecision, _TRADE),
        HotRoute("/v1/hedge", hedge, HedgeRequest, Hedge, _POSITION),
    ]


def _held(request: QuoteRequest | ValidateRequest | HedgeRequest, policy: Policy) -> Held:
    """A lone pair takes `inventory`, and a pair of a portfolio `exposure`."""
    if request.exposure is not UNSET:
        if policy.shared_risk and request.inventory is UNSET:
            return request.exposure
        held_by(policy, request.exposure)  # refuses it for a lone pair
    if request.inventory is not UNSET:
        return request.inventory  # the policy of a portfolio's pair refuses it
    if policy.shared_risk:
        problem = "is missing. Give the millions held of each currency, or {} if there are none"
        raise RequestError("exposure", problem)
    problem = "is missing. Give the dealer's position in millions, positive when long"
    raise RequestError("inventory", problem)
