"""A portfolio's exposure, summed from the books of its pairs.

Nothing is stored for a portfolio as a whole. A pair's book holds its inventory of the base
currency and its `quote_position` of the other, so a pair can join or leave without a migration.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, Self

from lastlook.config.model import model_key
from lastlook.policy import Policy
from lastlook_service.books.by_version import cached_by_version
from lastlook_service.books.journal import CONTROLS_BOOK

# Sums are kept as whole numbers, so that the order of the fills cannot change their last digit.
_UNITS_PER_MILLION = 1e9


class PairBook(NamedTuple):
    place: int  # in the portfolio's order of pairs
    base: str
    quote: str
    rate: float  # the pair's price at the config's rates


class Roster:
    """The books of one portfolio. Equal rosters are one object, so they compare by identity."""

    def __init__(
        self, name: str, home: str, pairs: tuple[str, ...], rates: tuple[tuple[str, float], ...]
    ) -> None:
        self.name = name
        self.currencies = [currency for currency, _ in rates]  # all but the home one
        rate = dict(rates) | {home: 1.0}
        self.members = {
            book: PairBook(place, book[:3], book[3:], rate[book[:3]] / rate[book[3:]])
            for place, book in enumerate(map(model_key, pairs))
        }
        self.moved_by = frozenset((*self.members, CONTROLS_BOOK))  # the books that move its quotes


_shared_roster = lru_cache(maxsize=256)(Roster)


def roster_of(policy: Policy | None) -> Roster | None:
    """The portfolio that a policy's pair is in, if any."""
    return _roster_of(policy) if policy and policy.shared_risk else None


@cached_by_version
def _roster_of(policy: Policy) -> Roster:
    risk = policy.shared_risk
    assert risk is not None
    return _shared_roster(risk.portfolio, risk.home, risk.pairs, tuple(risk.rates.items()))


class Holdings:
    """What the books of a portfolio hold between them, at the given `sequences`."""

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.sequences = [0] * len(roster.members)
        self.exposure = dict.fromkeys(roster.currencies, 0.0)  # replaced, never changed in place
        self.read_as = ""  # lets a shared store check that no book has changed since it was read
        self.heads: Mapping[str, object] = {}  # each book's `BookState`, as the store has it
        self._totals = dict.fromkeys(roster.currencies, 0)
        self._by_book = [(0, 0)] * len(roster.members)  # units of the base and the quote currency

    def copy(self) -> Self:
        twin = object.__new__(type(self))  # `copy.copy` would take as long as a trade
        twin.roster, twin.exposure, twin.read_as = self.roster, self.exposure, self.read_as
        twin.sequences, twin._by_book = self.sequences.copy(), self._by_book.copy()
        twin._totals, twin.heads = self._totals.copy(), self.heads
        return twin

    def quote_position(self, book: str) -> float:
        return self._by_book[self.roster.members[book].place][1] / _UNITS_PER_MILLION

    def update(
        self, book: str, sequence: int, inventory: float, quote_position: float | None
    ) -> None:
        """Take a book's new state. An inventory from outside the portfolio has no price."""
        place, base, quote, rate = self.roster.members[book]
        self.sequences[place] = sequence
        if quote_position is None:
            quote_position = -inventory * rate
        units = round(inventory * _UNITS_PER_MILLION), round(quote_position * _UNITS_PER_MILLION)
        if units == (old := self._by_book[place]):
            return
        self._by_book[place] = units
        totals = self._totals
        exposure = self.exposure = self.exposure.copy()
        if base in totals:  # the home currency is not
            totals[base] += units[0] - old[0]
            exposure[base] = totals[base] / _UNITS_PER_MILLION
        if quote in totals:
            totals[quote] += units[1] - old[1]
            exposure[quote] = totals[quote] / _UNITS_PER_MILLION


def remember(cache: dict[Roster, Holdings], holdings: Holdings) -> Holdings:
    """Put holdings in a store's cache, in place of any from before the portfolio was reloaded."""
    if holdings.roster not in cache:
        for roster in [each for each in cache if each.name == holdings.roster.name]:
            del cache[roster]
    cache[holdings.roster] = holdings
    return holdings
