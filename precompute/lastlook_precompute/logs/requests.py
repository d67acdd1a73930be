"""Clients' requests to trade, and the dealer's decisions."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.layout.cells import NO_VALUE
from lastlook_precompute.logs.rows import ASK, BID, Group, Rows
from lastlook_precompute.logs.shapes.orders import one_row_per_request
from lastlook_precompute.logs.shapes.reasons import read_reasons
from lastlook_precompute.logs.shapes.sizes import convert_second_currency, convert_to_millions
from lastlook_precompute.logs.timing import SECOND_NS, ZONE_STEP_NS, Mask, Times, time_step_ns

_BUY, _SELL = 2, 3  # sides that may be the dealer's or the client's
_FAR = 0.02  # of a price: further than any slippage


@dataclass(frozen=True)
class Requests:
    """In order of `time_ns`."""

    time_ns: Times
    quote_time_ns: Times
    side: NDArray[np.int8]  # the dealer's: 0 for the bid, 1 for the ask
    size: Floats  # millions
    price: Floats
    accepted: Mask  # at last look, even if only in part or busted later
    instrument: str | None
    reading: str = ""
    fill_price: Floats | None = None  # NaN where empty; None without the column
    filled_share: Floats | None = None  # of an accepted size; None if all are whole
    client: NDArray[np.int32] | None = None  # a place in `clients`; None without the column
    clients: tuple[str, ...] = ()  # "" stands for an empty cell
    tier: NDArray[np.int8] | None = None  # a place in `tier_names`; None without the column
    tier_names: tuple[str, ...] = ()
    reason: NDArray[np.int8] | None = None  # a place in `reasons`; None without the column
    reasons: tuple[str, ...] = ()  # "" for none, then the service's reasons, then the desk's own
    slippage_reasons: tuple[str, ...] = ("", "slippage")
    arm: NDArray[np.integer] | None = None  # a place in `arms`; None without the column
    arms: tuple[str, ...] = ()  # of a trial. "" stands for none
    markup_bp: Floats | None = None  # in the prices; NaN where empty
    groups: list[Group] = field(default_factory=list)  # to check against the quotes

    @property
    def sign(self) -> NDArray[np.int8]:
        """1 on the dealer's bid, and -1 on the ask."""
        return np.where(self.side == BID, np.int8(1), np.int8(-1))

    @property
    def filled_size(self) -> Floats:
        """The millions that were dealt in the end: none for a rejection or a bust."""
        return self.size * self.accepted * (1 if self.filled_share is None else self.filled_share)

    @property
    def dealt_price(self) -> Floats:
        """Each fill's mean price after any correction, or else the price that was asked for."""
        if self.fill_price is None:
            return self.price
        return np.where(np.isnan(self.fill_price), self.price, self.fill_price)

    @property
    def known_markup_bp(self) -> Floats | float:
        return 0.0 if self.markup_bp is None else np.nan_to_num(self.markup_bp)

    @property
    def rejected_for_slippage(self) -> Mask:
        """The rejections that move the score. One that gives no reason counts as such."""
        if self.reason is None:
            return ~self.accepted
        return ~self.accepted & np.isin(self.reasons, self.slippage_reasons)[self.reason]

    def only(self, chosen: Mask | slice) -> "Requests":
        """Some of the requests. The codes of clients, tiers and reasons stay the same."""
        names = [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]
        return replace(self, groups=[], **{name: getattr(self, name)[chosen] for name in names})


