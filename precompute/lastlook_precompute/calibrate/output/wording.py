"""The sentences about a fit: the verdicts, and what the user should read before trusting it."""

from collections import defaultdict
from collections.abc import Iterator

from lastlook_precompute.calibrate.demand.fit import LOGISTIC_LEVEL
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.markouts import MarkoutFit
from lastlook_precompute.calibrate.marks.law import MOSTLY_ZERO, MarksFit, TailShares
from lastlook_precompute.calibrate.marks.normality import NORMAL_LEVEL
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.evidence.hours import period

POOR_FIT = 0.001
SOURCES = {"logs": "from the logs", "like": "from --like", "default": "a default"}
_NOT_NORMAL = (
    "the logs clearly reject the normal law of marks, so do not trust the reject rates that this "
    "config predicts. Leave out --marks normal."
)


def cautions(desk: DeskFit) -> Iterator[str]:
    """What the user must act on. The config and the page have each value's own doubts."""
    yield from doubts("volatility_bp", [desk.market.volatility_bp])
    bounds = desk.brief.like.keys.get("volatility_range_bp")
    if bounds and bounds[1] < desk.highest_volatility_bp:
        yield (
            f"the volatility in the logs reached {desk.highest_volatility_bp:.3g}, and the range "
            f"from --like ends at {bounds[1]:g}. Nothing is quoted above that, so raise it."
        )
    if desk.rivals.habits.is_unexplained:
        yield (
            "the desk's spreads vary, and the logs have only the market's mid, so the config has "
            "no [market]. If the desk widens with the market, this table will not: it will quote "
            "inside the market in news, and lose flow in calm. That can cost a tenth of its "
            "earnings, which the gains shown leave out. Give --ticks with bid and ask."
        )
    busiest = max(desk.tiers.values(), key=lambda tier: tier.requests)
    if unseen := busiest.sample.unseen:
        yield f"the moves that last look guards against are not measured: {unseen}."
    if any(t.law.choice == "normal" and t.law.is_not_normal for t in desk.tiers.values()):
        yield _NOT_NORMAL
    slowest = max(desk.tiers.values(), key=lambda tier: tier.markouts.still_moving_bp or 0)
    yield from markout_notes(slowest.markouts, ignored_share=0.05)


def tier_notes(tier: TierFit, sizes: list[float]) -> Iterator[str]:
    for key, estimates in tier.written_ladder.items():
        if key not in ("requests_per_day", "half_demand_bp"):  # whose doubts are the sensitivity's
            yield from doubts(key, estimates, sizes)
    yield from markout_notes(tier.markouts)
    yield from marks_doubts(tier.law)
    yield from doubts("flow_decay", [tier.demand.feedback.flow_decay])


def doubts(key: str, estimates: list[Estimate], sizes: list[float] | None = None) -> Iterator[str]:
    places = defaultdict(list)
    for n, estimate in enumerate(estimates):
        if estimate.note:
            places[estimate.note].append(f"{sizes[n]:g}M" if sizes else "")
    for doubt, names in places.items():
        yield f"{key} is not identified{f' for {_join(names)}' if sizes else ''}: {doubt}."


def markout_notes(markouts: MarkoutFit, ignored_share: float = 0.0) -> Iterator[str]:
    """Says nothing of requests without a mark-out while they are within `ignored_share`."""
    horizon_s = markouts.horizon_s
    if late := markouts.still_moving_bp:
        yield (
            f"the mark-out is still moving at {horizon_s:g} s: it changed by {late:+.2g} bp "
            f"after {horizon_s / 2:g} s. Try --markout-s {2 * horizon_s:g}, if you hold positions "
            "that long."
        )
    if markouts.requests and markouts.left_out > ignored_share * markouts.requests:
        yield (
            f"{markouts.left_out:,} requests have no mark-out, because the mids end or the market "
            f"closes within {markouts.horizon_s:g} s of them."
        )


