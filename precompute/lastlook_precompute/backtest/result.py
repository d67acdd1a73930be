"""The result of a backtest, and its words and tables for the terminal and the page alike."""

from collections.abc import Iterator

from scipy.special import stdtrit

from lastlook_precompute.backtest.figures import LABELS, Figures, Replay
from lastlook_precompute.pages.page import Block, Rows, decimals_for, span
from lastlook_precompute.pages.result import Result

_MEASURES = {
    "requests": "requests",
    "reject_rate": "reject rate",
    "other_rejections": "rejected for other reasons",
    "toxicity_bp": "mean adverse move, bp",
    "improvement": "improvement given, bp·M",
    "volume": "filled, M",
    "hedged": "hedged, M",
    "risk": "risk, bp·M",
    "profit": "profit in the model, bp·M",
    "edge": "of which edge on fills",
    "markout_cost": "less cost of mark-outs",
    "hedging_cost": "less cost of hedges",
    "objective": "objective, bp·M",
}
_LEADS = {"objective": "the table's lead, in its model", "before_revaluation": "before revaluation"}
_SHOWN_IF_ANY = ("markout_cost", "hedging_cost", "hedged")
_OF_TIERS = ("reject_rate", "requests", "volume", "edge")


class Backtest(Result, Replay, frozen=True, eq=False):
    """The keys that `--json` prints, and time series with a value at each of `times_hours`."""

    json_keys = Figures.__struct_fields__

    @property
    def title(self) -> str:
        return f"Backtest of {self.model}"

    def blocks(self, is_page: bool) -> Iterator[Block]:
        yield (
            f"{self.ticks:,} ticks over {self.hours:,.4g} hours of open market, with a volatility "
            f"of {self.volatility_bp:.1f} bp a day. The table predicts a reject rate of "
            f"{self.predicted_reject_rate:.2%}, and the replay gives {self.reject_rate:.2%}."
        )
        if self.unquoted_share:
            yield f"Nothing is quoted for {self.unquoted_share:.2%} of the time."
        if self.tiers:
            yield self._tiers()
        yield self._measures()
        yield self.note
        yield from self._rivals()
        yield (
            f"Each ± is a 95% interval over {self.runs} draws of the clients on these same prices. "
            "It says nothing of other days, or of an error in the model."
        )
        if is_page:
            from lastlook_precompute.backtest import page  # Matplotlib is slow to load

            yield from (page.market(self), page.risk(self))

    def _measures(self) -> Rows:
        rows, outcomes = [["", *(LABELS[name] for name in self.policies)]], self.policies.values()
        for key, label in _MEASURES.items():
            if key not in _SHOWN_IF_ANY or any(getattr(each, key).mean for each in outcomes):
                rows.append([label, *(self._interval(each, key) for each in outcomes)])
        for key, label in _LEADS.items() if self.lead_over else ():
            rows.append(
                [label, "", *(self._interval(each, key) for each in self.lead_over.values())]
            )
        return rows

    def _tiers(self) -> Rows:
        rows = [["tier", "predicted reject rate", "replayed", "requests", "filled, M", "edge"]]
        for name, own in (self.policies["optimal"].tiers or {}).items():
            cells = (self._interval(own, key) for key in _OF_TIERS)
            rows.append([name, f"{(self.tiers or {})[name].predicted_reject_rate:.2%}", *cells])
        return rows

    def _rivals(self) -> Iterator[str]:
        if self.fixed_tolerance_bp is not None:
            yield f"The fixed tolerance is {self.fixed_tolerance_bp:.2f} bp."
        if rule := self.plain_rule:
            last_look = "firm quotes"
            if rule.tolerance_bp is not None:
                last_look = f"a tolerance of {rule.tolerance_bp:.2f} bp ({rule.protocol})"
            yield (
                f"The plain rule has a spread of {span(rule.spread_bp, '.2f')} bp, a skew of "
                f"{rule.skew_bp:.3g} bp a million, and {last_look}."
                + " It widens with the market."
                * (self.market_spreads_bp is not None)
            )

    def _interval(self, figures: object, key: str) -> str:
        """To two digits of the margin, so that a metal's tiny amounts show too."""
        estimate = getattr(figures, key)
        margin = estimate.stderr * stdtrit(self.runs - 1, 0.975)
        style = ".2%" if key == "reject_rate" else f"z,.{decimals_for(margin, 2)}f"
        return f"{estimate.mean:{style}} ± {margin:{style}}"
