"""The change in cash plus inventory, and its four parts. Money is in bp·M."""

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.clients.figures import Earnings
from lastlook_precompute.evidence.flow import Flow
from lastlook_precompute.evidence.hours import period
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.logs import HOUR_NS, Adjustments, Times

PARTS = ("spread", "markout", "hedging", "inventory")
_FAR = 0.05  # of the mid: no hedge is dealt further from it


class Dealings:
    """All the requests and adjustments in the logs, whatever the period.

    Each request `bought` so many millions. Each adjustment `moved` the position at a `price`, and
    `saved` a share of the mid on what it bought.
    """

    def __init__(self, flow: Flow, adjustments: Adjustments) -> None:
        self.flow, self.adjusted_ns = flow, adjustments.time_ns
        self.bought, mid = flow.sign * flow.requests.filled_size, flow.mids.at(self.adjusted_ns)
        self.price = np.where(np.isnan(adjustments.price), mid, adjustments.price)
        self.is_hedge = ~np.isnan(adjustments.price)
        self.saved = (1 - self.price / mid) * flow.mids.can_value(self.adjusted_ns, self.price)
        if (is_far := np.abs(self.saved) > _FAR).any():
            raise LogError(
                f"the adjustment of {period(self.adjusted_ns[is_far][:1])} has the price "
                f"{self.price[is_far][0]:.10g}, and the mid was {mid[is_far][0]:.10g}. Correct it, "
                "or leave it empty for the mid."
            )
        self.moved = adjustments.quantity.copy()
        self._restate(np.flatnonzero(adjustments.is_opening))

    def _restate(self, openings: Groups) -> None:
        """An opening position says what is held. So only what earlier rows lack is added."""
        time_ns, asked_ns = self.adjusted_ns[openings], self.flow.requests.time_ns
        stated, self.moved[openings] = self.moved[openings], 0
        held = self.moved.cumsum()[openings] + _sum_before(time_ns, asked_ns, self.bought)
        if openings.size:
            # Callers' clocks can put an export's first trades just before its opening position.
            # Those trades are not in it, so only a log that starts well before is netted.
            added = stated[0] - held[0] * (time_ns[0] > asked_ns[0] + HOUR_NS)
            self.moved[openings[0]], held = added, held + added
        if (wrong := 1 + np.flatnonzero(np.abs(held - stated)[1:] > 1e-5)).size:
            raise LogError(
                f"the opening position of {period(time_ns[wrong[:1]])} is {stated[wrong[0]]:g}, "
                f"and the rows before it leave {held[wrong[0]]:zg}. Export the period in one go."
            )

    def held(self, time_ns: Times) -> Floats:
        """The position just before each time."""
        return self.summed(time_ns, self.bought, self.moved)

    def summed(self, time_ns: Times, by_request: Floats, by_adjustment: Floats) -> Floats:
        """Over all the rows before each time."""
        earlier = _sum_before(time_ns, self.flow.requests.time_ns, by_request)
        return earlier + _sum_before(time_ns, self.adjusted_ns, by_adjustment)


def parts_through_time(dealt: Dealings, earnings: Earnings, edges_ns: Times) -> pl.DataFrame:
    """A row for each span between two edges. `earnings` are the period's.

    With q held and the mid m at each edge, and trades of x at the price p in between,

        total = (q₁·m₁ − q₀·m₀ − Σ x·p) / last mid

    which is the change in value, in the quote currency, converted at the period's last mid.
    """
    mid, held, spans = dealt.flow.mids.at(edges_ns - 1), dealt.held(edges_ns), len(edges_ns) - 1
    # Prices are counted from the last mid, so that no digits are lost among large sums of cash.
    last, price = mid[-1], dealt.flow.requests.dealt_price
    cash = dealt.summed(edges_ns, dealt.bought * (last - price), dealt.moved * (last - dealt.price))
    hedging = _sum_before(edges_ns, dealt.adjusted_ns, dealt.moved * dealt.saved)
    span = np.arange(spans).repeat(np.diff(earnings.flow.requests.time_ns.searchsorted(edges_ns)))
    return (
        earnings.figures(span, spans)
        .with_columns(
            start=pl.Series(edges_ns[:-1]).cast(pl.Datetime("ns", "UTC")),
            hedging=1e4 * np.diff(hedging),
            total=1e4 * np.diff(cash + held * (mid - last)) / last,
            position=held[1:].round(6) + 0.0,
        )
        .with_columns(inventory=pl.col("total") - pl.sum_horizontal(PARTS[:-1]))
    )


def by_day(parts: pl.DataFrame) -> pl.DataFrame:
    """Days end at midnight UTC. One on which nothing happened, such as a Saturday, has no row."""
    days = parts.group_by(day=pl.col("start").dt.date(), maintain_order=True).agg(
        pl.exclude("start", "position").sum(), pl.col("position").last()
    )
    return with_rates(days.filter(pl.any_horizontal(pl.col("requests", *PARTS) != 0)))


def by_name(
    earnings: Earnings, key: str, group: Groups | None, names: tuple[str, ...]
) -> pl.DataFrame:
    """For tiers, clients or arms, from the best to the worst. Empty if the log names none."""
    figures = earnings.figures(np.empty(0, int) if group is None else group, len(names))
    named = figures.insert_column(0, pl.Series(key, names, pl.String)).filter(
        pl.col("requests") > 0
    )
    return with_rates(named).sort("profit", key, descending=[True, False])


def with_rates(figures: pl.DataFrame) -> pl.DataFrame:
    return figures.with_columns(
        reject_rate=(pl.col("rejected") / pl.col("requests")).fill_nan(None),
        profit=pl.col("spread") + pl.col("markout"),
    )


def _sum_before(edges_ns: Times, time_ns: Times, values: Floats) -> Floats:
    return np.append(0, values.cumsum())[time_ns.searchsorted(edges_ns)]
