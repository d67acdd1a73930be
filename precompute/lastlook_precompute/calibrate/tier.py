"""One tier's demand, feedback, latency, marks and mark-outs."""

from dataclasses import dataclass

import numpy as np

from lastlook.config.sections import TOXICITY_KEYS
from lastlook_precompute.calibrate.assumptions import Assumptions, Brief
from lastlook_precompute.calibrate.demand.exposure import Exposure
from lastlook_precompute.calibrate.demand.fit import Demand, fit_demand
from lastlook_precompute.calibrate.demand.score import replay_score
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.markouts import MarkoutFit, fit_markouts
from lastlook_precompute.calibrate.marks.law import MarksFit, fit_law
from lastlook_precompute.calibrate.marks.sample import Sample, sample_marks
from lastlook_precompute.calibrate.practice import protocol_of
from lastlook_precompute.calibrate.rivals import Rivals
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import Mask


@dataclass(frozen=True)
class TierFit:
    counts: list[int]  # of the requests used, by size
    ladder: dict[str, list[Estimate]]  # by key of the config, then by size
    demand: Demand
    sample: Sample
    law: MarksFit
    markouts: MarkoutFit
    assumptions: Assumptions
    own_protocol: str | None  # the desk's, if the logs show it
    requests: int
    reject_rate: float  # for slippage

    @property
    def written_ladder(self) -> dict[str, list[Estimate]]:
        """Without the toxicity if the config has [marks], whose means include it."""
        replaced = TOXICITY_KEYS if self.law.marks else ()
        return {key: estimates for key, estimates in self.ladder.items() if key not in replaced}


def fit_tier(
    desk: QuotedFlow,
    rows: Mask,
    name: str | None,
    market: MarketFit,
    rivals: Rivals,
    brief: Brief,
    assumptions: Assumptions,
) -> TierFit:
    asked, flow = desk.requests.only(rows), desk.only(rows & desk.is_answered)
    pairs = rivals.experiment.pairs.only(rows[rivals.experiment.pairs.request])
    exposure = Exposure(flow, rivals.habits, rivals.width, name)
    scores = replay_score(asked, assumptions.reputation)
    sample, normal_law = sample_marks(flow, market, assumptions)
    markouts, markout_bp = fit_markouts(flow, market, brief.markout_s, assumptions)
    cost_bp = np.array([each.value for each in markout_bp])
    demand = fit_demand(flow, pairs, exposure, scores, rivals, cost_bp, assumptions)
    ladder = demand.ladder(demand.curve, demand.today_bp) | normal_law | {"markout_bp": markout_bp}
    return TierFit(
        counts=exposure.counts.astype(int).tolist(),
        ladder=ladder,
        demand=demand,
        sample=sample,
        law=fit_law(sample, brief.marks, assumptions.marks),
        markouts=markouts,
        assumptions=assumptions,
        own_protocol=None if "protocol" in assumptions.keys else protocol_of(desk, flow),
        requests=len(asked.size),
        reject_rate=float(asked.rejected_for_slippage.sum() / max(len(asked.size), 1)),
    )
