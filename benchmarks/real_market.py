"""Simulated clients on real prices: the logs that they leave, and what a dealer earns from them.

LASTLOOK_TICKS names a folder of days, each `PAIR-YYYYMMDD.zip` with rows of milliseconds since
midnight, bid and ask. The clients share no code with the simulator or the backtest, and follow no
law that calibration could fit exactly.
"""

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import lastlook

FITTED_DAYS = 6
TICK = 1e-5
SIZES = np.array([1, 2, 5, 10, 20])
REQUESTS_PER_DAY = np.array([2000, 800, 600, 400, 100])
PRICE_SENSITIVITY = np.array([3.0, 2.5, 2.0, 1.5, 1.0])
TIGHTEST_BP = -0.1  # demand rises no further inside this offset
FORESIGHT_S = 20
MARKOUT_S = 60
FLOW_DECAY = 0.1
SMOOTHING = 0.01
RISK_AVERSION = 0.001
INVENTORY_LIMIT = 60
LIKE = {
    "name": "EURUSD",
    "tick": TICK,
    "protocol": "symmetric",
    "volatility_bp": 40,
    "above_volatility_range": "halt",
    "risk_aversion": RISK_AVERSION,
    "inventory_limit": INVENTORY_LIMIT,
    "ladder": {"sizes": [1], "requests_per_day": 1, "price_sensitivity": 2, "latency_ms": 100},
    "reputation": {"flow_decay": FLOW_DECAY, "smoothing": SMOOTHING},
}


@dataclass(frozen=True)
class Prices:
    time_s: np.ndarray
    mid: np.ndarray

    @classmethod
    def read(cls, files):
        days = []
        for file in files:
            with zipfile.ZipFile(file) as archive:
                rows = pl.read_csv(archive.read(archive.namelist()[0]), has_header=False).to_numpy()
            date = np.datetime64("{}{}{}{}-{}{}-{}{}".format(*file.stem[-8:]), "s").astype(float)
            days.append([date + rows[:, 0] / 1000, rows[:, 1:3].mean(axis=1).round(8)])
        return cls(*np.hstack(days))

    def open_days(self, time_s):
        """How long the market has been open by each time. A silence of 15 minutes is a closure."""
        waits_s = np.diff(self.time_s, prepend=self.time_s[0])
        return np.interp(time_s, self.time_s, np.cumsum(waits_s * (waits_s <= 900))) / 86_400

    def frame(self):
        return pl.DataFrame({"time": dates(self.time_s), "mid": self.mid})

    def at(self, time_s):
        return np.maximum(np.searchsorted(self.time_s, time_s, side="right") - 1, 0)

    def fall_bp(self, start_s, end_s):
        return 1e4 * (1 - self.mid[self.at(end_s)] / self.mid[self.at(start_s)])


def read_days():
    """The days to calibrate on and the days to replay, or None without real ticks."""
    files = sorted(Path(os.environ.get("LASTLOOK_TICKS", "unset")).glob("*.zip"))
    if len(files) <= FITTED_DAYS:
        return None
    return Prices.read(files[:FITTED_DAYS]), Prices.read(files[FITTED_DAYS:])


def dates(time_s):
    return np.rint(time_s * 1e6).astype("M8[us]")


class Client(NamedTuple):
    """A client's flow is a mix of four habits. A weight of 1 is a whole desk's flow."""

    name: str
    kind: str
    steady: float = 0  # asks at random times
    lean: float = 0  # is ever keener as the quote goes stale, up to 100 times
    pounce: float = 0  # asks about once whenever a quote is 0.1 bp through the mid
    foresee: float = 0  # asks only when the next 20 seconds will favour it by over `least_gain_bp`


