"""A fit as a config file, whose comments say where each value came from and how sure it is."""

from collections.abc import Iterator, Sequence
from textwrap import wrap
from typing import Any, NamedTuple

import numpy as np
import tomlkit
from tomlkit.items import Table

from lastlook.text.tabular import text_table
from lastlook_precompute.calibrate.assumptions import Keys
from lastlook_precompute.calibrate.config import as_keys, own_volatility_range_bp
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.output import wording
from lastlook_precompute.calibrate.output.wording import SOURCES
from lastlook_precompute.calibrate.tier import TierFit

_MEANINGS = {
    "requests_per_day": "Requests on each side, at zero offset and zero score",
    "price_sensitivity": "Per bp of offset",
    "half_demand_bp": "The offset at which demand is halved",
    "latency_ms": "The mean from quote to request",
    "toxicity_bp": "The mean adverse move in the latency, at zero offset",
    "toxicity_decay": "Per bp of offset",
    "markout_bp": "The mean adverse move in the {markout_s:g} s after a request",
}


class Comment(NamedTuple):
    beside: str = ""
    above: Sequence[str] = ()  # paragraphs
    items: Sequence[str] = ()  # for a list: its items each get a line, with one of these beside


KeyPath = tuple[str, ...]
Comments = dict[KeyPath, Comment]


def as_toml(desk: DeskFit) -> str:
    keys, given = as_keys(desk), Comment(SOURCES["like"])
    risk = "matches the desk's own skew" if desk.skew_bp else SOURCES[desk.risk_aversion.source]
    counts = np.sum([tier.counts for tier in desk.tiers.values()], axis=0)
    heading = (
        f"{wording.origin(desk)} Ranges are 95% confidence intervals. Check each value marked "
        "NOT IDENTIFIED, and each default, before you quote on it. Where a tier's step stops short "
        "of the best price that the logs suggest, its demand and mark-out are those that end the "
        "step there, and may lie outside their ranges."
    )
    comments: Comments = {
        ("name",): Comment(above=[heading]),
        ("tick",): Comment(SOURCES[desk.market.tick.source]),
        ("risk_aversion",): Comment(risk),
        ("inventory_limit",): Comment(SOURCES[desk.inventory_limit.source]),
        **{(key,): given for key in desk.brief.like.settings},
        **_volatility(desk),
        ("ladder", "sizes"): Comment(f"millions; requests: {', '.join(map(str, counts))}"),
        ("market",): Comment("give market_spread_bp with every quote and decision"),
        ("market", "halt_multiple"): Comment(
            "no quotes or fills in a market this many times wider"
        ),
    }
    for name, tier in desk.tiers.items():
        home = () if name is None else ("tiers", name)
        comments |= {home + path: each for path, each in _tier(tier, desk.sizes, given)}
        comments[home] = Comment(f"requests: {', '.join(map(str, tier.counts))}")
    document = tomlkit.document()
    _fill(document, keys, (), comments)
    return document.as_string().lstrip()


def _fill(table: tomlkit.TOMLDocument | Table, keys: Keys, at: KeyPath, comments: Comments) -> None:
    for key in sorted(keys, key=lambda key: isinstance(keys[key], dict)):  # sections come last
        beside, above, items = comments.get((*at, key), Comment())
        if above or items:
            table.add(tomlkit.nl())
        for line in "\n".join([*above, beside] if items else above).splitlines():
            for part in wrap(line, 98):
                table.add(tomlkit.comment(part))
        item = tomlkit.table() if isinstance(keys[key], dict) else _item(keys[key], items)
        if isinstance(item, Table):
            _fill(item, keys[key], (*at, key), comments)
        table.add(key, item.comment(beside) if beside and not items else item)


def _item(value: Any, comments: Sequence[str] = ()) -> Any:
    if isinstance(value, float):  # a tick reads better as 0.00001 than as 1e-05
        return tomlkit.value(np.format_float_positional(value, trim="-"))
    if not isinstance(value, list | tuple):
        return tomlkit.item(value)
    array = tomlkit.array()
    if not comments:
        array.extend(map(_item, value))
        return array
    for each, comment in zip(value, comments, strict=True):
        array.add_line(_item(each), comment=comment)
    array.add_line(indent="")
    return array


def _volatility(desk: DeskFit) -> Comments:
    notes, is_given = [], "volatility_range_bp" in desk.brief.like.keys
    if hourly_bp := desk.market.hourly_range_bp:
        notes.append("By the hour, volatility ran from {:.3g} to {:.3g}.".format(*hourly_bp))
    if desk.marks_rows_bp or desk.rivals.width.volatility_power:
        notes.append("Prices follow volatility: quote and decide with lastlook.TrailingVolatility.")
    elif not is_given:
        bounds = ", ".join(f"{bound:g}" for bound in own_volatility_range_bp(desk))
        notes.append(f"To quote on live volatility, add:\nvolatility_range_bp = [{bounds}]")
    why = "from --like, widened to suit the logs" if is_given else "with room for a news day"
    comments: Comments = {
        ("volatility_bp",): _estimate("volatility_bp", desk.market.volatility_bp, *notes),
        ("volatility_range_bp",): Comment(why),
    }
    if "above_volatility_range" not in desk.brief.like.keys:
        comments["above_volatility_range",] = Comment(
            "no quotes or fills above volatility_range_bp"
        )
    return comments


def _tier(tier: TierFit, sizes: list[float], given: Comment) -> Iterator[tuple[KeyPath, Comment]]:
    law = tier.law
    on_marks = [wording.marks_verdict(law), *wording.marks_doubts(law)]
    yield ("protocol",), Comment(SOURCES["logs" if tier.own_protocol else "default"])
    yield from (((key,), given) for key in tier.assumptions.choices)
    yield ("ladder", "demand"), Comment(above=[wording.demand_verdict(tier, sizes)])
    for key, estimates in tier.written_ladder.items():
        above = list(wording.doubts(key, estimates, sizes))
        if key == "toxicity_bp":  # so the config has no [marks] to put these above
            above += on_marks
        elif key == "markout_bp":
            above += wording.markout_notes(tier.markouts)
        items = [f"{n:g}M: {wording.describe(e)}" for n, e in zip(sizes, estimates, strict=True)]
        meaning = _MEANINGS[key].format(markout_s=tier.markouts.horizon_s) + ":"
        yield ("ladder", key), Comment(meaning, above, items)

    if law.tail:
        shares = text_table(wording.tail_rows(law.tail), indent="  ", left_columns=0)
        on_marks += ["The shares of requests that met an adverse move:", shares]
    if law.marks:
        meaning = "the move in the latency; positive favours the dealer"
        rows = [f"at {row_bp:g}" for row_bp in law.marks.volatility_bp or ()]
        yield ("marks",), Comment("NOT IDENTIFIED: " * bool(law.doubt) + meaning)
        yield ("marks", "mean_bp"), Comment(above=on_marks)
        yield ("marks", "weight"), Comment(items=rows)
        yield ("marks", "volatility_bp"), Comment("trailing, one for each row of weights")

    yield from ((("reputation", key), given) for key in tier.assumptions.keys.get("reputation", ()))
    flow_decay, verdict = tier.demand.feedback.flow_decay, wording.feedback_verdict(tier)
    yield ("reputation", "flow_decay"), _estimate("flow_decay", flow_decay, verdict)


def _estimate(key: str, estimate: Estimate, *notes: str) -> Comment:
    return Comment(wording.describe(estimate), [*notes, *wording.doubts(key, [estimate])])
