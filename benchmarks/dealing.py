"""A pricer deals with the clients of `rival_dealers.py`: what it earns, and the logs it leaves.

It earns each fill's edge to the mid a minute later, less the charge for risk.

    prices = Prices.made_up(seed=0, days=2)
    rule = Rule.by_hand(BANK, prices)
    dealt = deal(BANK, prices, BANK.looks(prices, seed=0), rule)
    quotes, requests, ticks = dealt.logs()
"""

import ctypes
import subprocess
import tempfile
from collections import namedtuple
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.prices import Prices, dates
from benchmarks.rival_dealers import SIZE_POWER, SMOOTHING, Market, by_calendar

TEST_SLOT_S = 60


@dataclass(frozen=True)
class Rule:
    """A spread for each stream and size, times a width, with a skew and a symmetric tolerance."""

    market: Market
    tick: float
    usual_spread_bp: float
    usual_volatility_bp: float
    offset_bp: np.ndarray  # by stream and size
    skew_bp: float  # for each million held
    tolerance_bp: float
    follow: float = 1.0
    volatility_power: float = 0.0
    calendar: float = 1.0
    price_test: float = 0.0  # each minute, each stream's spreads are 1 ± this times the usual

    @classmethod
    def by_hand(cls, market, prices):
        usual_bp = prices.usual(prices.spread_bp)
        offset_bp = 0.4 * usual_bp * np.power([market.sizes] * len(market.streams), SIZE_POWER)
        usual = usual_bp, prices.usual(prices.volatility_bp)
        return cls(market, prices.tick, *usual, offset_bp, 0.006 * usual_bp, 0.5 * usual_bp)

    @property
    def streams(self):
        return self.market.streams

    def stream_of(self, client, stream):
        return self.streams.index(stream)

    def width(self, stream, time_s, spread_bp, volatility_bp):
        """For arrays."""
        width = np.maximum(1 + self.follow * (spread_bp / self.usual_spread_bp - 1), 0.25)
        width *= (volatility_bp / self.usual_volatility_bp) ** self.volatility_power
        coins = np.random.default_rng(0).choice([-1, 1], (len(self.streams), 100_003))
        coin = coins[stream, (time_s // TEST_SLOT_S).astype(int) % coins.shape[1]]
        return width * by_calendar(time_s, self.calendar) * (1 + self.price_test * coin)

    def meet(self, looks, streams):
        """The functions that quote to a look, and decide on its request."""
        stream = streams[looks["client"].to_numpy()]
        seen = (looks[name].to_numpy() for name in ("quote_s", "spread_bp", "volatility_bp"))
        width, limit = self.width(stream, *seen), self.market.inventory_limit
        flat_bp = (self.offset_bp[stream, looks["rung"].to_numpy()] * width).tolist()
        tolerances_bp, sizes = (self.tolerance_bp * width).tolist(), self.market.sizes

        def quote(n, look, inventory, _score):
            if look.sign * inventory + sizes[look.rung] > limit:
                return None
            price = look.old_mid * (1 - (look.sign * flat_bp[n] + self.skew_bp * inventory) / 1e4)
            return round(price / self.tick) * self.tick

        def decide(n, look, price, inventory, _score):
            move_bp = 1e4 * look.sign * (look.mid / look.old_mid - 1)
            if look.sign * inventory + look.size > limit:
                return None, "inventory_limit"
            if move_bp < -tolerances_bp[n]:
                return None, "slippage"
            return price + look.sign * max(move_bp - tolerances_bp[n], 0) * look.mid / 1e4, None

        return quote, decide

    def ladders(self, stream, time_s, mid, spread_bp, volatility_bp, inventory, _score):
        """Bids and asks by (time, size)."""
        flat_bp = np.outer(
            self.width(stream, time_s, spread_bp, volatility_bp), self.offset_bp[stream]
        )
        for sign in (1, -1):
            price = mid[:, None] * (1 - (sign * flat_bp + self.skew_bp * inventory[:, None]) / 1e4)
            fits = np.add.outer(sign * inventory, self.market.sizes) <= self.market.inventory_limit
            yield np.where(fits, np.rint(price / self.tick) * self.tick, np.nan).round(10)


class Served:
    """A table, priced as a gateway would."""

    def __init__(self, policy):
        self.policy, self.streams = policy, list(policy.table.by_tier)
        self._takes = policy.table.config.usual_market

    def stream_of(self, client, _stream):
        return self.streams.index(self.policy.tier_of(client))

    def _keywords(self, stream, spread_bp, volatility_bp):
        market = {"market_spread_bp": spread_bp, "volatility_bp": volatility_bp}
        return {key: market[key] for key in self._takes} | {"tier": self.streams[stream]}

    def meet(self, _looks, streams):
        streams = streams.tolist()

        def quote(_n, look, inventory, score):
            keywords = self._keywords(streams[look.client], look.spread_bp, look.volatility_bp)
            level = self.policy.quote(look.old_mid, inventory, score, **keywords).levels[look.rung]
            return (side := level.bid if look.sign > 0 else level.ask) and side.price

        def decide(_n, look, price, inventory, score):
            keywords = self._keywords(streams[look.client], look.spread_bp, look.volatility_bp)
            order = "bid" if look.sign > 0 else "ask", look.size, price, look.mid
            decision = self.policy.validate(*order, inventory, score, **keywords)
            return decision.fill_price, decision.reason

        return quote, decide

    def ladders(self, stream, _time_s, mid, spread_bp, volatility_bp, inventory, score):
        keywords = self._keywords(stream, spread_bp, volatility_bp)
        ladders = self.policy.quote_many(mid, inventory, score, **keywords)
        return ladders.bid, ladders.ask


@dataclass(frozen=True)
class Dealt:
    market: Market
    prices: Prices
    pricers: tuple
    requests: pl.DataFrame  # the looks that asked, with what became of each
    earned: float  # bp·M a day

    def logs(self):
        """Quotes, requests and ticks. The quotes are the first pricer's, at each change."""
        quotes = pl.concat(map(self._quotes, range(len(self.pricers[0].streams)))).sort("time")
        return quotes, self.logged_requests(), self.prices.frame()

    def logged_requests(self):
        asked, pricer = self.requests, self.pricers[0]
        requests = pl.DataFrame(
            {
                "time": dates(asked["time_s"].to_numpy()),
                "quote_time": dates(asked["quote_s"].to_numpy()),
                "client": self.market.clients["client"].gather(asked["client"]),
                "side": np.where(asked["sign"] > 0, "bid", "ask"),
                "size": asked["size"],
                "price": asked["price"].round(10),
                "accepted": asked["reason"].is_null(),
                "reason": asked["reason"],
                "fill_price": asked["fill_price"].round(10),
            }
        )
        if pricer.streams != [None]:
            stream = _streams(self.market, pricer)[asked["client"].to_numpy()]
            requests = requests.with_columns(tier=pl.Series(pricer.streams).gather(stream))
        return requests

    def _quotes(self, stream):
        prices, pricer, asked = self.prices, self.pricers[0], self.requests
        filled_s, held = asked["time_s"].to_numpy() + 1e-4, asked["inventory"].to_numpy()
        time_s = np.concatenate(
            [prices.time_s, filled_s, (prices.time_s // TEST_SLOT_S + 1) * TEST_SLOT_S]
        )
        time_s = np.unique(time_s[time_s <= prices.time_s[-1]])
        tick = prices.at(time_s)
        inventory = np.append(0, held)[np.searchsorted(filled_s, time_s, side="right")]
        own = asked.filter(_streams(self.market, pricer)[asked["client"].to_numpy()] == stream)
        seen = prices.mid[tick], prices.spread_bp[tick], prices.volatility_bp[tick]
        bid, ask = pricer.ladders(stream, time_s, *seen, inventory, own["score"].mean() or 0.0)
        both = np.nan_to_num(np.hstack([bid, ask]))
        rows, rungs = np.append(True, (both[1:] != both[:-1]).any(axis=1)), bid.shape[1]
        quotes = {
            "time": dates(time_s[rows]).repeat(rungs),
            "mid": seen[0][rows].repeat(rungs),
            "size": np.tile(np.array(self.market.sizes, float), rows.sum()),
            "bid": bid[rows].ravel(),
            "ask": ask[rows].ravel(),
        }
        name = pricer.streams[stream]
        return pl.DataFrame(quotes | ({"tier": name} if name else {}), nan_to_null=True)


def _streams(market, pricer):
    return np.array([pricer.stream_of(*row) for row in market.clients["client", "stream"].rows()])


def deal(market, prices, looks, *pricers, arm=None):
    """Several pricers share one inventory. `arm` then says whose turn it is at each look."""
    arms = [pricer.meet(looks, _streams(market, pricer)) for pricer in pricers]
    turns = [0] * len(looks) if arm is None else arm.tolist()
    inventory, earned, held, scores, rows = 0.0, 0.0, [], [0.0] * len(market.clients), []
    for n, look in enumerate(map(namedtuple("Look", looks.columns)._make, looks.iter_rows())):
        held.append(inventory)
        earned -= look.risk * inventory**2
        (quote, decide), score = arms[turns[n]], scores[look.client]
        price = quote(n, look, held[look.seen], score)
        if not price or score > look.worst_score:
            continue
        if 1e4 * look.sign * (1 - price / look.old_mid) >= look.widest_bp:
            continue
        fill_price, reason = decide(n, look, price, inventory, score)
        if reason in (None, "slippage"):
            scores[look.client] += SMOOTHING * (bool(reason) - score)
        if reason is None:
            inventory = round(inventory + look.sign * look.size, 9)
            earned += look.size * 1e4 * look.sign * (look.later_mid - fill_price) / look.mid
        rows.append((n, turns[n], price, fill_price, reason, inventory, score))
    schema = {"look": int, "arm": int, "price": float, "fill_price": float, "reason": str}
    answers = pl.DataFrame(rows, schema | {"inventory": float, "score": float}, orient="row")
    requests = looks[answers["look"]].hstack(answers)
    return Dealt(market, prices, pricers, requests, earned / prices.open_days(prices.time_s[-1]))


class Tuner:
    """Tries thousands of rules on some draws of the looks, in C. It leaves out the calendar."""

    def __init__(self, market, prices, draws):
        self._start, self._days = Rule.by_hand(market, prices), prices.open_days(prices.time_s[-1])
        streams, self._draws = _streams(market, self._start), []
        for looks in draws:
            rung, stream = looks["rung"].to_numpy(), streams[looks["client"].to_numpy()]
            looks = looks.drop("time_s", "quote_s").with_columns(
                pl.col("spread_bp") / self._start.usual_spread_bp,
                (pl.col("volatility_bp") / self._start.usual_volatility_bp).log(),
                rung=stream * len(market.sizes) + rung,
                rung_size=np.take(market.sizes, rung),
            )
            self._draws.append(np.array(looks.to_numpy(), float, order="C"))
        self._desk = [len(streams), prices.tick, SMOOTHING, market.inventory_limit]

    def earned(self, rule):
        shape = rule.follow, rule.volatility_power, rule.skew_bp, rule.tolerance_bp
        numbers = np.array([*self._desk, *shape, *rule.offset_bp.ravel()])
        return (
            np.mean([_compiled()(looks, len(looks), numbers) for looks in self._draws]) / self._days
        )

    def best(self):
        """Change one number at a time, by ever smaller steps, and keep whatever earns more."""
        rule, shape = self._start, self._start.offset_bp.shape
        cells = np.eye(np.prod(shape)).reshape(-1, *shape)
        for reach in (0.8, 0.4, 0.2, 0.1, 0.05):
            steps = np.linspace(-reach, reach, 7)
            for cell in (cells.sum(axis=0), *cells):
                rule = self._best_of(
                    rule, "offset_bp", rule.offset_bp * np.exp(np.multiply.outer(steps, cell))
                )
            for key in ("skew_bp", "tolerance_bp"):
                rule = self._best_of(rule, key, getattr(rule, key) * np.exp(2 * steps))
            for key in ("follow", "volatility_power"):
                rule = self._best_of(rule, key, getattr(rule, key) + steps / 2)
        return rule

    def _best_of(self, rule, key, values):
        return max((replace(rule, **{key: value}) for value in values), key=self.earned)


@cache
def _compiled():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("plain_rule.c"), f"{folder}/plain_rule.so"
        subprocess.check_call(["gcc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"])
        earned = ctypes.CDLL(library).earned
    floats = np.ctypeslib.ndpointer(float, flags="C")
    earned.argtypes, earned.restype = (floats, ctypes.c_long, floats), ctypes.c_double
    return earned
