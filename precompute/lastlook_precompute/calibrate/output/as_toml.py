"""A fit as a config file, whose comments say where each value came from and how sure it is."""

from collections.abc import Iterator

import numpy as np

from lastlook.text.tabular import text_table
from lastlook_precompute.calibrate.config import as_keys, own_volatility_range_bp
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.output import wording
from lastlook_precompute.calibrate.output.wording import SOURCES
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.pages.toml import Comment, KeyPath, to_toml

_MEANINGS = {
    "requests_per_day": "on each side, at zero offset and zero score",
    "price_sensitivity": "per bp of offset",
    "half_demand_bp": "the offset at which demand is halved",
    "latency_ms": "the mean from quote to request",
    "toxicity_bp": "the mean adverse move in the latency, at zero offset",
    "toxicity_decay": "per bp of offset",
    "markout_bp": "the mean adverse move in the {markout_s:g} s after a request",
}

Comments = dict[KeyPath, Comment | str]


def as_toml(desk: DeskFit) -> str:
    chosen = f"{SOURCES[desk.settings_source]}: logs cannot tell"
    counts = np.sum([tier.counts for tier in desk.tiers.values()], axis=0)
    comments: Comments = {
        (): f"{wording.origin(desk)} Ranges are 95% confidence intervals. Check each value "
        "marked NOT IDENTIFIED, and each default, before you quote on it.",
        ("tick",): SOURCES[desk.tick.source],
        **{(key,): chosen for key in desk.settings},
        **_volatility(desk),
        ("ladder", "sizes"): f"millions; requests: {', '.join(map(str, counts))}",
        **{("hedging", key): chosen for key in desk.hedging or ()},
    }
    for name, tier in desk.tiers.items():
        home = () if name is None else ("tiers", name)
        comments |= {home + path: each for path, each in _tier(tier, desk.sizes, chosen)}
        comments.setdefault(home, f"requests: {', '.join(map(str, tier.counts))}")
    return to_toml(as_keys(desk), comments)


def _volatility(desk: DeskFit) -> Comments:
    notes = []
    if desk.hourly_range_bp:
        notes.append(
            "By the hour, volatility ran from {:.3g} to {:.3g}.".format(*desk.hourly_range_bp)
        )
    if desk.marks_rows_bp:
        notes.append(
            "The marks follow volatility: quote and decide with lastlook.TrailingVolatility."
        )
    elif "volatility_range_bp" not in desk.settings:
        bounds = ", ".join(f"{bound:g}" for bound in own_volatility_range_bp(desk))
        notes.append(f"To quote on live volatility, add:\nvolatility_range_bp = [{bounds}]")
    is_given = "volatility_range_bp" in desk.settings
    why = "from --like, widened to suit the logs" if is_given else "with room for a news day"
    comments: Comments = {
        ("volatility_bp",): _estimate("volatility_bp", desk.volatility_bp, *notes),
        ("volatility_range_bp",): why,
    }
    if desk.settings["above_volatility_range"] == "halt":
        comments["above_volatility_range",] = "no quotes and no fills above volatility_range_bp"
    return comments


def _tier(
    tier: TierFit, sizes: list[float], chosen: str
) -> Iterator[tuple[KeyPath, Comment | str]]:
    law = tier.law
    on_marks = [wording.marks_verdict(law), *wording.marks_doubts(law)]
    yield from (((key,), chosen) for key in tier.assumptions.choices())
    yield ("ladder", "demand"), Comment(above=[wording.demand_verdict(tier, sizes)])
    for key, estimates in tier.written_ladder.items():
        above = list(wording.doubts(key, estimates, sizes))
        if key == "toxicity_bp":  # so the config has no [marks] to put these above
            above += on_marks
        elif key == "markout_bp":
            above += wording.markout_notes(tier.markouts)
        items = [f"{n:g}M: {wording.describe(e)}" for n, e in zip(sizes, estimates, strict=True)]
        meaning = _MEANINGS[key].format(markout_s=tier.markouts.horizon_s)
        yield ("ladder", key), Comment(above, meaning, items)

    if law.tail:
        shares = text_table(wording.tail_rows(law.tail), indent="  ", left_columns=0)
        on_marks += ["The shares of requests that met an adverse move:", shares]
    if law.marks:
        meaning = "the move in the latency; positive favours the dealer"
        yield ("marks",), Comment(on_marks, "NOT IDENTIFIED: " * bool(law.doubt) + meaning)
        yield (
            ("marks", "weight"),
            Comment(items=[f"at {v:g}" for v in law.marks.volatility_bp or ()]),
        )
        yield ("marks", "volatility_bp"), "trailing, one for each row of weights"

    yield from ((("reputation", key), chosen) for key in tier.assumptions.reputation_settings())
    if tier.max_priced_score is not None:
        yield ("reputation", "max_priced_score"), "so that no client gains much by being rejected"
    flow_decay, verdict = tier.demand.feedback.flow_decay, wording.feedback_verdict(tier)
    yield ("reputation", "flow_decay"), _estimate("flow_decay", flow_decay, verdict)


def _estimate(key: str, estimate: Estimate, *notes: str) -> Comment:
    return Comment([*notes, *wording.doubts(key, [estimate])], wording.describe(estimate))
