"""What happened to each request, and the figures that sum it up for any group of requests."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.flow import CHUNK_REQUESTS, Flow, asked_offset_bp
from lastlook_precompute.evidence.intervals import GroupMeans, Groups, group_means
from lastlook_precompute.logs import SECOND_NS

_ROUND_HORIZONS_S = (0.01, 0.05, 0.1, 0.5, 1, 5, 15, 30, 60, 120, 300, 600, 1800)


class Earnings:
    """What each request earned the dealer, in bp·M. `clients` and `pnl` both sum it here.

    In a closure the last mid stands. A fill far from it earns nothing, since its spread is unknown.
    """

    def __init__(self, flow: Flow, markout_s: float) -> None:
        self.flow = flow
        self.spread, self.markout = np.empty((2, len(flow)))
        mids, horizon_ns = flow.mids, round(markout_s * SECOND_NS)
        for rows, part in flow.chunks():
            requests, time_ns = part.requests, part.requests.time_ns
            bought = (
                part.sign * requests.filled_size * mids.can_value(time_ns, requests.dealt_price)
            )
            later = mids.at(time_ns + horizon_ns)
            self.spread[rows] = 1e4 * bought * (1 - requests.dealt_price / part.mid)
            self.markout[rows] = 1e4 * bought * (later / part.mid - 1)

    def figures(self, group: Groups, groups: int) -> pl.DataFrame:
        """One row for each group."""
        requests, total = self.flow.requests, partial(_total, group, groups)
        count = np.bincount(group, minlength=groups)
        return pl.DataFrame(
            {
                "requests": count,
                "volume": total(requests.size),
                "filled_volume": total(requests.filled_size),
                "rejected": count - total(requests.accepted).astype(int),
                "spread": total(self.spread),
                "markout": total(self.markout),
            }
        )


class Outcomes:
    """Arrays by request, in single precision to save memory. NaN is what the ticks do not cover."""

    def __init__(self, flow: Flow, markout_s: float) -> None:
        self.flow, self._earnings = flow, Earnings(flow, markout_s)
        self.horizons_s = (*[s for s in _ROUND_HORIZONS_S if s < markout_s][-4:], markout_s)
        # A row of marks, then a row of mark-outs for each horizon.
        self.path_bp = np.empty((1 + len(self.horizons_s), len(flow)), np.float32)
        self.edge_bp, self._improvement_bp = np.empty((2, len(flow)), np.float32)
        after_ns = np.array([[round(seconds * SECOND_NS)] for seconds in self.horizons_s])
        for rows, part in flow.chunks():
            self.path_bp[0, rows] = part.mark_bp
            self.path_bp[1:, rows] = part.markouts_bp(part.requests.time_ns + after_ns)
            self.edge_bp[rows] = asked_offset_bp(part.requests, part.mid)
            self._improvement_bp[rows] = part.improvement_bp

    def means(self, measures: NDArray[np.float32], group: Groups, groups: int) -> GroupMeans:
        return group_means(measures, group, groups, self.flow.requests.time_ns, self.horizons_s[-1])

    def figures(self, group: Groups, groups: int) -> pl.DataFrame:
        """One row for each group, with the columns that docs/clients.md defines."""
        requests, filled = self.flow.requests, self.flow.requests.filled_size
        accepted = requests.accepted
        size, mark_bp, markout_bp = requests.size, self.path_bp[0], self.path_bp[-1]
        earned, total = self._earnings.figures(group, groups), partial(_total, group, groups)
        count, volume = earned["requests"].to_numpy(), earned["volume"].to_numpy()
        columns = {
            "requests": count,
            "volume": volume,
            "fill_ratio": total(filled > 0) / np.maximum(count, 1),
            "fill_ratio_by_volume": earned["filled_volume"].to_numpy() / np.where(count, volume, 1),
            "rejected": earned["rejected"].to_numpy(),
        }
        for code, reason in enumerate(requests.reasons):
            if (rejected := ~accepted & (requests.reason == code)).any():
                columns[f"rejected_{reason or 'unknown'}"] = total(rejected).astype(int)
        columns["rejection_cost"] = total(np.where(accepted, 0, -size * mark_bp))
        improvement_bp = self._improvement_bp
        unknown = np.nan if requests.fill_price is None else 0
        columns["improved"] = total(filled * improvement_bp > 0) + unknown
        columns["improvement"] = total(filled * improvement_bp) + unknown
        columns["profit"] = (earned["spread"] + earned["markout"]).to_numpy()
        measured = filled * ~np.isnan(markout_bp)  # a rate rests on whole mark-outs alone
        with np.errstate(invalid="ignore"):
            kept = total(measured * (self.edge_bp - improvement_bp - markout_bp))
            columns["profit_bp"] = kept / total(measured)
        path = self.means(self.path_bp, group, groups)
        for row, name in enumerate(path_names(self.horizons_s)):
            columns[f"{name}_bp"] = path.estimate[row]
            columns[f"{name}_low_bp"], columns[f"{name}_high_bp"] = path.low[row], path.high[row]
        columns["left_out"] = count - path.requests[-1].astype(int)
        floats = pl.col(pl.Float64)
        known = pl.when(floats.is_finite()).then(floats.round(6) + 0.0)  # which clears a -0.0
        return pl.DataFrame(columns).with_columns(known).cast({"improved": pl.Int64})


def _total(group: Groups, groups: int, values: NDArray[Any]) -> Floats:
    """Each group's sum, in which NaN counts as zero."""
    sums = np.zeros(groups)
    for start in range(0, len(group), CHUNK_REQUESTS):
        some = values[rows := slice(start, start + CHUNK_REQUESTS)]
        sums += np.bincount(group[rows], np.where(np.isnan(some), 0, some), groups)
    return sums


def path_names(horizons_s: tuple[float, ...]) -> list[str]:
    """How the columns of the mark and of each horizon's mark-out begin."""
    return ["mark", *(f"markout_{seconds:g}s" for seconds in horizons_s[:-1]), "markout"]
