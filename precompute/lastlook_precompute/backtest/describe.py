"""A backtest in words and tables, for the terminal and the page alike."""

from lastlook_precompute.backtest.result import Figures, Mean, PolicyName, margin_of_error

LABELS: dict[PolicyName, str] = {
    "optimal": "optimal",
    "firm": "firm quotes",
    "fixed_tolerance": "fixed tolerance",
}
_MEASURES = {
    "profit": ("profit, bp·M", ",.0f"),
    "edge": ("of which edge on fills", ",.0f"),
    "risk": ("risk, bp·M", ",.0f"),
    "objective": ("objective, bp·M", ",.0f"),
    "reject_rate": ("reject rate", ".2%"),
    "improvement": ("improvement given, bp·M", ",.1f"),
    "requests": ("requests", ",.0f"),
    "other_rejections": ("rejected for other reasons", ",.1f"),
    "toxicity_bp": ("mean adverse move, bp", ".3f"),
}


def describe(figures: Figures) -> list[str | list[list[str]]]:
    """Paragraphs, and one table whose first row is its header."""

    def interval(estimate: Mean, style: str) -> str:
        return f"{estimate.mean:{style}} ± {margin_of_error(estimate.stderr, figures.runs):{style}}"

    def verdict(gap: Mean) -> str:
        clear = abs(gap.mean) > margin_of_error(gap.stderr, figures.runs)
        word = ("wins" if gap.mean > 0 else "loses") if clear else "too close to call"
        return f"{word} ({interval(gap, ',.1f')} bp·M)"

    outcomes = figures.policies.values()
    rows = [["", *(LABELS[name] for name in figures.policies)]]
    rows += [
        [label, *(interval(getattr(outcome, key), style) for outcome in outcomes)]
        for key, (label, style) in _MEASURES.items()
    ]
    if figures.fixed_tolerance_bp is not None:
        rows[0][-1] += f" {figures.fixed_tolerance_bp:.2f} bp"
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
        *(leads or ["The table's quotes are firm, so it has no rival to be compared with."]),
        f"Each ± is a 95% interval over {figures.runs} draws of the clients on these same prices. "
        "It says nothing of other days.",
    ]
