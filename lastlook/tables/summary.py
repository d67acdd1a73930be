"""A solved model's headline figures. docs/config.md defines each."""

from collections.abc import Mapping
from typing import cast

from msgspec import Struct
from msgspec.structs import force_setattr

from lastlook.text.tabular import html_table

_OF_ONE_TIER = (
    "spread_bp",
    "tolerance_bp",
    "reject_probability",
    "stationary_score",
    "shadow_price",
)


class Summary(Struct, frozen=True):
    """The figures at one volatility. On a desk with tiers, those of one tier alone are None."""

    volatility_bp: float
    spread_bp: float | None
    tolerance_bp: float | None
    reject_probability: float | None
    stationary_score: float | None
    value: float
    reject_rate: float
    shadow_price: float | None = 0.0
    cap_cost: float = 0.0
    guard_cost: float | None = None
    requests_per_day: float | None = None
    volume_per_day: float | None = None
    typical_inventory: float | None = None
    inventory_half_life_s: float | None = None
    hedge_band: float | None = None
    hedged_share: float | None = None
    tiers: "dict[str, Summary] | None" = None
    markout_cost: float | None = None

    def __post_init__(self) -> None:
        if self.tiers:  # table formats 2 and 3 hold the first tier's figures here
            for key in _OF_ONE_TIER:
                force_setattr(self, key, None)
            force_setattr(self, "guard_cost", sum(t.guard_cost or 0 for t in self.tiers.values()))

    @property
    def by_tier(self) -> Mapping[str | None, "TierSummary"]:
        """Each tier's figures, by name. A desk without tiers has one tier, named None."""
        return cast(Mapping[str | None, TierSummary], self.tiers or {None: self})

    @property
    def only_tier(self) -> "TierSummary":
        """For a desk that is known to have no tiers, such as one tier by itself."""
        return self.by_tier[None]

    def _repr_html_(self, title: str = "Summary") -> str:
        columns = {"desk" if self.tiers else "": self, **(self.tiers or {})}
        keys = (key for key in self.__struct_fields__ if key != "tiers")
        rows = [[key, *(getattr(each, key) for each in columns.values())] for key in keys]
        stated = [row for row in rows if any(value is not None for value in row[1:])]
        return html_table(title, [["", *columns], *stated])


class TierSummary(Summary, frozen=True):
    """Tells a type checker that a summary without tiers has all of its figures."""

    spread_bp: float
    reject_probability: float
    stationary_score: float
    shadow_price: float


class PairSummary(Struct, frozen=True):
    """A pair's value a day in the home currency, and the two keys that the portfolio set for it."""

    value: float
    value_apart: float
    risk_aversion: float
    inventory_limit: float


class PortfolioSummary(Struct, frozen=True):
    """Values are in bp·M of the home currency a day, with the risk shared and with it apart."""

    value: float
    value_apart: float
    pairs: dict[str, PairSummary]
    curvature: tuple[tuple[float, ...], ...]  # A in V ≈ −y′Ay, by currency
