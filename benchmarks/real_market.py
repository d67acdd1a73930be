"""Clients with the paper's demand on real prices: their logs, and how often a table rejects them.

They share no code with the simulator or the backtest, and their marks follow no law that
calibration could fit exactly.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

import lastlook
from benchmarks.prices import dates

TICK = 1e-5
SIZES = np.array([1, 2, 5, 10, 20])
REQUESTS_PER_DAY = np.array([2000, 800, 600, 400, 100])
PRICE_SENSITIVITY = np.array([3.0, 2.5, 2.0, 1.5, 1.0])
TIGHTEST_BP = -0.1  # demand rises no further inside this offset
FLOW_DECAY = 0.1
SMOOTHING = 0.01
LIKE = {
    "name": "EURUSD",
    "tick": TICK,
    "protocol": "symmetric",
    "volatility_bp": 40,
    "above_volatility_range": "halt",
    "risk_aversion": 0.001,
    "inventory_limit": 60,
    "ladder": {"sizes": [1], "requests_per_day": 1, "price_sensitivity": 2, "latency_ms": 100},
    "reputation": {"flow_decay": FLOW_DECAY, "smoothing": SMOOTHING},
}


class Client(NamedTuple):
    """A client's flow is a mix of three habits. A weight of 1 is a whole desk's flow."""

    name: str
    steady: float = 0  # asks at random times
    lean: float = 0  # is ever keener as the quote goes stale, up to 100 times
    pounce: float = 0  # asks about once whenever a quote is 0.1 bp through the mid


class Crowd:
    """Clients on some prices. A draw lists everyone who would ask at the tightest offset."""

    def __init__(self, prices, clients, latency_s):
        self.prices, self.clients, self.latency_s = prices, clients, latency_s
        # Between two of these times, no client's rate of requests changes.
        ticks_s = prices.time_s
        self._edges_s = np.unique([ticks_s, ticks_s + latency_s])
        days = np.diff(prices.open_days(self._edges_s))
        middles_s = (self._edges_s[1:] + self._edges_s[:-1]) / 2
        fell_bp = prices.fall_bp(middles_s - latency_s, middles_s)
        by_rung = REQUESTS_PER_DAY * np.exp(-PRICE_SENSITIVITY * TIGHTEST_BP)
        self._rung_shares = by_rung / by_rung.sum()
        self._expected = {}  # by habit and side: the requests so far, at each of the times
        for sign in (1, -1):
            per_day = {
                "steady": by_rung.sum(),
                "lean": by_rung.sum() * np.exp(np.minimum(6 * sign * fell_bp, np.log(100))),
                "pounce": (sign * fell_bp > 0.2) * 86_400 / latency_s,
            }
            for habit, rate in per_day.items():
                self._expected[habit, sign] = np.append(0, np.cumsum(rate * days))

    def draw(self, seed):
        """Each row asks if the offset is under `widest_bp` and the score under `worst_score`."""
        random, parts = np.random.default_rng(seed), []
        for (habit, sign), expected in self._expected.items():
            weights = np.array([getattr(client, habit) for client in self.clients], float)
            if not (count := random.poisson(weights.sum() * expected[-1])):
                continue
            drawn = np.sort(random.uniform(0, expected[-1], count))
            time_s = np.interp(drawn, expected, self._edges_s)
            rung = random.choice(len(SIZES), count, p=self._rung_shares)
            stale_bp = sign * self.prices.fall_bp(time_s - self.latency_s, time_s)
            by_demand = TIGHTEST_BP + random.exponential(1 / PRICE_SENSITIVITY[rung])
            columns = {
                "time_s": time_s,
                "client": random.choice(len(weights), count, p=weights / weights.sum()),
                "rung": rung,
                "sign": sign,
                "widest_bp": stale_bp - 0.1 if habit == "pounce" else by_demand,
                "worst_score": random.exponential(1 / FLOW_DECAY, count),
            }
            parts.append(pl.DataFrame(columns))
        askers = pl.concat(parts).sort("time_s")
        return askers.filter(pl.col("time_s") > self.prices.time_s[0] + self.latency_s)

    def logs(self, seed=0):
        """The quotes, requests and ticks of a desk that treats all its clients alike.

        It draws new offsets each minute, and rejects any move past 0.5 bp.
        """
        prices = self.prices
        minute = np.unique(prices.time_s // 60, return_inverse=True)[1]
        drawn = np.random.default_rng(seed).uniform(-0.25, 0.25, (minute[-1] + 1, len(SIZES), 2))
        offset_bp = drawn[minute] + (0.1 + 1 / PRICE_SENSITIVITY)[:, None]
        exact = prices.mid[:, None, None] * (1 + offset_bp * [-1e-4, 1e-4])
        quoted = (np.rint(exact / TICK) * TICK).round(8)
        quotes = {
            "time": dates(prices.time_s).repeat(len(SIZES)),
            "mid": prices.mid.repeat(len(SIZES)),
            "size": np.tile(SIZES, len(prices.mid)),
            "bid": quoted[..., 0].ravel(),
            "ask": quoted[..., 1].ravel(),
        }
        time_s, client, rung, sign, widest_bp, _ = (each.to_numpy() for each in self.draw(seed + 1))
        row = prices.at(time_s - self.latency_s)
        price = quoted[row, rung, (sign < 0).astype(int)]
        requests = {
            "time": dates(time_s),
            "quote_time": dates(time_s) - np.timedelta64(round(1e6 * self.latency_s), "us"),
            "client": np.array([each.name for each in self.clients])[client],
            "side": np.where(sign > 0, "bid", "ask"),
            "size": SIZES[rung],
            "price": price,
            "accepted": sign * prices.fall_bp(time_s - self.latency_s, time_s) < 0.5,
        }
        asks = 1e4 * sign * (1 - price / prices.mid[row]) < widest_bp
        return pl.DataFrame(quotes), pl.DataFrame(requests).filter(asks), prices.frame()


def replayed_reject_rate(table, crowd, draws):
    """Over some draws of a crowd, with each quote and decision made by `Policy`."""
    policy, prices, rejections = lastlook.Policy(table), crowd.prices, []
    has_axis = table.config.volatility_range_bp is not None
    for seed in range(100, 100 + draws):
        askers = crowd.draw(seed)
        time_s = askers["time_s"].to_numpy()
        then, now = prices.at(time_s - crowd.latency_s), prices.at(time_s)
        askers = askers.drop("time_s").with_columns(
            # The quote that a client sees was made before the requests from this one on.
            seen=np.searchsorted(time_s, time_s - crowd.latency_s),
            old_mid=prices.mid[then],
            mid=prices.mid[now],
            old_volatility_bp=prices.volatility_bp[then] if has_axis else None,
            volatility_bp=prices.volatility_bp[now] if has_axis else None,
        )
        rejections += _rejections(policy, len(crowd.clients), askers)
    return np.mean(rejections)


def _rejections(policy, clients, askers):
    """For each request, whether it was rejected for slippage."""
    inventory, inventories, scores = 0.0, [], [0.0] * clients
    for client, rung, sign, widest_bp, worst_score, *market in askers.iter_rows():
        seen, old_mid, mid, old_volatility_bp, volatility_bp = market
        inventories.append(inventory)
        side, score = "bid" if sign > 0 else "ask", scores[client]
        level = policy.quote(old_mid, inventories[seen], score, old_volatility_bp).levels[rung]
        if (quote := getattr(level, side)) is None or score > worst_score:
            continue
        if 1e4 * sign * (1 - quote.price / old_mid) >= widest_bp:
            continue
        decision = policy.validate(
            side, level.size, quote.price, mid, inventory, score, None, volatility_bp
        )
        inventory, scores[client] = decision.inventory, decision.score
        yield decision.reason == "slippage"
