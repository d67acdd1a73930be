"""A portfolio's parameters: its pairs, and the currencies whose risk they share."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from lastlook.config.model import MIN_MID_TICKS, Config, Name, model_key
from lastlook.config.sections import KeyConflictError, Number, Positive, Section
from lastlook.exposure import SharedRisk

MAX_CURRENCIES = 64
MAX_PAIRS = 500
# At zero some mix of the currencies carries no risk, and the solver has nothing to price.
_MIN_EIGENVALUE = 1e-9


def _code(code: object) -> object:
    if isinstance(code, str) and not (len(code) == 3 and code.isascii() and code.isalnum()):
        raise ValueError("must be a currency's three letters")
    return code.upper() if isinstance(code, str) else code


def _each_once(by_code: object) -> object:
    """Codes are read in any case, so TOML does not see every repeat."""
    if isinstance(by_code, Mapping):
        for code, count in Counter(str(code).upper() for code in by_code).items():
            if count > 1:
                raise ValueError(f"has {code} twice; remove one")
    return by_code


T = TypeVar("T")
Code = Annotated[str, BeforeValidator(_code)]
ByCode = Annotated[dict[Code, T], BeforeValidator(_each_once)]


class Currency(Section):
    rate: Positive = Field(
        description="the home currency for one unit, such as 1.08 for a euro or 0.0067 for a yen"
    )
    volatility_bp: Positive = Field(
        description="the standard deviation over one day against the home currency, such as 50"
    )
    limit: Positive = Field(description="the largest exposure in its own millions, such as 100")


class PortfolioConfig(Section):
    """Pairs that share one risk. docs/portfolio.md explains each key."""

    name: Name = Field(description='a name in quotes, such as "G10"')
    home: Code = Field(description='the currency in which risk is measured, such as "USD"')
    risk_aversion: Positive = Field(
        description="a number per bp and million of the home currency, such as 0.001"
    )
    currencies: ByCode[Currency] = Field(
        description="lines such as EUR = { rate = 1.08, volatility_bp = 50, limit = 100 }"
    )
    correlation: ByCode[ByCode[Annotated[Number, Field(ge=-1, le=1)]]] = Field(
        {}, description="lines such as EUR = { GBP = 0.7 }"
    )
    pairs: tuple[Config, ...] = Field(description='config files, such as ["EURUSD.toml"]')

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def as_keys(self) -> dict[str, Any]:
        """The keys of the [portfolio] section, with each pair's keys in place of its file."""
        return self.model_dump(exclude={"pairs"}) | {"pairs": [p.as_keys() for p in self.pairs]}

    def rate(self, currency: str) -> float:
        return 1.0 if currency == self.home else self.currencies[currency].rate

    def price(self, pair: Config) -> float:
        """The pair's mid at the portfolio's rates."""
        base, quote = currencies_of(pair.name)
        return self.rate(base) / self.rate(quote)

    def legs(self, pair: Config) -> NDArray[np.float64]:
        """By currency: +1 at the pair's base currency, and -1 at its quote currency."""
        base, quote = currencies_of(pair.name)
        return np.array([float(code == base) - (code == quote) for code in self.currencies])

    @property
    def rates(self) -> NDArray[np.float64]:
        return np.array([currency.rate for currency in self.currencies.values()])

    @property
    def correlation_matrix(self) -> NDArray[np.float64]:
        places = {code: place for place, code in enumerate(self.currencies)}
        matrix = np.eye(len(places))
        for one, row in self.correlation.items():
            for other, value in row.items():
                matrix[places[one], places[other]] = matrix[places[other], places[one]] = value
        return matrix

    @property
    def covariance(self) -> NDArray[np.float64]:
        """Of the currencies' moves against the home currency, in bp² a day."""
        volatilities = [currency.volatility_bp for currency in self.currencies.values()]
        return self.correlation_matrix * np.outer(volatilities, volatilities)

    def shared_risk(self, pair: Config, weights: Mapping[str, float]) -> SharedRisk:
        """`weights` are the pair's priced inventory for one million of each currency."""
        base, quote = currencies_of(pair.name)
        return SharedRisk(
            portfolio=self.name,
            pairs=tuple(model_key(each.name) for each in self.pairs),
            home=self.home,
            base=base,
            quote=quote,
            rate=self.price(pair),
            rates={code: currency.rate for code, currency in self.currencies.items()},
            weights={code: float(weights[code]) for code in self.currencies},
            limits={code: currency.limit for code, currency in self.currencies.items()},
        )

    @model_validator(mode="after")
    def _is_a_portfolio(self) -> Self:
        if not 1 <= len(self.currencies) <= MAX_CURRENCIES:
            raise KeyConflictError("currencies", f"must list from 1 to {MAX_CURRENCIES} currencies")
        if self.home in self.currencies:
            problem = f"lists {self.home}, the home currency, which carries no risk; remove it"
            raise KeyConflictError("currencies", problem)
        names = [model_key(pair.name) for pair in self.pairs]
        for pair, name in zip(self.pairs, names, strict=True):
            if names.count(name) > 1:
                raise KeyConflictError("pairs", f"has {name} twice; remove one")
            self._check_pair(pair)
        self._check_links()
        self._check_correlations()
        return self

    def _check_correlations(self) -> None:
        for one, row in self.correlation.items():
            for other, value in row.items():
                if unlisted := {one, other} - self.currencies.keys():
                    problem = f"names {unlisted.pop()}, which is not in [portfolio.currencies]"
                elif one == other and value != 1:
                    problem = f"gives {one} a correlation of {value:g} with itself"
                elif self.correlation.get(other, {}).get(one, value) != value:
                    problem = f"gives {one} and {other} two different correlations"
                else:
                    continue
                raise KeyConflictError("correlation", f"{problem}; remove that entry")
        values, vectors = np.linalg.eigh(self.correlation_matrix)
        if values[0] < _MIN_EIGENVALUE:
            shares = dict(zip(self.currencies, np.abs(vectors[:, 0]), strict=True))
            involved = [code for code, share in shares.items() if share > max(shares.values()) / 3]
            raise KeyConflictError(
                "correlation",
                f"has values for {', '.join(involved)} that no prices could have, since some mix "
                "of them would have no risk, or less than none. One that is left out counts as "
                "0, so state them all, move them toward 0 (a peg may have 0.9999), or estimate "
                "them from ticks",
            )

    def _check_pair(self, pair: Config) -> None:
        base, quote = currencies_of(pair.name)
        if len(quote) != 3 or base == quote:
            problem = "; name it by its two currencies, such as EURUSD"
        elif unlisted := [c for c in (base, quote) if c != self.home and c not in self.currencies]:
            problem = f", whose {unlisted[0]} is not listed; add it to [portfolio.currencies]"
        elif pair.horizon_days is not None:
            problem = ", which sets horizon_days; remove that, since a portfolio has no horizon"
        elif self.price(pair) < MIN_MID_TICKS * pair.tick:
            problem = (
                f", whose price at the currencies' rates is {self.price(pair):.4g}, too small "
                f"for its tick of {pair.tick:g}. Each rate is the {self.home} for one unit of "
                "its currency; check that none is inverted"
            )
        else:
            return
        raise KeyConflictError("pairs", f"has {pair.name}{problem}")

    def _check_links(self) -> None:
        """A currency that cannot be traded back into the home currency could never be unwound."""
        linked, pairs = {self.home}, [{*currencies_of(pair.name)} for pair in self.pairs]
        while reached := {code for pair in pairs if pair & linked for code in pair} - linked:
            linked |= reached
        if apart := [code for code in self.currencies if code not in linked]:
            raise KeyConflictError(
                "currencies",
                f"has {', '.join(apart)}, which no chain of pairs links to {self.home}; add a "
                f"pair such as {apart[0]}{self.home}, or remove the currency",
            )


def currencies_of(pair_name: str) -> tuple[str, str]:
    """The base and quote currencies in a name such as "EURUSD" or "eur/usd"."""
    key = model_key(pair_name)
    return key[:3], key[3:]
