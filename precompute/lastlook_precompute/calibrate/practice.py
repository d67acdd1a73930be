"""The desk's own choices, where its logs show them: its skew, its limit and its protocol."""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Interval, standard_error
from lastlook_precompute.evidence.pricing.habits import Habits, known_mean
from lastlook_precompute.evidence.streams import QuotedFlow

_LEAST_CASES = 10
_FLAT_SHARE = 0.35  # of the time


class PastPosition:
    """The sum of the fills, beside the last week's quotes. It knows no hedge or opening balance."""

    def __init__(self, habits: Habits) -> None:
        flow, is_recent = habits.flow, habits.week == habits.weeks - 1
        held = np.append(0, np.cumsum(flow.sign * flow.requests.filled_size))
        self._held = held[np.searchsorted(flow.requests.time_ns, habits.time_ns[is_recent])]
        recent = flow.stream[flow.requests.time_ns >= habits.time_ns[is_recent][0]]
        self._requests = np.bincount(recent, minlength=len(flow.streams))
        self._offset_bp = np.array([offers.offset_bp[..., is_recent] for offers in habits.offers])
        self._skew_bp = (self._offset_bp[:, 0, 0] - self._offset_bp[:, 0, 1]) / 2
        self._largest = flow.sizes[-1]

    def skew_bp(self) -> float | None:
        """How far the smallest size's prices moved for each million, if they clearly did.

        Only small positions count. A table's skew steepens toward its limit, and each refit on its
        own logs would take that for more risk aversion.
        """
        moved_bp = np.diff(self._skew_bp)
        by_size_bp = self._offset_bp[:, :, 0] - self._offset_bp[:, :, 1]
        skewed_bp = np.abs(np.nan_to_num(known_mean(np.concatenate(by_size_bp)), nan=1e9))[:-1]
        is_flat = skewed_bp <= np.quantile(skewed_bp, _FLAT_SHARE)
        filled = np.diff(self._held) * is_flat * ~np.isnan(moved_bp)
        weighted = filled * self._requests[:, None]
        if not (total := float((weighted * filled).sum())):
            return None
        slope = float(np.nansum(weighted * moved_bp)) / total
        pulls = np.nansum(weighted * (moved_bp - slope * filled), axis=0) / total
        is_clear = Interval.normal(slope, standard_error(pulls)).is_clearly_not_zero()
        return (
            slope if is_clear and slope > 0 and np.count_nonzero(filled) >= _LEAST_CASES else None
        )

    def limit(self) -> float | None:
        """The position past which the largest size was not quoted, if it was met on both sides."""
        is_pulled = np.isnan(self._offset_bp[self._requests.argmax(), -1])
        edges = []
        for sign, own, other in ((1, *is_pulled), (-1, *is_pulled[::-1])):
            pulled, quoted = sign * self._held[own & ~other], sign * self._held[~own]
            if not len(pulled) or not len(quoted):
                return None
            edges.append(float(np.quantile(quoted, 0.9999)))
            if np.mean(pulled >= edges[-1]) < 0.9:
                return None
        return float(f"{sum(edges) / 2 + self._largest:.2g}")

    def reach(self) -> float:
        """The largest position that the desk was ready to take, if the skew shows it unhedged."""
        skew_bp = self._skew_bp[self._requests.argmax()]
        known = ~np.isnan(skew_bp)
        if not _correlation(skew_bp[known], self._held[known]) > 0.5:
            return 0.0
        return float(f"{np.ptp(self._held) / 2 + self._largest:.2g}")


def _correlation(first: Floats, second: Floats) -> float:
    varies = len(first) and first.std() and second.std()
    return float(np.corrcoef(first, second)[0, 1]) if varies else 0.0


def protocol_of(desk: QuotedFlow, tier: QuotedFlow) -> str | None:
    """The protocol of the stream that most of a tier's last requests answered."""
    if not len(tier):
        return None
    stream = desk.only(desk.stream == np.bincount(tier.stream[-len(tier) // 10 :]).argmax())
    accepted, rejected = stream.requests.accepted, stream.requests.rejected_for_slippage
    if not rejected.any():
        losses = accepted & (stream.mark_bp < -2 * np.abs(stream.offset_bp))
        return "firm" if np.count_nonzero(losses) >= _LEAST_CASES else None
    if np.count_nonzero(stream.improvement_bp > 0.01) >= _LEAST_CASES:
        return "symmetric"
    # A symmetric desk would have passed on gains as large as the losses that it rejected.
    lost_bp = -stream.mark_bp[rejected & (stream.mark_bp < 0)]
    if stream.requests.fill_price is None or len(lost_bp) < _LEAST_CASES:
        return None
    kept = accepted & (stream.mark_bp > np.median(lost_bp)) & (stream.improvement_bp <= 0.01)
    return "unconstrained" if np.count_nonzero(kept) >= _LEAST_CASES else None
