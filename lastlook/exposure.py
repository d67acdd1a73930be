"""How one pair of a portfolio sees the exposure: the millions held of each currency."""

from collections.abc import Mapping

from msgspec import Struct

from lastlook.errors import RequestError
from lastlook.inputs import MAX_LIMITS, as_number

Exposure = Mapping[str, float]

MAX_RATE_RATIO = 1.5  # a price further than this from the config's rates is taken for a mistake


class Position(Struct, frozen=True, gc=False):
    """What one pair needs of an exposure: where to read its table, and its currencies' millions."""

    priced_inventory: float
    base_held: float
    quote_held: float


# What `Policy` takes as an inventory: a number for a lone pair, and otherwise either of the others.
Held = float | Position | dict[str, float]


class SharedRisk(Struct, frozen=True, forbid_unknown_fields=True):
    """A pair's place in its portfolio. It is stored in the pair's table, so the audit has it."""

    portfolio: str
    pairs: tuple[str, ...]  # every pair of the portfolio, as BASEQUOTE
    home: str
    base: str
    quote: str
    rate: float  # the pair's price at the portfolio's rates
    # These are by currency, for every currency but the home one.
    rates: dict[str, float]  # the home currency for one unit
    weights: dict[str, float]  # the priced inventory that one million adds
    limits: dict[str, float]

    def position(self, exposure: Exposure) -> Position:
        """Raises `RequestError` for an unknown currency, or an amount that cannot be right."""
        return self.position_of_checked(checked_exposure(exposure, self.limits, self.home))

    def position_of_checked(self, held: dict[str, float]) -> Position:
        """`position`, for an exposure that holds every currency and needs no checking."""
        priced = _weighted_sum(self.weights, held)
        return Position(priced, held.get(self.base, 0.0), held.get(self.quote, 0.0))

    def after(
        self, exposure: Exposure, quantity: float, price: float | None = None
    ) -> dict[str, float]:
        """Every currency's exposure once the dealer has bought `quantity`, or sold if negative."""
        held = checked_exposure(exposure, self.limits, self.home)
        cost = quantity * (self.rate if price is None else price)
        for currency, change in ((self.base, quantity), (self.quote, -cost)):
            if currency != self.home:
                held[currency] = round(held[currency] + change, 9) + 0.0
        return held

    def check_price(self, field: str, price: float) -> None:
        if not self.rate / MAX_RATE_RATIO <= price <= self.rate * MAX_RATE_RATIO:
            raise RequestError(
                field,
                f"{price:.10g} is far from {self.rate:.6g}, the price of {self.base}{self.quote} "
                f"at the rates in {self.portfolio}'s config. Check the pair, and that each `rate` "
                f"is the {self.home} for one unit of its currency and not the inverse. If the "
                "market has moved this far, solve again",
            )


def checked_exposure(exposure: Exposure, limits: dict[str, float], home: str) -> dict[str, float]:
    """A float for every currency in `limits`. The home currency carries no risk, and is dropped."""
    if not (type(exposure) is dict or isinstance(exposure, Mapping)):
        example = f'{{"{next(iter(limits))}": 3.4}}'
        raise RequestError("exposure", f"must give the millions of each currency, as in {example}")
    held = dict.fromkeys(limits, 0.0)
    for currency, amount in exposure.items():
        bound = MAX_LIMITS * limits.get(currency, 0.0)
        if type(amount) is float and -bound < amount < bound:
            held[currency] = amount
        elif currency != home:
            held[currency] = _checked_amount(currency, amount, limits)
    return held


def _weighted_sum(weights: dict[str, float], held: dict[str, float]) -> float:
    total = 0.0
    for currency, weight in weights.items():
        total += weight * float(held[currency])
    return total


def _checked_amount(currency: str, amount: object, limits: Mapping[str, float]) -> float:
    if currency not in limits:
        problem = f"{currency!r:.40} is not in the portfolio. Use only {', '.join(limits)}"
        raise RequestError("exposure", problem)
    try:
        millions = as_number(currency, amount)
    except RequestError as error:
        raise RequestError("exposure", f"{currency} {error.problem}") from None
    if abs(millions) > MAX_LIMITS * limits[currency]:
        raise RequestError(
            "exposure",
            f"{millions:.10g} {currency} is over {MAX_LIMITS:,} times its limit of "
            f"{limits[currency]:g}. Give it in millions: {millions / 1e6:.10g}, if that was units",
        )
    return millions