def marks_doubts(law: MarksFit) -> Iterator[str]:
    if law.choice == "normal":
        if law.is_not_normal:
            yield _NOT_NORMAL
    elif law.doubt:
        rough = "a rough fit" if law.source == "logs" else SOURCES[law.source]
        written = f"[marks] is {rough}" if law.marks else "The config has the normal law"
        yield f"the tail of the marks is not identified: {law.doubt}. {written}."


def describe(estimate: Estimate) -> str:
    parts = []
    if estimate.doubt:
        rough = "a rough fit" if estimate.source == "logs" else SOURCES[estimate.source]
        parts.append(f"NOT IDENTIFIED, {rough}")
    if interval := estimate.interval:
        low, high = estimate.rounded(interval.low), estimate.rounded(interval.high)
        allowed = f"{low:g} to {high:g}" if interval.stderr else "the same in every request"
        if interval.high < 0 <= estimate.value:
            allowed = f"the logs gave {allowed}, but it cannot be negative"
        elif interval.stderr and not interval.low <= estimate.value <= interval.high:
            allowed = f"the logs gave {allowed}"
        elif estimate.doubt:
            allowed = f"the logs allow {allowed}"
        parts.append(allowed)
    return "; ".join(parts)


def origin(desk: DeskFit) -> str:
    return (
        f"Calibrated from {sum(sum(tier.counts) for tier in desk.tiers.values()):,} requests in "
        f"{desk.hours.days:.3g} open days, {period(desk.hours.bounds_ns)}."
    )


def demand_verdict(tier: TierFit, sizes: list[float]) -> str:
    demand = tier.demand
    if demand.logistic_p_value is None:
        return "The logs cannot tell exponential from logistic demand."
    verdict = "fits clearly" if demand.logistic_p_value < LOGISTIC_LEVEL else "does not fit clearly"
    fits = [
        f"{size:g}M {_p(own.p_value)}"
        for size, own in zip(sizes, demand.groups, strict=True)
        if own.p_value is not None
    ]
    return (
        f"Logistic demand {verdict} better than exponential ({_p(demand.logistic_p_value)}). "
        "The intervals take the form as given. "
        f"Goodness of fit, poor below {POOR_FIT}: {', '.join(fits) or 'too few offsets to test'}."
    )


def marks_verdict(law: MarksFit) -> str:
    if law.normal_p_value is None:
        return "The logs cannot tell whether the marks are normal."
    verdict = "clearly reject" if law.normal_p_value < NORMAL_LEVEL else "do not clearly reject"
    weighted = (
        " The marks change with the offset or the size, so requests are weighted toward those that "
        "this config will meet."
    )
    verdict = f"The logs {verdict} the normal law of marks ({_p(law.normal_p_value)})."
    if law.zero_share > MOSTLY_ZERO:
        verdict = f"{law.zero_share:.0%} of the marks are exactly zero, which no normal law gives."
    return verdict + weighted * law.is_weighted


def tail_rows(tail: TailShares) -> list[list[str]]:
    """A header, and the shares of requests that met an adverse move past a few sizes."""
    rows = [["move past", "observed", "fitted", "95% by days", "normal"]]
    for at in tail.headlines:
        known = tail.low[at] > 0
        interval = f"{_share(tail.low[at])} to {_share(tail.high[at])}" if known else "unknown"
        shares = _share(tail.observed[at]), _share(tail.fitted[at])
        rows.append([f"{tail.move_bp[at]:.3g} bp", *shares, interval, _share(tail.normal[at])])
    return rows


def feedback_verdict(tier: TierFit) -> str:
    feedback, rejected = tier.demand.feedback, f"{tier.reject_rate:.1%} of requests were rejected."
    if feedback.p_value is None:
        return rejected
    verdict = "Requests fell" if feedback.detected else "There is no clear sign that requests fell"
    return (
        f"{rejected} {verdict} after rejections, allowing for offsets and the time of day "
        f"({_p(feedback.p_value)})."
    )


def _join(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _share(share: float) -> str:
    return f"{share:.2%}"


def _p(p_value: float) -> str:
    return "p<0.0001" if p_value < 1e-4 else f"p={p_value:.2g}"
