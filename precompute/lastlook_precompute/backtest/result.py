"""The result of a backtest, and its words and tables for the terminal and the page alike."""

import math
from collections.abc import Iterator

from lastlook.tables.table import Floats
from lastlook.text.tabular import text_table
from lastlook_precompute.backtest.figures import Figures, PolicyName, RunMean, margin_of_error
from lastlook_precompute.backtest.ledger import Blotter

LABELS: dict[PolicyName, str] = {
    "optimal": "optimal",
    "firm": "firm quotes",
    "fixed_tolerance": "fixed tolerance",
    "plain": "plain rule",
}
_AMOUNT, _SMALL_AMOUNT = ",.{0}f", ",.{1}f"  # `describe` chooses their decimals
_MEASURES = {
    "profit": ("profit, bp·M", _AMOUNT),
    "edge": ("of which edge on fills", _AMOUNT),
    "markout_cost": ("less cost of mark-outs", _AMOUNT),
    "hedging_cost": ("less cost of hedges", _AMOUNT),
    "risk": ("risk, bp·M", _AMOUNT),
    "objective": ("objective, bp·M", _AMOUNT),
    "reject_rate": ("reject rate", ".2%"),
    "improvement": ("improvement given, bp·M", _SMALL_AMOUNT),
    "requests": ("requests", ",.0f"),
    "volume": ("filled, M", _AMOUNT),
    "hedged": ("hedged, M", _AMOUNT),
    "other_rejections": ("rejected for other reasons", ",.1f"),
    "toxicity_bp": ("mean adverse move, bp", ".3f"),
}
_SHOWN_IF_ANY = ("markout_cost", "hedging_cost", "hedged")
_OF_TIERS = ("reject_rate", "requests", "volume", "edge")


class Backtest(Figures, frozen=True, eq=False):
    """The keys that `--json` prints, and time series with a value at each of `times_hours`."""

    times_hours: Floats
    mids: Floats
    trailing_volatilities_bp: Floats
    table_volatilities_bp: Floats  # what the table priced with; NaN where it did not quote
    predicted_reject_rates: Floats  # NaN likewise
    ledgers: dict[PolicyName, Blotter]  # by (run, time)

    @property
    def figures(self) -> Figures:
        """Without the arrays, for `msgspec.json.encode` and for comparing."""
        return Figures(*(getattr(self, name) for name in Figures.__struct_fields__))

    def __repr__(self) -> str:
        return "\n".join(
            block if isinstance(block, str) else f"\n{text_table(block, indent='  ')}\n"
            for block in describe(self)
        )


def describe(figures: Figures) -> list[str | list[list[str]]]:
    """Paragraphs, and tables whose first row is their header."""
    # A metal's amounts are tiny in millions, so show at least three digits of the volume.
    decimals = max(0, 2 - math.floor(math.log10(figures.policies["optimal"].volume.mean or 100)))

    def interval(estimate: RunMean, style: str) -> str:
        style = style.format(decimals, decimals + 1)
        return f"{estimate.mean:{style}} ± {margin_of_error(estimate.stderr, figures.runs):{style}}"

    def verdict(gap: RunMean) -> str:
        clear = abs(gap.mean) > margin_of_error(gap.stderr, figures.runs)
        word = ("wins" if gap.mean > 0 else "loses") if clear else "too close to call"
        return f"{word} ({interval(gap, _SMALL_AMOUNT)} bp·M)"

    outcomes = figures.policies.values()
    rows = [["", *(LABELS[name] for name in figures.policies)]]
    rows += [
        [label, *(interval(getattr(outcome, key), style) for outcome in outcomes)]
        for key, (label, style) in _MEASURES.items()
        if key not in _SHOWN_IF_ANY or any(getattr(outcome, key).mean for outcome in outcomes)
    ]
    tiers = [["tier", "predicted reject rate", "replayed", "requests", "filled, M", "edge, bp·M"]]
    for name, own in (figures.policies["optimal"].tiers or {}).items():
        cells = (interval(getattr(own, key), _MEASURES[key][1]) for key in _OF_TIERS)
        tiers.append([name, f"{(figures.tiers or {})[name].predicted_reject_rate:.2%}", *cells])
    leads = [
        f"Optimal against {LABELS[name]}: {verdict(lead.objective)}. "
        f"Before the inventory's revaluation: {verdict(lead.before_revaluation)}."
        for name, lead in figures.lead_over.items()
    ]
    return [
        f"{figures.model} on {figures.ticks:,} ticks over {figures.hours:,.4g} hours of open "
        f"market, with a volatility of {figures.volatility_bp:.1f} bp a day.",
        figures.note,
        rows,
        f"The table predicts a reject rate of {figures.predicted_reject_rate:.2%}, and the replay "
        f"gives {figures.reject_rate:.2%}.",
        *([tiers] if figures.tiers else []),
        *_rivals_terms(figures),
        *(leads or ["The table has no rival to be compared with."]),
        f"Each ± is a 95% interval over {figures.runs} draws of the clients on these same prices. "
        "It says nothing of other days.",
    ]


def _rivals_terms(figures: Figures) -> Iterator[str]:
    if figures.fixed_tolerance_bp is not None:
        yield f"The fixed tolerance is {figures.fixed_tolerance_bp:.2f} bp."
    if rule := figures.plain_rule:
        spreads = " to ".join(dict.fromkeys(f"{end(rule.spread_bp):.2f}" for end in (min, max)))
        last_look = "firm quotes"
        if rule.tolerance_bp is not None:
            last_look = f"a tolerance of {rule.tolerance_bp:.2f} bp ({rule.protocol})"
        yield (
            f"The plain rule has a spread of {spreads} bp, a skew of {rule.skew_bp:.3g} bp a "
            f"million, and {last_look}."
        )
