"""The result of a backtest, and its words and tables for the terminal and the page alike."""

import math
from collections.abc import Iterator

from scipy.special import stdtrit

from lastlook_precompute.backtest.figures import LABELS, Figures, Replay, RunMean
from lastlook_precompute.pages.page import Block, Rows, span
from lastlook_precompute.pages.result import Result

_AMOUNT, _SMALL_AMOUNT = ",.{0}f", ",.{1}f"  # `_interval` chooses their decimals
_MEASURES = {
    "requests": ("requests", ",.0f"),
    "reject_rate": ("reject rate", ".2%"),
    "other_rejections": ("rejected for other reasons", ",.1f"),
    "toxicity_bp": ("mean adverse move, bp", ".3f"),
    "improvement": ("improvement given, bp·M", _SMALL_AMOUNT),
    "volume": ("filled, M", _AMOUNT),
    "hedged": ("hedged, M", _AMOUNT),
    "risk": ("risk, bp·M", _AMOUNT),
    "profit": ("profit in the model, bp·M", _AMOUNT),
    "edge": ("of which edge on fills", _AMOUNT),
    "markout_cost": ("less cost of mark-outs", _AMOUNT),
    "hedging_cost": ("less cost of hedges", _AMOUNT),
    "objective": ("objective, bp·M", _AMOUNT),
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
            from lastlook_precompute.backtest.page import plates  # Matplotlib is slow to load

            yield from plates(self)

    def _measures(self) -> Rows:
        rows, outcomes = [["", *(LABELS[name] for name in self.policies)]], self.policies.values()
        for key, (label, style) in _MEASURES.items():
            means = [getattr(outcome, key) for outcome in outcomes]
            if key not in _SHOWN_IF_ANY or any(each.mean for each in means):
                rows.append([label, *(self._interval(each, style) for each in means)])
        for key, label in _LEADS.items() if self.lead_over else ():
            gaps = (getattr(lead, key) for lead in self.lead_over.values())
            rows.append([label, "", *(self._interval(gap, _SMALL_AMOUNT) for gap in gaps)])
        return rows

    def _tiers(self) -> Rows:
        rows = [["tier", "predicted reject rate", "replayed", "requests", "filled, M", "edge"]]
        for name, own in (self.policies["optimal"].tiers or {}).items():
            cells = (self._interval(getattr(own, key), _MEASURES[key][1]) for key in _OF_TIERS)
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

    def _interval(self, estimate: RunMean, style: str) -> str:
        # A metal's amounts are tiny in millions, so show at least three digits of the volume.
        decimals = max(0, 2 - math.floor(math.log10(self.policies["optimal"].volume.mean or 100)))
        style = style.format(decimals, decimals + 1)
        margin = estimate.stderr * stdtrit(self.runs - 1, 0.975)
        return f"{estimate.mean:{style}} ± {margin:{style}}"
