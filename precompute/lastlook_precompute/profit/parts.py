"""The change in cash plus inventory, and its four parts. Money is in bp·M."""

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.clients.figures import Earnings
from lastlook_precompute.evidence.flow import Flow
from lastlook_precompute.evidence.hours import period
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.logs import Adjustments, Times

PARTS = ("spread", "markout", "hedging", "inventory")
_FAR = 0.05  # of the mid: no hedge is dealt further from it


def parts_through_time(
    flow: Flow, adjustments: Adjustments, earnings: Earnings, edges_ns: Times
) -> pl.DataFrame:
    """A row for each span between two edges. `flow` is the whole log, and `earnings` the period's.

    With q held and the mid m at each edge, and trades of x at the price p in between,

        total = (q₁·m₁ − q₀·m₀ − Σ x·p) / last mid

    which is the change in value, in the quote currency, converted at the period's last mid.
    """
    requests, mids, spans = flow.requests, flow.mids, len(edges_ns) - 1
    bought, mid = flow.sign * requests.filled_size, mids.at(edges_ns - 1)
    moved, moved_mid = _without_restatements(adjustments, flow), mids.at(adjustments.time_ns)
    price = np.where(np.isnan(adjustments.price), moved_mid, adjustments.price)
    saved = (1 - price / moved_mid) * mids.hours.contain(adjustments.time_ns)
    if (is_far := np.abs(saved) > _FAR).any():
        raise LogError(
            f"the adjustment of {period(adjustments.time_ns[is_far][:1])} has the price "
            f"{price[is_far][0]:.10g}, and the mid was {moved_mid[is_far][0]:.10g}. Correct it, or "
            "leave it empty for the mid."
        )

    def until_edges(by_request: Floats, by_adjustment: Floats) -> Floats:
        earlier = _sum_before(edges_ns, requests.time_ns, by_request)
        return earlier + _sum_before(edges_ns, adjustments.time_ns, by_adjustment)

    # Prices are counted from the last mid, so that no digits are lost among large sums of cash.
    held, last = until_edges(bought, moved), mid[-1]
    cash = until_edges(bought * (last - requests.dealt_price), moved * (last - price))
    span = np.arange(spans).repeat(np.diff(earnings.flow.requests.time_ns.searchsorted(edges_ns)))
    return (
        earnings.figures(span, spans)
        .with_columns(
            start=pl.Series(edges_ns[:-1]).cast(pl.Datetime("ns", "UTC")),
            hedging=1e4 * np.diff(_sum_before(edges_ns, adjustments.time_ns, moved * saved)),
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


def _without_restatements(adjustments: Adjustments, flow: Flow) -> Floats:
    """Each quantity. Of several exports in a row, only the first's opening position is added."""
    again = np.flatnonzero(adjustments.is_opening)[1:]
    moved, time_ns = adjustments.quantity.copy(), adjustments.time_ns[again]
    if again.size:
        stated, moved[again] = moved[again], 0
        bought = flow.sign * flow.requests.filled_size
        held = moved.cumsum()[again] + _sum_before(time_ns, flow.requests.time_ns, bought)
        if (wrong := np.abs(held - stated) > 1e-5).any():
            raise LogError(
                f"the opening position of {period(time_ns[wrong][:1])} is {stated[wrong][0]:g}, "
                f"and the rows before it leave {held[wrong][0]:zg}. Export the period in one go."
            )
    return moved
