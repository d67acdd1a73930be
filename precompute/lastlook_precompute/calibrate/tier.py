"""One tier's demand, feedback, latency, marks and mark-outs."""

from dataclasses import dataclass

import numpy as np

from lastlook.config.sections import TOXICITY_KEYS
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand.exposure import tabulate_exposure
from lastlook_precompute.calibrate.demand.fit import Demand, fit_demand
from lastlook_precompute.calibrate.demand.score import replay_score
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate
from lastlook_precompute.calibrate.flow.matching import Flow, match_requests
from lastlook_precompute.calibrate.flow.streams import TierLogs
from lastlook_precompute.calibrate.markouts import MarkoutFit, fit_markouts
from lastlook_precompute.calibrate.marks.law import Choice, MarksFit, fit_law
from lastlook_precompute.calibrate.marks.moves import MoveMeter, Moves, Sample, fit_latencies
from lastlook_precompute.calibrate.marks.toxicity import Toxicity, fit_toxicity

_MS_PER_DAY = 86_400e3


@dataclass(frozen=True)
class Shared:
    """What the fits of all tiers have in common."""

    meter: MoveMeter
    volatility_bp: float
    tick_bp: float
    least_spread_bp: float  # offsets with a smaller standard deviation count as fixed
    marks: Choice
    markout_s: float


@dataclass(frozen=True)
class TierFit:
    counts: list[int]  # of the requests used, by size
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


def fit_tier(logs: TierLogs, shared: Shared, assumptions: Assumptions) -> TierFit:
    requests, flows = logs.requests, match_requests(logs.streams)
    sizes = [flow.size for flow in flows]
    scores = replay_score(requests, assumptions.reputation)
    exposure = tabulate_exposure(logs.streams, flows, scores)
    demand = fit_demand(exposure, sizes, shared.least_spread_bp, assumptions)
    latencies = fit_latencies(flows, assumptions)
    toxicities, sample = _fit_moves(flows, latencies, shared, assumptions)
    markouts = fit_markouts(flows, shared.meter, shared.markout_s, assumptions)
    ladder = {
        "requests_per_day": [size.requests_per_day for size in demand.sizes],
        "price_sensitivity": [size.price_sensitivity for size in demand.sizes],
        "half_demand_bp": [size.half_demand_bp for size in demand.sizes if size.half_demand_bp],
        "latency_ms": latencies,
        "toxicity_bp": [size.toxicity_bp for size in toxicities],
        "toxicity_decay": [size.toxicity_decay for size in toxicities],
        "markout_bp": markouts.by_size,
    }
    return TierFit(
        counts=[len(flow.sign) for flow in flows],
        ladder={key: estimates for key, estimates in ladder.items() if estimates},
        demand=demand,
        sample=sample,
        law=fit_law(sample, shared.marks, assumptions.like),
        markouts=markouts,
        assumptions=assumptions,
        requests=len(requests.accepted),
        reject_rate=float(requests.rejected_for_slippage.mean()),
    )


def _fit_moves(
    flows: list[Flow], latencies: list[Estimate], shared: Shared, assumptions: Assumptions
) -> tuple[list[Toxicity], Sample]:
    """Each size's toxicity under the normal law, and the sample that `[marks]` is fitted to."""
    meter, counts = shared.meter, [len(flow.sign) for flow in flows]
    coarse = meter.too_coarse(latencies[int(np.argmax(counts))].value)
    moves = [meter.moves(flow) for flow in flows]
    pooled = Moves.joined(moves)
    unseen = meter.doubt(pooled, sum(counts)) or coarse
    toxicities = []
    for flow, own, count in zip(flows, moves, counts, strict=True):
        doubt = meter.doubt(own, count) or coarse
        # Otherwise a small toxic tier would look harmless at the large sizes, where it costs most.
        if count < MIN_REQUESTS and not unseen and not assumptions.describes_tier:
            fit = fit_toxicity(pooled, None, flow.size, shared.least_spread_bp, assumptions)
            toxicities.append(fit.borrowed(doubt))
        else:
            toxicities.append(
                fit_toxicity(own, doubt, flow.size, shared.least_spread_bp, assumptions)
            )
    means_bp = [each.mean_bp(own.offset_bp) for each, own in zip(toxicities, moves, strict=True)]
    days = np.array([latency.value for latency in latencies]) / _MS_PER_DAY
    return toxicities, Sample(
        moves=pooled,
        rung=np.repeat(np.arange(len(flows)), [len(own.move_bp) for own in moves]),
        unseen=unseen,
        normal_mean_bp=np.concatenate(means_bp),
        normal_sd_bp=shared.volatility_bp * np.sqrt(days),
        trailing=meter.trailing,
        tick_bp=shared.tick_bp,
    )
