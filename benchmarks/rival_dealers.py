"""Clients who have no demand curve. Each takes our price only if it beats its other dealers'.

Those rivals quote a multiple of the market's spread, with noise. The clients share no code with the
product, and `dealing.py` deals with them. Do not change them to suit a method.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.prices import DAY_S, wander

RISK_AVERSION = 0.001
MARKOUT_S = 60
FORESIGHT_S = 20
FLOW_DECAY = 0.1  # a client whose score is R looks at our price with the chance exp(−0.1·R)
SMOOTHING = 0.01
SIZE_POWER = 0.22  # rivals quote 20 million about twice as wide as 1 million
CALENDAR_HOURS = ((12.4, 12.7), (20.9, 21.8))  # UTC: the usual time of US data, and the roll


class Kind(NamedTuple):
    name: str
    clients: int
    looks_per_day: float  # of all these clients, on both sides
    rivals: int
    multiple: float  # a rival's median spread for 1 million, over the market's
    latency_s: float
    habit: str = "steady"  # or "stale", after a move; or "informed", before one
    stream: str | None = None  # the old pricer's


@dataclass(frozen=True)
class Market:
    kinds: tuple[Kind, ...]
    sizes: tuple[float, ...]
    size_shares: tuple[float, ...]
    inventory_limit: float
    noise: float = 0.35  # of the log of each rival's offset
    volatility_power: float = 0.0  # rivals widen with this power of the trailing volatility,
    mood: float = 0.0  # and by a factor that no log holds, whose log has this deviation,
    calendar: float = 1.0  # and by this factor in CALENDAR_HOURS
    between_rungs: bool = False
    spells: float = 0.0  # the deviation of the log odds of selling, which lasts for hours
    split_share: float = 0.0  # of orders, which come in pieces a few seconds apart
    seed: int = 0  # of the clients' sizes and habits

    @cached_property
    def clients(self):
        """Clients of one kind are of very different sizes, and get somewhat different prices."""
        random, parts = np.random.default_rng(self.seed), []
        for kind in self.kinds:
            weight = random.lognormal(0, 1, kind.clients)
            own = {
                "looks_per_day": kind.looks_per_day * weight / weight.sum(),
                "multiple": kind.multiple * random.lognormal(0, 0.08, kind.clients),
            }
            parts.append(pl.DataFrame(kind._asdict() | own, schema_overrides={"stream": pl.String}))
        clients = pl.concat(parts).rename({"name": "kind"})
        numbers = random.permutation(len(clients))
        return clients.with_columns(client=pl.Series([f"client-{n:03}" for n in numbers]))

    @property
    def streams(self):
        return list(dict.fromkeys(kind.stream for kind in self.kinds))

    def looks(self, prices, seed):
        """Each time that a client wants to trade, with the offset that we must beat."""
        random = np.random.default_rng([self.seed, seed])
        minutes = int((prices.time_s[-1] - prices.time_s[0]) // 60) + 2
        mood, spell = wander(random, minutes, 30), wander(random, minutes, 180)
        looks = pl.concat(self._orders(prices, random, habit, spell) for habit in _HABITS)
        looks = self._split(looks, random).filter(pl.col("time_s") < prices.time_s[-1])
        time_s, client, sign, size, most_bp, luck = (c.to_numpy() for c in looks.sort("time_s"))
        quote_s = time_s - self.clients["latency_s"].to_numpy()[client]
        then, now = prices.at(quote_s), prices.at(time_s)
        busy = prices.volatility_bp[then] / prices.usual(prices.volatility_bp)
        rival_bp = prices.spread_bp[then] / 2 * size**SIZE_POWER * busy**self.volatility_power
        rival_bp *= np.exp(self.noise * luck + self.mood * mood[_minute(prices, time_s)])
        rival_bp *= self.clients["multiple"].to_numpy()[client] * by_calendar(
            quote_s, self.calendar
        )
        variance = np.cumsum(prices.volatility_bp**2 * prices.stands_s / DAY_S)
        columns = {
            "time_s": time_s,
            "quote_s": quote_s,
            "client": client,
            "sign": sign,  # 1 on the dealer's bid
            "size": size,
            "rung": np.searchsorted(self.sizes, size),
            "widest_bp": np.minimum(rival_bp, most_bp),
            "worst_score": random.exponential(1 / FLOW_DECAY, len(size)),
            "seen": np.searchsorted(time_s, quote_s),  # the quote was made before this look
            "old_mid": prices.mid[then],
            "mid": prices.mid[now],
            "later_mid": prices.mid[prices.at(time_s + MARKOUT_S)],
            "spread_bp": prices.spread_bp[then],
            "volatility_bp": prices.volatility_bp[then],
            "risk": RISK_AVERSION / 2 * np.diff(variance[now], prepend=0),
        }
        return pl.DataFrame(columns)

    def _orders(self, prices, random, habit, spell):
        """Flow has a daily cycle, and grows with the volatility."""
        weight = (self.clients["looks_per_day"] * (self.clients["habit"] == habit)).to_numpy()
        count = random.poisson(weight.sum() * prices.stands_s.sum() / DAY_S)
        client = random.choice(len(weight), count, p=weight / weight.sum() if count else None)
        cycle = 1 + 0.6 * np.sin(2 * np.pi * (prices.time_s / DAY_S - 0.25))
        rate = prices.stands_s * cycle * prices.volatility_bp**0.5
        time_s, sign, most_bp = _HABITS[habit](self, prices, random, client, rate)
        if sign is None:
            odds = np.exp(self.spells * spell[_minute(prices, time_s)])
            sign = np.where(random.random(count) < odds / (1 + odds), 1, -1)
        rung = random.choice(len(self.sizes), count, p=self.size_shares)
        size = np.take(self.sizes, rung).astype(float)
        if self.between_rungs:
            size = random.uniform(np.take([0, *self.sizes], rung) + 0.01, size).round(2)
        draws = random.normal(size=(count, max(kind.rivals for kind in self.kinds)))
        best = np.minimum.accumulate(draws, axis=1)
        luck = best[np.arange(count), self.clients["rivals"].to_numpy()[client] - 1]
        columns = {"time_s": time_s.round(3), "client": client, "sign": sign.astype(int)}
        orders = pl.DataFrame(columns | {"size": size, "most_bp": most_bp, "luck": luck})
        return orders.filter(pl.col("time_s") > prices.time_s[0] + 5)

    def _split(self, orders, random):
        """Each piece of an order meets the same rivals, a few seconds after the last."""
        is_split = (random.random(len(orders)) < self.split_share) & orders[
            "most_bp"
        ].is_infinite().to_numpy()
        pieces, later = [orders], orders.filter(is_split)
        for _ in range(4):
            waits_s = random.uniform(2, 10, len(later)).round(3)
            pieces.append(later := later.with_columns(pl.col("time_s") + waits_s))
            later = later.filter(random.random(len(later)) < 0.6)
        return pl.concat(pieces)


def _at_random(prices, random, rate, count):
    tick = random.choice(len(rate), count, p=rate / rate.sum())
    return prices.time_s[tick] + random.random(count) * prices.stands_s[tick]


def _steady(_market, prices, random, client, rate):
    return _at_random(prices, random, rate, len(client)), None, np.full(len(client), np.inf)


def _stale(market, prices, random, client, _rate):
    """They ask on the quote from before a jump, if the jump pays for most of its offset."""
    jump_bp = 1e4 * abs(np.diff(prices.mid, prepend=prices.mid[0])) / prices.mid
    is_jump = (jump_bp > np.quantile(jump_bp, 0.9)) & (np.roll(prices.stands_s, 1) > 0)
    latency_s = market.clients["latency_s"].to_numpy()[client]
    time_s = random.choice(prices.time_s[is_jump], len(client))
    time_s = time_s + latency_s * random.uniform(0.1, 0.9, len(client))
    fell_bp = prices.fall_bp(time_s - latency_s, time_s)
    return time_s, np.where(fell_bp > 0, 1, -1), 1.5 * abs(fell_bp)


def _informed(_market, prices, random, client, rate):
    """They know the next 20 seconds, roughly, and pay up to twice the move that they expect."""
    time_s = _at_random(prices, random, rate, len(client))
    fall_bp = prices.fall_bp(time_s, time_s + FORESIGHT_S) * random.normal(1, 0.7, len(client))
    return time_s, np.where(fall_bp > 0, 1, -1), 2 * abs(fall_bp)


_HABITS = {"steady": _steady, "stale": _stale, "informed": _informed}


def _minute(prices, time_s):
    return ((time_s - prices.time_s[0]) // 60).astype(int)


def by_calendar(time_s, factor):
    hour = time_s % DAY_S / 3600
    return np.where(np.searchsorted(np.ravel(CALENDAR_HOURS), hour) % 2, factor, 1.0)


BANK = Market(
    kinds=(
        Kind("corporate", 60, 2000, rivals=1, multiple=1.25, latency_s=0.4),
        Kind("bank", 40, 3500, rivals=3, multiple=1.1, latency_s=0.2),
        Kind("fund", 26, 5000, rivals=7, multiple=0.95, latency_s=0.1),
        Kind("stale", 12, 1000, rivals=3, multiple=1.1, latency_s=0.3, habit="stale"),
        Kind("informed", 12, 1500, rivals=3, multiple=1.1, latency_s=0.1, habit="informed"),
    ),
    sizes=(1, 2, 5, 10, 20),
    size_shares=(0.5, 0.22, 0.15, 0.1, 0.03),
    inventory_limit=60,
)
NERVOUS_BANK = replace(BANK, volatility_power=0.25, mood=0.15)
BROKER = Market(
    kinds=(
        Kind("small", 50, 3000, rivals=2, multiple=1.4, latency_s=0.3, stream="retail"),
        Kind("large", 21, 4000, rivals=4, multiple=1.1, latency_s=0.1, stream="pro"),
        Kind(
            "informed",
            4,
            400,
            rivals=4,
            multiple=1.1,
            latency_s=0.1,
            habit="informed",
            stream="pro",
        ),
    ),
    sizes=(0.5, 1, 3, 5, 10),
    size_shares=(0.45, 0.27, 0.19, 0.06, 0.03),
    inventory_limit=50,
    noise=0.3,
    calendar=1.6,
    between_rungs=True,
    spells=0.6,
    split_share=0.12,
)
