"""One tier's demand, feedback, latency, marks and mark-outs."""

from dataclasses import dataclass

import numpy as np

from lastlook.config.sections import TOXICITY_KEYS
from lastlook_precompute.calibrate.assumptions import Assumptions, Brief
from lastlook_precompute.calibrate.demand.exposure import tabulate_exposure
from lastlook_precompute.calibrate.demand.fit import Demand, fit_demand
from lastlook_precompute.calibrate.demand.score import replay_score
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.markouts import MarkoutFit, fit_markouts
from lastlook_precompute.calibrate.marks.law import MarksFit, fit_law
from lastlook_precompute.calibrate.marks.sample import Sample, sample_marks
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.streams import QuotedFlow


@dataclass(frozen=True)
class TierFit:
    counts: list[int]  # of the requests used, by size
    hours: OpenHours
    ladder: dict[str, list[Estimate]]  # by key of the config, then by size
    demand: Demand
    sample: Sample
    law: MarksFit
    markouts: MarkoutFit
    assumptions: Assumptions
    requests: int
    reject_rate: float  # for slippage
    max_priced_score: float | None = None  # from solving, where the like config has none

    @property
    def written_ladder(self) -> dict[str, list[Estimate]]:
        """Without the toxicity if the config has [marks], whose means include it."""
        replaced = TOXICITY_KEYS if self.law.marks else ()
        return {key: estimates for key, estimates in self.ladder.items() if key not in replaced}


def fit_tier(
    asked: QuotedFlow, market: MarketFit, assumptions: Assumptions, brief: Brief
) -> TierFit:
    flow, scores = asked.answered(), replay_score(asked.requests, assumptions.reputation)
    exposure = tabulate_exposure(flow, scores)
    demand = fit_demand(exposure, flow.sizes, market.least_spread_bp, assumptions)
    sample, normal_law = sample_marks(flow, market, assumptions)
    markouts, markout_bp = fit_markouts(flow, market, brief.markout_s, assumptions)
    ladder = {
        "requests_per_day": [size.requests_per_day for size in demand.sizes],
        "price_sensitivity": [size.price_sensitivity for size in demand.sizes],
        "half_demand_bp": [size.half_demand_bp for size in demand.sizes if size.half_demand_bp],
        **normal_law,
        "markout_bp": markout_bp,
    }
    return TierFit(
        counts=np.bincount(flow.rung, minlength=len(flow.sizes)).tolist(),
        hours=asked.hours,
        ladder={key: estimates for key, estimates in ladder.items() if estimates},
        demand=demand,
        sample=sample,
        law=fit_law(sample, brief.marks, assumptions.like),
        markouts=markouts,
        assumptions=assumptions,
        requests=len(asked),
        reject_rate=float(asked.requests.rejected_for_slippage.mean()),
    )
