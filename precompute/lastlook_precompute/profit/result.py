"""What `lastlook.pnl` answers."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import product
from typing import Any

import polars as pl

from lastlook_precompute.logs import pair_of
from lastlook_precompute.pages.page import Block, Heading, Rows, amount, decimals_for, quantity
from lastlook_precompute.pages.result import Result
from lastlook_precompute.profit.parts import PARTS
from lastlook_precompute.profit.trial import TrialLead

_CLIENTS_AT_EACH_END = 5
_LONGEST_TRIAL_DAYS = 250
_HEADINGS = {"markout": "mark-out", "filled_volume": "filled (M)", "reject_rate": "rejected"}
_OF_FILLS = ("profit", "spread", "markout", "requests", "filled_volume", "reject_rate")
_JUDGED = ("found", "expected", "low", "high")
_MEASURES = {
    "requests_per_day": ("requests a day", ",.0f"),
    "markout_bp": ("mark-out (bp)", "z.2f"),
    "reject_rate": ("rejected for slippage", ".1%"),
}


@dataclass(frozen=True, eq=False, repr=False)
class ProfitReport(Result):
    """Money is in bp·M. docs/profit.md defines each field."""

    total: float
    spread: float
    markout: float
    hedging: float
    inventory: float
    markups: float | None
    days: pl.DataFrame
    tiers: pl.DataFrame
    clients: pl.DataFrame
    model: list[dict[str, Any]] | None
    trial: TrialLead | None
    instrument: str | None
    start: datetime
    end: datetime
    last_mid: float
    markout_s: float
    has_adjustments: bool
    cautions: tuple[str, ...]  # they are logged too
    through_time: pl.DataFrame  # the parts in short spans, for the page's curve

    def as_dict(self) -> dict[str, Any]:
        figures = {key: value for key, value in vars(self).items() if key != "through_time"}
        return figures | {
            "days": self.days.cast({"day": pl.String}).to_dicts(),
            "tiers": self.tiers.to_dicts(),
            "clients": self.clients.to_dicts(),
            "trial": self.trial and asdict(self.trial),
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "cautions": list(self.cautions),
        }

    @property
    def title(self) -> str:
        title = f"{'Loss' if self.total < 0 else 'Profit'} of {amount(abs(self.total))} bp·M"
        if pair := pair_of(self.instrument or ""):
            title += f", or {pair[3:]} {100 * abs(self.total) * self.last_mid:,.0f}"
        return f"{self.instrument}: {title}" if self.instrument else title

    def blocks(self, is_page: bool) -> Iterator[Block]:
        yield (
            f"From {self.start:%F %R} to {self.end:%F %R} UTC: {self.days['requests'].sum():,} "
            f"requests, {quantity(sum(self.days['filled_volume']))} filled, and a closing "
            f"position of {quantity(self.through_time['position'][-1])}."
        )
        yield from self.cautions if is_page else ()
        yield from self._parts()
        if self.trial:
            yield from (Heading("The trial"), _verdict(self.trial))
            yield _rows(pl.DataFrame(self.trial.arms), "arm", *_OF_FILLS)
        if is_page:
            from lastlook_precompute.profit.plates import through_time  # matplotlib loads slowly

            yield through_time(self.through_time, self.end)
        if len(self.days) > 1:
            yield Heading("Days, which end at midnight UTC")
            yield _rows(self.days, "day", "total", *PARTS, *_OF_FILLS[3:])
        if len(self.tiers):
            yield from (Heading("Tiers"), _rows(self.tiers, "tier", *_OF_FILLS))
        if len(clients := self.clients) > 2 * (shown := _CLIENTS_AT_EACH_END):
            ends = pl.concat([clients.head(shown), clients.tail(shown).reverse()])
            header, *rows = _rows(ends, "client", *_OF_FILLS)
            yield from (Heading(f"The best of {len(clients):,} clients"), [header, *rows[:shown]])
            yield from (Heading("The worst"), [header, *rows[shown:]])
        elif len(clients):
            yield from (Heading("Clients, best first"), _rows(clients, "client", *_OF_FILLS))
        if self.model is not None:
            yield from (Heading("Against the table"), *_model(self.model))

    def _parts(self) -> Iterator[Block]:
        pair = pair_of(self.instrument or "")
        money = pl.DataFrame({"": [_HEADINGS.get(part, part) for part in (*PARTS, "total")]})
        bp_m = pl.Series([getattr(self, part) for part in (*PARTS, "total")])
        base, quote = (pair[:3], pair[3:]) if pair else ("base currency", "quote currency")
        money = money.with_columns(
            **{"bp·M": bp_m, base: 100 * bp_m, quote: 100 * bp_m * self.last_mid}
        )
        yield _rows(money, *money.columns)
        markups = f", with {amount(self.markups)} bp·M of markups" if self.markups else ""
        yield (
            f"The spread is what fills earned against the mid{markups}. The mark-out is the mid's "
            f"move over the next {self.markout_s:g} s. Together they are the profit on clients. "
            "Hedging is what hedges cost against the mid. Inventory is the rest, which is mostly "
            "luck. Money below is in bp·M."
        )
        if not self.has_adjustments:
            yield "With no --adjustments, the total is as if the desk began flat and never hedged."


def _verdict(trial: TrialLead) -> str:
    if trial.lead is None or trial.low is None or trial.high is None:
        return trial.problem or ""
    first, second = trial.arms
    size, ends = f"{amount(abs(trial.lead))} bp·M", f"{amount(trial.low)} to {amount(trial.high)}"
    if trial.lead_share is not None:
        size += f", or {abs(trial.lead_share):.1%}"
        ends = f"{trial.low / first['profit']:+.1%} to {trial.high / first['profit']:+.1%}"
    outlook = "The arms look too alike for a year's trial to tell them apart."
    if trial.more_days == 0:
        outlook = "That is a clear difference."
    elif trial.more_days and (days := math.ceil(trial.more_days)) < _LONGEST_TRIAL_DAYS:
        outlook = f"That may be luck. To tell, run about {days} more day{'s' * (days > 1)}."
    return (
        f"Over {trial.days:.3g} days, of which each arm had half, “{second['arm']}” earned "
        f"{'less' if trial.lead < 0 else 'more'} than “{first['arm']}” by {size}. The 95% interval "
        f"of its lead is {ends}. {outlook}"
    )


def _model(tiers: list[dict[str, Any]]) -> Iterator[Block]:
    rows, differing = [], 0
    for tier, (key, (label, form)) in product(tiers, _MEASURES.items()):
        if own := tier[key]:
            found, expected, low, high = (f"{own[x]:{form}}" for x in _JUDGED)
            name = label if tier["tier"] is None else f"{tier['tier']}: {label}"
            rows.append([name, found + " (!)" * own["differs"], expected, f"{low} to {high}"])
            differing += own["differs"]
    if not rows:
        yield "The table priced too few of the requests. In a trial, only the arm main counts."
        return
    yield (
        f"Clear differences, marked (!): {differing}." if differing else "Nothing clearly differs."
    )
    yield [["", "found", "table", "allowed"], *rows]
    yield "The range allows for chance, bursts, and the period's hours, volatility and spreads."


def _rows(figures: pl.DataFrame, name: str, *keys: str) -> Rows:
    def cells(column: pl.Series) -> list[str]:
        form = ".1%" if column.name == "reject_rate" else ","
        if column.dtype.is_float() and form == ",":
            form = f"z,.{min(decimals_for(max(map(abs, column))), 6)}f"
        return ["–" if value is None else format(value, form) for value in column]

    columns = figures[name].cast(pl.String), *(cells(figures[key]) for key in keys)
    return [[_HEADINGS.get(key, key) for key in (name, *keys)], *zip(*columns, strict=True)]
