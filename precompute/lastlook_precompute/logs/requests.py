"""Clients' requests to trade, and the dealer's decisions."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook_precompute.logs.cells import ASK, BID, BUY, SKIP
from lastlook_precompute.logs.columns.choose import FORMS
from lastlook_precompute.logs.reasons import read_reasons
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.silences import SECOND_NS, time_step_ns
from lastlook_precompute.logs.sizes import in_millions

_COLUMNS = FORMS["requests"][0]


@dataclass(frozen=True)
class Requests:
    """In order of `time_ns`."""

    time_ns: NDArray[np.int64]
    quote_time_ns: NDArray[np.int64]
    side: NDArray[np.int8]  # the dealer's: 0 for the bid, 1 for the ask
    size: NDArray[np.float64]  # millions
    price: NDArray[np.float64]
    accepted: NDArray[np.bool_]
    instrument: str | None
    reading: str = ""
    tiers: dict[str, "Requests"] = field(default_factory=dict)  # the other fields hold all tiers
    fill_price: NDArray[np.float64] | None = None  # NaN where empty; None without the column
    client: NDArray[np.int32] | None = None  # a place in `clients`; None without the column
    clients: tuple[str, ...] = ()  # "" stands for an empty cell
    reason: NDArray[np.int8] | None = None  # a place in `reasons`; None without the column
    reasons: tuple[str, ...] = ()  # "" if accepted or not given, the service's, then the desk's own
    slippage_reasons: tuple[str, ...] = ("", "slippage")

    @property
    def rejected_for_slippage(self) -> NDArray[np.bool_]:
        """The rejections that move the score. One that gives no reason counts as such."""
        if self.reason is None:
            return ~self.accepted
        return ~self.accepted & np.isin(self.reasons, self.slippage_reasons)[self.reason]

    def only(self, chosen: NDArray[np.bool_]) -> "Requests":
        """Some of the requests, with no tiers. The codes of clients and reasons stay the same."""
        names = [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]
        return replace(self, tiers={}, **{name: getattr(self, name)[chosen] for name in names})

    def of_tier(self, name: str | None) -> "Requests":
        """One tier's requests, or all of them for None."""
        if name is not None and name not in self.tiers:
            raise LogError(f"the requests have no rows of tier {name!r}. Add a `tier` column.")
        return self if name is None else self.tiers[name]


def as_requests(rows: Rows) -> Requests:
    rows.arrays.setdefault("quote_time", rows.arrays["time"])
    if (undecided := rows.arrays["accepted"] == SKIP).all():
        raise LogError(f"{rows.name}: every order is new. Give the rows that fill or reject them.")
    rows.left_out["new orders"] += int(np.count_nonzero(undecided))
    rows = rows.only(~undecided) if undecided.any() else rows
    time, quote_time, side, _, price, accepted = (rows.arrays[name] for name in _COLUMNS)
    line = rows.arrays["line"]

    def refuse(wrong: NDArray[np.bool_], problem: str) -> None:
        if count := np.count_nonzero(wrong):
            more = f" {count:,} rows are like this." if count > 1 else ""
            raise rows.error(line[wrong].min(), problem + more)

    if (side >= BUY).any():
        side_of = rows.flags.take("side_of")
        refuse(
            (side >= BUY) & (side_of is None),
            "side is buy or sell, which could be the dealer's or the client's. "
            "Give --side-of dealer or --side-of client, or write the dealer's bid or ask.",
        )
        on_bid = (side == BUY) == (side_of == "dealer")
        side = np.where(side >= BUY, np.where(on_bid, BID, ASK), side).astype(np.int8)
    refuse(price == 0, "price is zero. Give the price that the client asked for.")
    refuse(
        quote_time > time,
        "quote_time is after time. Check that the two are on one clock and not swapped.",
    )
    rows.arrays |= {"side": side, "size": in_millions(rows), "accepted": accepted == 1}
    _warn(rows)
    if "reason" in rows.names:
        read_reasons(rows)
    tiers = {name: _requests(own) for name, own in rows.by_tier().items()}
    return replace(_requests(rows), reading=rows.describe(time), tiers=tiers)


def _requests(rows: Rows) -> Requests:
    time, quote_time, side, size, price, accepted = (rows.arrays[name] for name in _COLUMNS)
    return Requests(
        *(time, quote_time, side, size, price, accepted, rows.instrument),
        fill_price=rows.arrays.get("fill_price"),
        client=rows.arrays.get("client"),
        clients=tuple(rows.names.get("client", ())),
        reason=rows.arrays.get("reason"),
        reasons=tuple(rows.names.get("reason", ())),
        slippage_reasons=tuple(rows.names.get("slippage", ())),
    )


def _warn(rows: Rows) -> None:
    time, quote_time, *_ = columns = [rows.arrays[name] for name in _COLUMNS]
    repeats = np.logical_and.reduce([column[1:] == column[:-1] for column in columns[:-1]])
    if (client := rows.arrays.get("client")) is not None:
        repeats &= client[1:] == client[:-1]
    if (count := np.count_nonzero(repeats)) > len(time) / 100:
        rows.warn(
            f"{count} rows repeat the row before, from "
            f"{rows.where(rows.arrays['line'][1:][repeats].min())}, and each counts as a request. "
            "If exports overlap, remove the repeats."
        )
    if len(time) >= 20 and time_step_ns(time) >= SECOND_NS > np.mean(time - quote_time) / 5:
        rows.warn(
            "its times are whole seconds, too coarse for the latency and for the move within it. "
            "Export them with milliseconds, or name a finer column with "
            f"{rows.flags.columns('time=…')}."
        )
