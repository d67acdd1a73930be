"""A fit as the JSON that docs/calibration.md describes."""

import math
from dataclasses import asdict, fields
from typing import Any

from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.marks.law import MarksFit, TailShares
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.evidence.intervals import Interval


def as_json(desk: DeskFit) -> dict[str, Any]:
    """A desk without tiers has its one tier's keys at the top."""
    tiers = {name: _tier(tier, desk.sizes) for name, tier in desk.tiers.items()}
    requests = sum(tier.requests for tier in desk.tiers.values())
    files = {"quotes": desk.market.quoted, "ticks": desk.market.ticks}
    return {
        "name": desk.name,
        "open_days": desk.hours.days,
        "closed_days": desk.hours.closed_days,
        **{
            name: file and {"crossed": file.crossed, "locked": file.locked, "zero": file.zero}
            for name, file in files.items()
        },
        "volatility_bp": _estimate(desk.market.volatility_bp),
        "hourly_volatility_bp": desk.market.hourly_range_bp and list(desk.market.hourly_range_bp),
        **tiers.get(None, {}),
        "requests": requests,
        "reject_rate": sum(t.requests / requests * t.reject_rate for t in desk.tiers.values()),
        "tiers": None if None in tiers else tiers,
    }


def _tier(tier: TierFit, sizes: list[float]) -> dict[str, Any]:
    demand, kept_ceiling = tier.demand, tier.assumptions.reputation.max_priced_score
    return {
        "requests": tier.requests,
        "reject_rate": tier.reject_rate,
        "demand": demand.form,
        "logistic_p_value": demand.logistic_p_value,
        "ladder": [
            {"size": size, "requests": tier.counts[n], "fit_p_value": demand.sizes[n].fit_p_value}
            | {key: _estimate(estimates[n]) for key, estimates in tier.ladder.items()}
            for n, size in enumerate(sizes)
        ],
        "markouts": asdict(tier.markouts),
        "marks": _law(tier.law),
        "flow_decay": _estimate(demand.feedback.flow_decay),
        "feedback_p_value": demand.feedback.p_value,
        "feedback_detected": demand.feedback.detected,
        "max_priced_score": tier.max_priced_score if kept_ceiling is None else kept_ceiling,
    }


def _law(law: MarksFit) -> dict[str, Any]:
    return {
        "law": "fitted" if law.marks else "normal",
        "source": law.source,
        "identified": law.doubt is None,
        "note": law.doubt,
        "weighted": law.is_weighted,
        "normal_p_value": law.normal_p_value,
        "zero_share": law.zero_share,
        "requests": law.requests,
        "days": law.days,
        **(law.marks.model_dump(mode="json") if law.marks else {}),
        "tail": law.tail and [_tail(law.tail, at) for at in law.tail.headlines],
    }


def _tail(tail: TailShares, at: int) -> dict[str, float | None]:
    values = {key: float(column[at]) for key, column in vars(tail).items()}
    return {key: None if math.isnan(value) else value for key, value in values.items()}


def _estimate(estimate: Estimate) -> dict[str, Any]:
    interval = dict.fromkeys(field.name for field in fields(Interval))
    return {
        "value": estimate.written,
        "source": estimate.source,
        "identified": estimate.doubt is None,
        **(asdict(estimate.interval) if estimate.interval else interval),
        "note": estimate.note,
    }
