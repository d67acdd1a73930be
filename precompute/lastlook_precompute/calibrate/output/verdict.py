"""What a calibration proposes, in one table and a few sentences."""

from collections.abc import Iterator

from lastlook.config.model import Config
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.steps import PriceStep, needs_price_test, whole_gain
from lastlook_precompute.evidence.intervals import Interval
from lastlook_precompute.pages.page import Block, amount

_LIMITS = {
    "nothing": "nothing: this is the best price",
    "max step": "--max-step: refit after a week",
    "evidence": "the evidence is thin",
    "no evidence": "the logs cannot tell",
}


def verdict(desk: DeskFit, steps: dict[str | None, PriceStep], config: Config) -> Iterator[Block]:
    earned = sum(step.earned for step in steps.values())
    decimals = len(amount(abs(earned) or 1).partition(".")[2])

    def gain(each: Interval) -> list[str]:
        mean, low, high = (f"{x:+z,.{decimals}f}" for x in (each.estimate, each.low, each.high))
        return [mean, f"{low} to {high}"]

    rows = [["tier", "spread today", "proposed", "gain", "95% interval", "step limited by"]]
    for name, step in steps.items():
        spreads = (amount(2 * each[0]) for each in (step.today_bp, step.proposed_bp))
        rows.append([name or "all clients", *spreads, *gain(step.gain), _LIMITS[step.limit]])
    if len(steps) > 1:
        rows.append(["the desk", "", "", *gain(whole_gain(steps)), ""])
    yield rows
    yield (
        f"Spreads are in bp, for {desk.sizes[0]:g}M with no inventory in the usual market. Gains "
        f"are in bp·M a day over all sizes, on about {amount(earned)} today. They come from the "
        "fitted demand, so prove them in a trial."
    )
    if notes := " ".join(_notes(desk, steps, config)):
        yield notes


def _notes(desk: DeskFit, steps: dict[str | None, PriceStep], config: Config) -> Iterator[str]:
    if needs_price_test(steps):
        yield (
            "The logs hold too few changes of price to find the best one. Run a price test for a "
            'week (POST /v1/trials with "price_test": 0.1), and calibrate again.'
        )
    if config.usual_market:
        yield f"Give {' and '.join(config.usual_market)} with every quote and decision."
    chosen = {"risk_aversion": desk.risk_aversion, "inventory_limit": desk.inventory_limit}
    if guessed := [
        f"{key} = {each.written:g}" for key, each in chosen.items() if each.source == "default"
    ]:
        yield f"The logs do not show {' or '.join(guessed)}: check, and give yours with --like."
