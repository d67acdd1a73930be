"""Which arm of a trial leads, from the difference within each pair of slots.

Each arm has one slot of a pair, in a random order. So the pairs' differences are uncorrelated, even
where the market's moves and the position carry over, and their scatter gives the interval. It is
then stretched to hold the lead without what each arm made on the position that it inherited.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lastlook_precompute.clients.figures import Earnings
from lastlook_precompute.evidence.intervals import Z_95
from lastlook_precompute.logs import DAY_NS, SECOND_NS
from lastlook_precompute.profit.parts import Dealings, by_name
from lastlook_precompute.profit.turns import FIRST, NEITHER, SECOND, Arms, find_turns

_ERRORS_TO_TELL = 2.8  # a lead of so many standard errors is told from zero four times in five
_SAMPLE = 100_000  # requests from which an arm's skew is measured


@dataclass(frozen=True)
class TrialLead:
    """docs/profit.md defines each field. Without a lead, `problem` says why."""

    arms: list[dict[str, Any]]
    slot_s: float
    days: float
    lead: float | None = None
    low: float | None = None
    high: float | None = None
    lead_share: float | None = None
    inherited: float | None = None
    more_days: float | None = None
    problem: str | None = None
    refused: bool = False


def compare_arms(dealt: Dealings, earnings: Earnings, slot_s: float) -> TrialLead | None:
    """None unless the period has requests of two arms or more."""
    requests = earnings.flow.requests
    arms = by_name(earnings, "arm", requests.arm, requests.arms).remove(arm="").sort("arm")
    if len(names := arms["arm"].to_list()) < 2:
        return None
    codes = {names[0]: FIRST, names[1]: SECOND}
    arm = np.array([codes.get(name, NEITHER) for name in requests.arms], np.int8)[requests.arm]
    time_ns, hours = requests.time_ns[rows := np.flatnonzero(arm != NEITHER)], dealt.flow.mids.hours
    # Between two trials, the desk deals for a while in neither arm.
    pauses = np.flatnonzero((np.diff(rows) > 1) & (np.diff(time_ns) > 2 * slot_s * SECOND_NS))
    days = hours.within(time_ns[0], time_ns[-1]).days
    days -= sum(hours.within(*time_ns[pause : pause + 2]).days for pause in pauses)
    if len(names) > 2:
        problem = f"The requests have {len(names)} arms. Choose one trial with --from and --to."
        return TrialLead(arms.to_dicts(), slot_s, days, problem=problem)
    turns = find_turns(requests, arm, slot_s)
    trial = TrialLead(arms.to_dicts(), float(turns.slot_s), days)
    if cause := turns.unfairness(names):
        problem = (
            f"The arms were not given equal time, so there is no lead: {cause}. Each arm needs one "
            "of every two slots in a row. Check --slot-s, or choose the trial with --from and --to."
        )
        return replace(trial, problem=problem, refused=True)
    starts = np.flatnonzero(np.diff((time_ns // turns.slot_ns + turns.shift) // 2, prepend=-1))
    if len(starts) < 2:
        return replace(trial, problem="The trial is too short for a lead: it needs four slots.")
    from scipy.special import stdtrit  # it loads slowly, and most reports need none

    leads = np.add.reduceat((arm * (earnings.spread + earnings.markout))[rows], starts)
    pairs = max(len(leads), round(days * DAY_NS / (2 * turns.slot_ns)))  # some have no requests
    first, second = arms["profit"]
    lead = second - first
    variance = max(leads @ leads - lead**2 / pairs, 0) * pairs / (pairs - 1)
    half = float(stdtrit(len(leads) - 1, 0.975) * variance**0.5)
    inherited = _inherited(dealt, earnings, arm)
    least, most = sorted([lead, lead - inherited])
    nearest = max(least, -most)  # the smaller lead's size; negative if their signs differ
    more_days = 0.0 if nearest > half else None
    if half / 1e6 < nearest <= half:  # a lead grows with the time, and its error with the root
        more_days = days * ((_ERRORS_TO_TELL / Z_95 * half / nearest) ** 2 - 1)
    trial = replace(trial, lead=lead, low=least - half, high=most + half, inherited=inherited)
    return replace(trial, more_days=more_days, lead_share=lead / first if first > 0 else None)


def _inherited(dealt: Dealings, earnings: Earnings, arm: Arms) -> float:
    """The part of the lead that is due to each arm's taking over the other's position.

    With a skew of s bp a million, a fill earns s·Δ(q²)/2 more than at no position. Alone, a pricer
    pays that back as it unwinds. In a trial, one arm may build what the other pays to unwind.
    """
    flow, inherited = earnings.flow, 0.0
    time_ns, switches = flow.requests.time_ns, np.flatnonzero(np.diff(arm, prepend=np.int8(2)))
    built = np.diff(dealt.held(np.append(time_ns[switches], time_ns[-1] + 1)) ** 2) / 2
    for own in (FIRST, SECOND):
        some = np.flatnonzero(arm == own)[:: len(arm) // _SAMPLE + 1]
        bought = flow.sign[some] * flow.requests.filled_size[some]
        causes = bought * (dealt.held(time_ns[some]) + bought / 2), np.abs(bought)
        skew_bp, _ = np.linalg.lstsq(np.transpose(causes), earnings.spread[some])[0]
        inherited += own * float(skew_bp * built[arm[switches] == own].sum())
    return inherited
