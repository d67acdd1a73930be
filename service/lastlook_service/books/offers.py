"""What a book had on offer through time, as far as its journal shows.

The journal holds no quotes. So this follows all that they depend on, and prices them again.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from datetime import datetime, timedelta
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from lastlook.config.variant import MAIN, OUTSIDE
from lastlook.errors import RequestError
from lastlook.exposure import Position
from lastlook.inputs import ClientTerms, Market
from lastlook.policy import Policy
from lastlook_service.books.history import BookHistory
from lastlook_service.books.journal import EARLIEST, Directive, JournalEntry, Trade
from lastlook_service.books.state import DeskState
from lastlook_service.books.trials import Slot, current_slot

_RECENT_REQUESTS = 20  # a tier is priced at the mean score of the clients who sent its last few
_IDLE = timedelta(hours=1)  # after its last trade, a desk is taken to have closed

Rung = tuple[float, float | None, float | None]  # a size, its bid and its ask


class Offer(NamedTuple):
    """All that the quotes depend on, apart from the market."""

    policy: Policy
    held: float | Position
    tiers: list[ClientTerms]

    def ladder(self, terms: ClientTerms, market: Market) -> list[Rung]:
        config = self.policy.table.config
        # The last trade may have been on another table, which took other keys.
        keys = {key: getattr(market, key) for key in config.usual_market}
        known = {key: value for key, value in keys.items() if value is not None}
        market = Market(mid=market.mid, **config.usual_market | known)
        try:
            quote = self.policy.ladder(market, self.held, terms)
        except RequestError:  # the server would have refused to quote in this state too
            return self.withdrawn()
        return [
            (at.size, at.bid.price if at.bid else None, at.ask.price if at.ask else None)
            for at in quote.levels
        ]

    def withdrawn(self) -> list[Rung]:
        return [(size, None, None) for size in self.policy.table.config.sizes]


class Offers:
    """Give it each of a history's events in turn, and ask it for the offer between them."""

    def __init__(self, history: BookHistory) -> None:
        self._history, self._book, self._state = history, history.book, DeskState()
        self._recent: dict[str | None, deque[str]] = defaultdict(
            lambda: deque(maxlen=_RECENT_REQUESTS)
        )
        self._inventory, self._exposure = 0.0, dict[str, float]()
        self._slot, self._traded_at = Slot(), EARLIEST
        self._by_arm: dict[str, Policy] = {}
        for trade in reversed(history.firsts):  # an arm has slots before its first trade
            self._learn_table(trade)

    def at(self, now: datetime) -> Offer:
        book, state = self._book, self._state
        self._slot = slot = current_slot(state.controls.trials.get(book, ()), now)
        policy = self._by_arm.get(slot.arm) or next(iter(self._by_arm.values()))
        is_unknown = slot.arm not in self._by_arm  # as the desk's own pricer is
        scores, effects = state.scores[book], state.controls.effects(book, now)
        scales, tiers = slot.margin_scales(policy.table.by_tier), []
        for tier in policy.table.by_tier:
            score = fmean(
                [scores[name].at(now, policy, tier) for name in self._recent[tier]] or [0]
            )
            halted, widen_bp = effects[tier, None]
            scale = scales.get(tier, 1.0)
            tiers.append(ClientTerms(tier, score, widen_bp, halted or is_unknown, scale))
        if (risk := policy.shared_risk) and self._exposure.keys() == risk.limits.keys():
            return Offer(policy, risk.position_of_checked(self._exposure), tiers)
        return Offer(policy, self._inventory, tiers)

    def switches(self, until: datetime, of_slots: bool = True) -> Iterator[datetime]:
        """When a control or a slot next starts or ends. Ask for the offer at each."""
        while True:
            edge = self._state.controls.next_edge
            if of_slots and self._slot.end <= until:
                is_open = self._slot.end - _IDLE < self._traded_at
                latest = current_slot(self._state.controls.trials[self._book], until).start
                edge = min(edge, self._slot.end if is_open else max(latest, self._slot.end))
            if edge > until:
                return
            yield edge

    def widening_bp(self, trade: Trade) -> float:
        """The part of a trade's widening that all its tier had, and so is in the offer."""
        effects = self._state.controls.effects(self._book, trade.time)
        return min(trade.widen_bp, effects[trade.tier, None][1])

    def rewind_to(self, trade: Trade) -> bool:
        """If it is the first trade, or its arm has a new table, take the state just before it."""
        if not (self._learn_table(trade) or self._traded_at == EARLIEST):
            return False
        self._inventory = trade.inventory_before
        if (risk := self._history.tables[trade.version].shared_risk) and trade.exposure:
            bought = (trade.size if trade.side == "bid" else -trade.size) * trade.accepted
            self._exposure = risk.after(trade.exposure, -bought, trade.fill_price)
        # The period may have begun after the trades that gave this client its score.
        self._state.apply(self._book, replace(trade, score=trade.score_before))
        if not self._recent[trade.tier]:
            self._recent[trade.tier].append(trade.client)
        return True

    def apply(self, book: str, entry: JournalEntry) -> None:
        if isinstance(entry, Directive) or book == self._book:
            self._state.apply(book, entry)
        if isinstance(entry, Directive):
            return
        self._exposure = entry.exposure or self._exposure
        if book == self._book:
            self._inventory = entry.inventory
            if isinstance(entry, Trade):
                self._traded_at = entry.time
                self._recent[entry.tier].append(entry.client)

    def _learn_table(self, trade: Trade) -> bool:
        """Whether it shows that its arm has another table."""
        arm = MAIN if trade.arm == OUTSIDE else trade.fallback_from or trade.arm or MAIN
        known = self._by_arm.get(arm)
        if known and (known.version, known.limits) == (trade.version, trade.limits):
            return False
        self._by_arm[arm] = Policy(self._history.tables[trade.version], trade.limits)
        return True
