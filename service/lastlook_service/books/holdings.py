"""A portfolio's exposure, summed from the books of its pairs.

Nothing is stored for a portfolio as a whole. A pair's book holds its inventory of the base
currency, its `quote_position` of the other, and the names of the pairs with which it shares risk.
"""

from functools import lru_cache
from typing import NamedTuple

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
        self.books = frozenset(self.members)
        self.moved_by = self.books | {CONTROLS_BOOK}


_shared_roster = lru_cache(maxsize=256)(Roster)


@cached_by_version
def roster_of(policy: Policy) -> Roster:
    """The portfolio of a policy that has a `shared_risk`."""
    risk = policy.shared_risk
    assert risk is not None
    return _shared_roster(risk.portfolio, risk.home, risk.pairs, tuple(risk.rates.items()))


class Holdings:
    """What the books of a portfolio hold between them, at the given `sequences`."""

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.sequences = [0] * len(roster.members)
        self.exposure = dict.fromkeys(roster.currencies, 0.0)  # replaced, never changed in place
        self._totals = dict.fromkeys(roster.currencies, 0)
        self._by_book = [(0, 0)] * len(roster.members)  # units of the base and the quote currency

    def copy(self) -> "Holdings":
        twin = object.__new__(Holdings)  # `copy.copy` would take as long as a trade
        twin.roster, twin.exposure, twin._totals = self.roster, self.exposure, self._totals.copy()
        twin.sequences, twin._by_book = self.sequences.copy(), self._by_book.copy()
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
