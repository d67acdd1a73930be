"""A fit as the JSON that docs/calibration.md describes."""

import math
from dataclasses import asdict, fields
from typing import Any

from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.marks.law import MarksFit, TailShares
from lastlook_precompute.calibrate.steps import PriceStep, needs_price_test, whole_gain
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.evidence.intervals import Interval


def as_json(desk: DeskFit, steps: dict[str | None, PriceStep]) -> dict[str, Any]:
    """A desk without tiers has its one tier's keys at the top."""
    tiers = {name: _tier(tier, desk.sizes, steps.get(name)) for name, tier in desk.tiers.items()}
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
        "market": desk.market_keys,
        **{
            key: {"value": getattr(desk, key).written, "source": getattr(desk, key).source}
            for key in ("risk_aversion", "inventory_limit")
        },
        **tiers.get(None, {}),
        "gain": asdict(whole_gain(steps)) if steps else None,
        "needs_price_test": needs_price_test(steps),
        "requests": requests,
        "reject_rate": sum(t.requests / requests * t.reject_rate for t in desk.tiers.values()),
        "tiers": None if None in tiers else tiers,
    }


def _tier(tier: TierFit, sizes: list[float], step: PriceStep | None) -> dict[str, Any]:
    demand = tier.demand
    return {
        "requests": tier.requests,
        "reject_rate": tier.reject_rate,
        "demand": demand.form,
        "logistic_p_value": demand.logistic_p_value,
        "ladder": [
            {"size": size, "requests": tier.counts[n], "fit_p_value": demand.groups[n].p_value}
            | {key: _estimate(estimates[n]) for key, estimates in tier.ladder.items()}
            for n, size in enumerate(sizes)
        ],
        "markouts": asdict(tier.markouts),
        "marks": _law(tier.law),
        "flow_decay": _estimate(demand.feedback.flow_decay),
        "feedback_p_value": demand.feedback.p_value,
        "feedback_detected": demand.feedback.detected,
        "max_priced_score": step and step.max_priced_score,
        "step": step and _step(step),
    }


def _step(step: PriceStep) -> dict[str, Any]:
    return {
        "spread_today_bp": (2 * step.today_bp).round(4).tolist(),
        "spread_proposed_bp": (2 * step.proposed_bp).round(4).tolist(),
        "gain": asdict(step.gain),
        "limited_by": step.limit,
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
