"""What happened to each request, and the figures that sum it up for any group of requests."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.clients.markouts import Mids
from lastlook_precompute.clients.means import GroupMeans, Groups, group_means
from lastlook_precompute.logs import SECOND_NS, Requests

LOOK_BACK_S = 1  # the mark of a request with no quote time is the move over this long
_ROUND_HORIZONS_S = (0.01, 0.05, 0.1, 0.5, 1, 5, 15, 30, 60, 120, 300, 600, 1800)
_CHUNK_REQUESTS = 200_000


@dataclass(frozen=True)
class Evidence:
    """Arrays by request, in order of time. NaN marks what the ticks do not cover."""

    requests: Requests
    horizons_s: tuple[float, ...]  # the last is the mark-out's own
    path_bp: NDArray[np.float32]  # a row of marks, then a row of mark-outs for each horizon
    edge_bp: NDArray[np.float32]  # how far the price asked for was on the dealer's side of the mid
    has_quote_times: bool

    @classmethod
    def measure(cls, requests: Requests, mids: Mids, markout_s: float) -> Self:
        horizons_s = (*[s for s in _ROUND_HORIZONS_S if s < markout_s][-4:], markout_s)
        has_quote_times = bool((requests.quote_time_ns < requests.time_ns).any())
        look_back_ns = 0 if has_quote_times else LOOK_BACK_S * SECOND_NS
        path_bp = np.empty((1 + len(horizons_s), len(requests.time_ns)), np.float32)
        edge_bp = np.empty(len(requests.time_ns), np.float32)
        for start in range(0, len(edge_bp), _CHUNK_REQUESTS):  # in chunks, to bound the memory
            rows = slice(start, start + _CHUNK_REQUESTS)
            time_ns, sign = requests.time_ns[rows], 1 - 2 * requests.side[rows]
            quoted_ns = requests.quote_time_ns[rows] - look_back_ns
            path_bp[0, rows] = mids.moves_bp(quoted_ns, time_ns, sign)
            mid = mids.at(time_ns)
            edge_bp[rows] = 1e4 * sign * (1 - requests.price[rows] / mid)
            # The whole curve rests on the same requests: those that reach the last horizon.
            sign = np.where(mids.covers(time_ns, time_ns + round(markout_s * 1e9)), sign, np.nan)
            for row, horizon_s in enumerate(horizons_s, 1):
                later = mids.at(time_ns + round(horizon_s * SECOND_NS))
                path_bp[row, rows] = (1e4 * sign * (1 - later / mid)).round(8)
        return cls(requests, horizons_s, path_bp, edge_bp, has_quote_times)

    def means(self, measures: NDArray[np.float32], group: Groups, groups: int) -> GroupMeans:
        return group_means(measures, group, groups, self.requests.time_ns, self.horizons_s[-1])

    def figures(self, group: Groups, groups: int) -> pl.DataFrame:
        """One row for each group, with the columns that docs/clients.md defines."""
        requests, filled = self.requests, self.requests.accepted
        size, mark_bp, markout_bp = requests.size, self.path_bp[0], self.path_bp[-1]

        def total(values: NDArray[Any]) -> Floats:
            return _totals(values, group, groups)

        count, volume = np.bincount(group, minlength=groups), total(size)
        columns = {
            "requests": count,
            "volume": volume,
            "fill_ratio": total(filled) / np.maximum(count, 1),
            "fill_ratio_by_volume": total(size * filled) / np.where(count, volume, 1),
            "rejected": count - total(filled).astype(int),
        }
        for code, reason in enumerate(requests.reasons):
            if (rejected := ~filled & (requests.reason == code)).any():
                columns[f"rejected_{reason or 'unknown'}"] = total(rejected).astype(int)
        columns["rejection_cost"] = total(np.where(filled, 0, -size * mark_bp))
        improvement_bp = self._improvement_bp()
        unknown = np.nan if requests.fill_price is None else 0
        columns["improved"] = total(improvement_bp > 0) + unknown
        columns["improvement"] = total(size * improvement_bp) + unknown
        measured = size * (filled & ~np.isnan(markout_bp))
        columns["profit"] = total(measured * (self.edge_bp - improvement_bp - markout_bp))
        with np.errstate(invalid="ignore"):
            columns["profit_bp"] = columns["profit"] / total(measured)
        path = self.means(self.path_bp, group, groups)
        for row, name in enumerate(path_names(self.horizons_s)):
            columns[f"{name}_bp"] = path.value[row]
            columns[f"{name}_low_bp"], columns[f"{name}_high_bp"] = path.low[row], path.high[row]
        columns["left_out"] = count - path.requests[-1].astype(int)
        floats = pl.col(pl.Float64)
        known = pl.when(floats.is_finite()).then(floats.round(6) + 0.0)  # which clears a -0.0
        return pl.DataFrame(columns).with_columns(known).cast({"improved": pl.Int64})

    def _improvement_bp(self) -> NDArray[np.float32]:
        """How much better for the client each fill was than the price it asked for."""
        requests = self.requests
        if requests.fill_price is None:
            return np.zeros(len(requests.price), np.float32)
        better = (requests.fill_price / requests.price - 1) * (1 - 2 * requests.side)
        return np.asarray(np.nan_to_num(1e4 * better * requests.accepted).round(6), np.float32)


def path_names(horizons_s: tuple[float, ...]) -> list[str]:
    """How the columns of the mark and of each horizon's mark-out begin."""
    return ["mark", *(f"markout_{seconds:g}s" for seconds in horizons_s[:-1]), "markout"]


def _totals(values: NDArray[Any], group: Groups, groups: int) -> Floats:
    """Each group's sum, in which NaN counts as zero."""
    totals = np.zeros(groups)
    for start in range(0, len(group), _CHUNK_REQUESTS):
        rows = slice(start, start + _CHUNK_REQUESTS)
        known = np.where(np.isnan(values[rows]), 0, values[rows])
        totals += np.bincount(group[rows], known, groups)
    return totals
