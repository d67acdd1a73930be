"""The state that the journals lead to. Serving, recovery, the audit and the export all use it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Any

from msgspec import Struct

from lastlook.config.score import ScoreRule
from lastlook.policy import Policy
from lastlook_service.books.bodies import Time
from lastlook_service.books.by_version import cached_by_version
from lastlook_service.books.controls import StandingControls
from lastlook_service.books.holdings import Holdings, Roster
from lastlook_service.books.journal import CONTROLS_BOOK, EPOCH, Directive, JournalEntry, Trade
from lastlook_service.books.stores.store import JournalHead


class BookHead(JournalHead, frozen=True, omit_defaults=True):
    """Where a book stands after its last entry."""

    time: Time
    inventory: float = 0.0
    quote_position: float | None = None  # if that entry was made in a portfolio
    mid: float | None = None  # that of the last fill, or the last that an adjustment gave
    mid_time: Time = EPOCH
    pairs: dict[str, int] | None = None  # its portfolio's books, and their sequences when named
    left_at: int = 0  # the sequence at which it last left a portfolio


class Sharing:
    """Which books share risk, as their entries have it. A server's files may say otherwise."""

    def __init__(self, heads: Mapping[str, BookHead]) -> None:
        self.recorded: dict[str, frozenset[str]] = {}  # by book: the pairs that it last named
        self.partners: dict[str, frozenset[str]] = {}  # by book: all in a group with it, itself too
        for book, head in heads.items():
            if head.pairs:
                stayed = (b for b, at in head.pairs.items() if heads.get(b, NEW_BOOK).left_at <= at)
                group = self.recorded[book] = frozenset(stayed)
                for member in group:
                    self.partners[member] = group.union(self.partners.get(member, ()))


class Score(Struct, frozen=True, array_like=True, gc=False):
    """A client's score as its last trade left it, and that trade's tier."""

    score: float
    time: Time
    tier: str | None = None

    def at(self, time: datetime, policy: Policy | None, tier: str | None) -> float:
        """The score at a later time: it halves every `half_life_s`, where `tier` has one."""
        if not (self.score and policy and (rule := decay_rule(policy, tier))):
            return self.score
        return rule.waited(self.score, max((time - self.time).total_seconds(), 0.0))


NEW_BOOK = BookHead(0, "", EPOCH)
NEW_CLIENT = Score(0.0, EPOCH)


class Scores(dict[str, Score]):
    """One book's scores, by client. A fork holds only those that differ from its `source`."""

    source: "Scores | None" = None

    def __missing__(self, client: str) -> Score:
        return NEW_CLIENT if self.source is None else self.source[client]


class DeskState:
    """Every book, and the controls. Its size goes with the clients, and not with the entries."""

    def __init__(self, controls: StandingControls | None = None) -> None:
        self.heads: dict[str, BookHead] = {}  # of the books that have entries
        self.scores: defaultdict[str, Scores] = defaultdict(Scores)
        self.controls = StandingControls() if controls is None else controls
        self._holdings: dict[str, Holdings] = {}  # by portfolio: sums over `heads`, once asked for
        self._sharing: Sharing | None = None  # likewise
        self.views: dict[str, Any] = {}  # the keeper's cache for quotes; any entry clears it

    def apply(self, book: str, entry: JournalEntry) -> None:
        """Take in a journal's next entry. This alone says what an entry does to the state."""
        sequence, time = entry.sequence, entry.time
        last = self.heads.get(book, NEW_BOOK)
        mid, mid_time, pairs, left_at = last.mid, last.mid_time, last.pairs, last.left_at
        if isinstance(entry, Trade):
            self.scores[book][entry.client] = Score(entry.score, time, entry.tier)
            if entry.accepted:  # a rejection may have been for a bad mid
                mid, mid_time = entry.mid, time
        elif isinstance(entry, Directive):
            self._move(book, BookHead(sequence, entry.hash, time))
            self.controls.apply(entry)
            return
        else:
            if entry.mid:
                mid, mid_time = entry.mid, time
            if entry.leave_portfolio:
                pairs, left_at = None, sequence
        if entry.pairs:
            pairs = dict(zip(entry.pairs, entry.pair_sequences or (), strict=False))
        base, quote = entry.inventory, entry.quote_position
        head = BookHead(sequence, entry.hash, time, base, quote, mid, mid_time, pairs, left_at)
        self._move(book, head)

    def resume(self, book: str, head: BookHead, scores: Mapping[str, Score]) -> None:
        """Skip a book's entries up to one after which its state is known."""
        self._move(book, head)
        self.scores[book].update(scores)

    def sharing(self) -> Sharing:
        self._sharing = self._sharing or Sharing(self.heads)
        return self._sharing

    def head(self, book: str) -> BookHead:
        return self.heads.get(book, NEW_BOOK)

    def holdings(self, roster: Roster) -> Holdings:
        holdings = self._holdings.get(roster.name)
        if holdings is None or holdings.roster is not roster:
            holdings = self._holdings[roster.name] = Holdings(roster)
            for book in roster.members:
                head = self.head(book)
                holdings.update(book, head.sequence, head.inventory, head.quote_position)
        return holdings

    def fork(self, books: Collection[str], rosters: Collection[Roster]) -> "DeskState":
        """A state in which entries of these books can be tried, while this one stays as it is."""
        fork = DeskState(self.controls.copy() if CONTROLS_BOOK in books else self.controls)
        fork.heads, fork._sharing = self.heads.copy(), self.sharing()
        fork._holdings = {roster.name: self.holdings(roster).copy() for roster in rosters}
        for book in books:
            fork.scores[book].source = self.scores.get(book)
        return fork

    def merge(self, fork: "DeskState", books: Iterable[str]) -> None:
        """Take over what a fork has applied to these books, which have stood still here."""
        for book in books:
            self.resume(book, fork.heads[book], fork.scores[book])
            if book == CONTROLS_BOOK:
                self.controls = fork.controls

    def _move(self, book: str, head: BookHead) -> None:
        last, self.heads[book] = self.heads.get(book, NEW_BOOK), head
        if self.views:
            self.views.clear()
        if head.pairs is not last.pairs or head.left_at != last.left_at:
            self._sharing = None
        for holdings in self._holdings.values():
            if book in holdings.roster.members:
                holdings.update(book, head.sequence, head.inventory, head.quote_position)


def decay_rule(policy: Policy, tier: str | None) -> ScoreRule | None:
    """The rule of a tier whose scores heal with time. A tier that the table lacks has none."""
    rules = score_rules(policy)
    rule = rules.get(tier) or rules.get(None)  # a table without tiers has one rule for all
    return rule if rule and rule.half_life_s else None


@cached_by_version
def score_rules(policy: Policy) -> dict[str | None, ScoreRule]:
    return {name: tier.reputation.rule for name, tier in policy.table.config.by_tier.items()}
