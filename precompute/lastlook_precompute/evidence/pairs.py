"""Whether logs are of one pair, and of the model's."""

import logging

import numpy as np

from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import BP, DAY_NS, LogError, Requests, Ticks, pair_of

log = logging.getLogger(__name__)


def instrument_of(*logs: Ticks | Requests | None) -> str | None:
    """The one instrument that the logs name, if any does."""
    names = {each.instrument for each in logs if each and each.instrument}
    if len(names) > 1:
        raise LogError(
            f"the logs are of different instruments: {', '.join(sorted(map(repr, names)))}. "
            "Give logs of one, spelt the same in each."
        )
    return names.pop() if names else None


def check_same_level(ticks: Ticks, quoted: Ticks) -> None:
    if not 0.5 < ticks.mid[0] / quoted.mid[0] < 2:
        raise LogError(
            f"the ticks start at {ticks.mid[0]:g} and the quotes at {quoted.mid[0]:g}. "
            "Give logs of one instrument."
        )


def why_apart(market: MidPath, quoted: Ticks, volatility_bp: float) -> str | None:
    """Says so if the ticks are not the quotes' market, though no shift in time explains it."""
    some = np.s_[:: len(quoted.mid) // 10_000 + 1]
    time_ns, mid = quoted.time_ns[some], quoted.mid[some]
    shared = (time_ns >= market.time_ns[0]) & (time_ns <= market.time_ns[-1])
    if not shared.any():
        return None
    apart_bp = np.median(np.abs(market.at(time_ns[shared]) / mid[shared] - 1)) / BP
    age_days = np.median(market.age_ns(time_ns[shared])) / DAY_NS
    if apart_bp <= 1 + 2 * volatility_bp * np.sqrt(age_days):  # what the ticks' age can explain
        return None
    return (
        f"the ticks are a median of {apart_bp:,.1f} bp from the quotes' mids; "
        "give ticks of the same instrument on the same clock (--timezone)"
    )


def check_pair(ticks: Ticks, name: str, tick: float | None = None) -> None:
    """Refuse ticks labelled with another pair than the model's. Warn if they only look so."""
    wanted, stated = pair_of(name), pair_of(ticks.instrument or "")
    pair = stated or ticks.pair_in_name
    if wanted and pair and pair != wanted:
        problem = f"the ticks are of {pair}, and the table is of another pair, {name}."
        if stated and not ticks.is_chosen:
            raise LogError(
                f"{problem} Give a table and ticks of the same pair, or --instrument {pair} to "
                "replay them all the same."
            )
        log.warning("%s", problem)
    if not tick or tick / ticks.mid[0] >= BP / 300:  # a tenth of any usual tick
        return
    usual_mid = tick * 1e5
    if ticks.mid[0] > 300 * usual_mid and not (ticks.mid[:1000] % 0.5).any():
        unit = f"1e-{round(np.log10(ticks.mid[0] / usual_mid))}"
        raise LogError(
            f"the ticks' prices are whole numbers, such as {ticks.mid[0]:.0f}, as if they were "
            f"in fixed point and counted units of {unit}. Give that unit, as in --price-unit "
            f"{unit}."
        )
    if not pair:
        log.warning(
            "%s's tick of %g is far too fine for a mid of %g, as if the table were of another "
            "pair. Check that the table and the ticks are of the same pair.",
            *(name, tick, ticks.mid[0]),
        )