def as_requests(rows: Rows) -> Requests:
    rows.arrays.setdefault("quote_time", rows.arrays["time"])
    _read_sides(rows)
    rows = one_row_per_request(rows)
    time, quote_time, price = (rows.arrays[name] for name in ("time", "quote_time", "price"))
    rows.refuse(price == 0, "price is zero or negative. Give the price that the client asked for.")
    if "fill_price" in rows.arrays:
        _check_fill_prices(rows)
    rows.refuse(
        quote_time > time,
        "quote_time is after time. Check that the two are on one clock and not swapped.",
    )
    late = time - quote_time > ZONE_STEP_NS
    if np.count_nonzero(late) > max(len(late) / 50, 10):
        rows.refuse(
            late,
            "time is over a quarter of an hour after quote_time, as if the two were in different "
            "zones. Export both in UTC, or with their offsets.",
        )
    rows.arrays["side"] = _dealers_side(rows, convert_second_currency(rows))
    convert_to_millions(rows)
    if len(time) >= 20 and time_step_ns(time) >= SECOND_NS > np.mean(time - quote_time) / 5:
        rows.warn(
            "its times are whole seconds, too coarse for the latency and for the move within it. "
            "Export them with milliseconds, or name a finer column with "
            f"{rows.flags.columns('time=…')}."
        )
    if "reason" in rows.names:
        read_reasons(rows)
    time, quote_time, side, size, price, accepted = (
        rows.arrays[name] for name in ("time", "quote_time", "side", "size", "price", "accepted")
    )
    return Requests(
        *(time, quote_time, side, size, price, accepted, rows.instrument, rows.describe(time)),
        fill_price=rows.arrays.get("fill_price"),
        filled_share=rows.arrays.get("filled_share"),
        client=rows.arrays["client"].astype(np.int32) if "client" in rows.arrays else None,
        clients=tuple(rows.names.get("client", ())),
        tier=rows.arrays["tier"].astype(np.int8) if rows.tiers() else None,
        tier_names=tuple(rows.names.get("tier", ())),
        reason=rows.arrays.get("reason"),
        reasons=tuple(rows.names.get("reason", ())),
        slippage_reasons=tuple(rows.names.get("slippage", ())),
        arm=rows.arrays.get("arm"),
        arms=tuple("" if x.lower() in NO_VALUE else x for x in rows.names.get("arm", ())),
        markup_bp=rows.arrays.get("markup_bp"),
        groups=[] if "tenor" in rows.given else rows.groups(slice(None)),
    )


def _check_fill_prices(rows: Rows) -> None:
    """A fill price of 0 stands for none."""
    fill_price, price = rows.arrays["fill_price"], rows.arrays["price"]
    fill_price[fill_price == 0] = np.nan
    if (is_far := rows.arrays["accepted"] & (np.abs(fill_price - price) > _FAR * price)).any():
        rows.refuse(
            is_far,
            f"fill_price {fill_price[is_far][0]:.10g} is far from the price, "
            f"{price[is_far][0]:.10g}. Correct it, or ignore the column with "
            f"`{rows.flags.columns('fill_price=')}`.",
        )


def _read_sides(rows: Rows) -> None:
    """A negative size marks one of the two sides. Without a `side` column, it is a sale."""
    size = rows.arrays["size"]
    if "side" in rows.arrays:
        codes = {"bid": BID, "ask": ASK, "buy": _BUY, "sell": _SELL}
        advice = "is not a side. Write bid or ask, or remove the row."
        rows.arrays["side"] = rows.decode_all("side", codes, advice)
    else:
        rows.arrays["side"] = np.where(size < 0, _SELL, _BUY).astype(np.int8)
    if (negative := size < 0).any():
        side = rows.arrays["side"]
        if (negative != (side == side[negative][0]))[size != 0].any():
            problem = "size is negative, though not on every row of its side. Correct the row."
            rows.refuse(negative, problem)
        rows.arrays["size"] = np.abs(size)


def _dealers_side(rows: Rows, in_second_currency: Mask) -> NDArray[np.int8]:
    """To buy the pair's second currency is to sell the first."""
    side = rows.arrays["side"]
    if not (is_trade := side >= _BUY).any():
        return side
    if (side_of := rows.flags.use("side_of")) is None:
        rows.refuse(
            is_trade,
            "side is buy or sell, which could be the dealer's or the client's. "
            "Give --side-of dealer or --side-of client, or write the dealer's bid or ask.",
        )
    dealer_buys = ((side == _BUY) != in_second_currency) == (side_of == "dealer")
    return np.where(is_trade, np.where(dealer_buys, BID, ASK), side).astype(np.int8)