class Crowd:
    """Clients on some prices. A draw lists everyone who would ask at the tightest offset."""

    def __init__(self, prices, clients, latency_s, least_gain_bp=0.2):
        self.prices, self.clients, self.latency_s = prices, clients, latency_s
        # Between two of these times, no client's rate of requests changes.
        ticks_s = prices.time_s
        self._edges_s = np.unique([ticks_s, ticks_s + latency_s, ticks_s - FORESIGHT_S])
        days = np.diff(prices.open_days(self._edges_s))
        middles_s = (self._edges_s[1:] + self._edges_s[:-1]) / 2
        fell_bp = prices.fall_bp(middles_s - latency_s, middles_s)
        will_fall_bp = prices.fall_bp(middles_s, middles_s + FORESIGHT_S)
        share_of_time = np.average(abs(will_fall_bp) > least_gain_bp, weights=days) / 2
        by_rung = REQUESTS_PER_DAY * np.exp(-PRICE_SENSITIVITY * TIGHTEST_BP)
        self._rung_shares = by_rung / by_rung.sum()
        self._expected = {}  # by habit and side: the requests so far, at each of the times
        for sign in (1, -1):
            per_day = {
                "steady": by_rung.sum(),
                "lean": by_rung.sum() * np.exp(np.minimum(6 * sign * fell_bp, np.log(100))),
                "pounce": (sign * fell_bp > 0.2) * 86_400 / latency_s,
                "foresee": by_rung.sum() * (sign * will_fall_bp > least_gain_bp) / share_of_time,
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
        changed = np.diff(self.prices.mid, prepend=0) != 0
        prices = Prices(self.prices.time_s[changed], self.prices.mid[changed])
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


class Outcome(NamedTuple):
    reject_rate: float
    earned: np.ndarray  # bp·M a day, for each draw of the clients


class Replay:
    """Draws of a crowd, which every dealer meets alike.

    A dealer earns each fill's edge to the mid a minute later, less the charge for risk.
    """

    def __init__(self, crowd, draws):
        self.crowd, prices = crowd, crowd.prices
        self.days = prices.open_days(prices.time_s[-1])
        trailing = lastlook.TrailingVolatility(LIKE["volatility_bp"])
        ticks = zip(prices.time_s.tolist(), prices.mid.tolist(), strict=True)
        volatility_bp = np.array([trailing.update(*tick) for tick in ticks])
        variance = np.cumsum(volatility_bp**2 * np.diff(prices.open_days(prices.time_s), prepend=0))
        self.draws = []
        for seed in range(100, 100 + draws):
            askers = crowd.draw(seed)
            time_s = askers["time_s"].to_numpy()
            then, now = prices.at(time_s - crowd.latency_s), prices.at(time_s)
            askers = askers.drop("time_s").with_columns(
                # The quote that a client sees was made before the requests from this one on.
                seen=np.searchsorted(time_s, time_s - crowd.latency_s),
                old_mid=prices.mid[then],
                mid=prices.mid[now],
                later_mid=prices.mid[prices.at(time_s + MARKOUT_S)],
                risk=RISK_AVERSION / 2 * np.diff(variance[now], prepend=0),
                old_volatility_bp=volatility_bp[then],
                volatility_bp=volatility_bp[now],
            )
            self.draws.append(askers)

    def of_table(self, table, tier_of=None):
        has_tiers = None not in table.by_tier
        tiers = [tier_of[client.name] if has_tiers else None for client in self.crowd.clients]
        return self.of_policy(lastlook.Policy(table), tiers)

    def of_policy(self, policy, tiers):
        runs = [self._run(policy, tiers, askers) for askers in self.draws]
        requests, rejected, earned = np.transpose(runs)
        return Outcome(rejected.sum() / requests.sum(), earned / self.days)

    def _run(self, policy, tiers, askers):
        if not policy.table.config.volatility_range_bp:
            askers = askers.with_columns(old_volatility_bp=None, volatility_bp=None)
        inventory, inventories, scores = 0.0, [], [0.0] * len(tiers)
        requests = rejected = earned = 0
        for client, rung, sign, widest_bp, worst_score, *market in askers.iter_rows():
            seen, old_mid, mid, later_mid, risk, old_volatility_bp, volatility_bp = market
            inventories.append(inventory)
            earned -= risk * inventory**2
            side, tier, score = "bid" if sign > 0 else "ask", tiers[client], scores[client]
            ladder = policy.quote(old_mid, inventories[seen], score, old_volatility_bp, tier=tier)
            quote, size = getattr(ladder.levels[rung], side), ladder.levels[rung].size
            if quote is None or score > worst_score:
                continue
            if 1e4 * sign * (1 - quote.price / old_mid) >= widest_bp:
                continue
            decision = policy.validate(
                side, size, quote.price, mid, inventory, score, None, volatility_bp, tier=tier
            )
            requests, rejected = requests + 1, rejected + (decision.reason == "slippage")
            if decision.accepted:
                earned += size * 1e4 * sign * (later_mid - decision.fill_price) / mid
            inventory, scores[client] = decision.inventory, decision.score
        return requests, rejected, earned
