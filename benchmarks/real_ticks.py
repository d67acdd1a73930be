"""Does the promised reject rate hold on real prices? Calibrate on six days, and replay the rest.

LASTLOOK_TICKS names a folder of days, each `PAIR-YYYYMMDD.zip` with rows of milliseconds since
midnight, bid and ask. The clients here share no code with the simulator or the backtest, and
follow no law that calibration could fit exactly.
"""

import logging
import os
import sys
import zipfile
from bisect import bisect
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import lastlook
from benchmarks.measure import heading
from lastlook_precompute.backtest.crowd import Crowd
from lastlook_precompute.backtest.prediction import predict
from lastlook_precompute.backtest.tape import Tape, VolatilityFeed
from lastlook_precompute.logs import read_ticks
from lastlook_precompute.solver.solve import solve_fixed_tolerance

FITTED_DAYS = 6
TICK = 1e-5
SIZES = np.array([1, 2, 5, 10, 20])
REQUESTS_PER_DAY = np.array([2000, 800, 600, 400, 100])
PRICE_SENSITIVITY = np.array([3.0, 2.5, 2.0, 1.5, 1.0])
FLOW_DECAY = 0.1
RISK_AVERSION = 0.001
TIGHTEST_BP = -0.1  # demand rises no further inside this
CAP = 0.02
RUNS = 24  # draws of the clients on the later days
OTHER_LOGS = 2  # and on the earlier days, which shows how much the logs' own luck matters
LIKE = {
    "name": "EURUSD",
    "tick": TICK,
    "protocol": "symmetric",
    "volatility_bp": 40,
    "risk_aversion": RISK_AVERSION,
    "inventory_limit": 60,
    "ladder": {"sizes": [1], "requests_per_day": 1, "price_sensitivity": 1, "latency_ms": 100},
    "reputation": {"flow_decay": FLOW_DECAY},
}


# Each kind of client is its requests a day, given how far the mid has moved in its favour.
def uninformed(rung, offset_bp):
    return REQUESTS_PER_DAY[rung] * np.exp(-PRICE_SENSITIVITY[rung] * offset_bp)


def lean(rung, offset_bp, stale_bp, latency_s):
    """Ever keener as the quote goes stale, up to 100 times."""
    return uninformed(rung, offset_bp) * np.exp(np.minimum(6 * stale_bp, np.log(100)))


def pounce(rung, offset_bp, stale_bp, latency_s):
    """An arbitrageur asks about once whenever a quote is 0.1 bp through the mid."""
    through = stale_bp > np.maximum(offset_bp, 0.1) + 0.1
    share = REQUESTS_PER_DAY[rung] / REQUESTS_PER_DAY.sum()
    return uninformed(rung, offset_bp) + through * share * 86_400 / latency_s


CLIENTS = {"lean": lean, "pounce": pounce}


class Replay(NamedTuple):
    reject_rate: float
    earned: np.ndarray  # bp·M a day, by run: each fill's edge to the mid, less the risk charge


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

    @property
    def days(self):
        return self.open_s(np.diff(self.time_s)).sum() / 86_400

    @staticmethod
    def open_s(waits_s):
        return np.where(waits_s > 900, 0, waits_s)

    def frame(self):
        return pl.DataFrame({"time": dates(self.time_s), "mid": self.mid})

    def at(self, time_s):
        return np.maximum(np.searchsorted(self.time_s, time_s, side="right") - 1, 0)

    def candidates(self, client, latency_s, seed):
        """Those who would ask at the tightest offset. Each asks if demand exceeds its `height`."""
        random = np.random.default_rng(seed)
        edges_s = np.unique([self.time_s, self.time_s + latency_s])
        lasts_s = self.open_s(np.diff(edges_s))
        middles_s = edges_s[:-1] + lasts_s / 2
        fall_bp = 1e4 * (
            1 - self.mid[self.at(middles_s)] / self.mid[self.at(middles_s - latency_s)]
        )
        parts = []
        for rung in range(len(SIZES)):
            for sign in (1, -1):
                most = client(rung, TIGHTEST_BP, sign * fall_bp, latency_s)
                expected = np.cumsum(most * lasts_s / 86_400)
                draws = random.uniform(0, expected[-1], random.poisson(expected[-1]))
                piece = np.searchsorted(expected, draws)
                time_s = edges_s[piece] + lasts_s[piece] * random.random(len(piece))
                columns = {"time_s": time_s, "rung": rung, "sign": sign}
                columns["stale_bp"] = sign * fall_bp[piece]
                columns["height"] = most[piece] * random.random(len(piece))
                parts.append(pl.DataFrame(columns))
        return pl.concat(parts).filter(pl.col("time_s") > self.time_s[0] + latency_s).sort("time_s")


def dates(time_s):
    return np.rint(time_s * 1e6).astype("M8[us]")


def desk_logs(prices, client, latency_s, seed=0):
    """Of a desk that draws new offsets each minute, and rejects any move past 0.5 bp."""
    random = np.random.default_rng(seed)
    changed = np.diff(prices.mid, prepend=0) != 0
    prices = Prices(prices.time_s[changed], prices.mid[changed])
    minute = np.unique(prices.time_s // 60, return_inverse=True)[1]
    drawn = random.uniform(-0.25, 0.25, (minute[-1] + 1, len(SIZES), 2))[minute]
    offset_bp = drawn + (0.1 + 1 / PRICE_SENSITIVITY)[:, None]
    quoted = (prices.mid[:, None, None] * (1 + offset_bp * [-1e-4, 1e-4])).round(5)
    quotes = {
        "time": dates(prices.time_s).repeat(len(SIZES)),
        "mid": prices.mid.repeat(len(SIZES)),
        "size": np.tile(SIZES, len(prices.mid)),
        "bid": quoted[..., 0].ravel(),
        "ask": quoted[..., 1].ravel(),
    }
    time_s, rung, sign, stale_bp, height = prices.candidates(client, latency_s, seed).to_numpy().T
    rung, row = rung.astype(int), prices.at(time_s - latency_s)
    price = quoted[row, rung, (sign < 0).astype(int)]
    requests = {
        "time": dates(time_s),
        "quote_time": dates(time_s) - np.timedelta64(round(1e6 * latency_s), "us"),
        "side": np.where(sign > 0, "bid", "ask"),
        "size": SIZES[rung],
        "price": price,
        "accepted": stale_bp < 0.5,
    }
    asks = height < client(rung, 1e4 * sign * (1 - price / prices.mid[row]), stale_bp, latency_s)
    return pl.DataFrame(quotes), pl.DataFrame(requests).filter(asks), prices.frame()


class Days:
    """Later prices and clients, which every table meets alike."""

    def __init__(self, prices, client, latency_s, runs):
        self.prices, self.client, self.latency_s = prices, client, latency_s
        trailing = lastlook.TrailingVolatility(LIKE["volatility_bp"])
        ticks = zip(prices.time_s.tolist(), prices.mid.tolist(), strict=True)
        self.volatility_bp = np.array([trailing.update(*tick) for tick in ticks])
        self.open_days = np.cumsum(prices.open_s(np.diff(prices.time_s, prepend=0))) / 86_400
        self.crowds = [prices.candidates(client, latency_s, 100 + run) for run in range(runs)]

    def expected(self, table):
        """The table's own rate, as a backtest predicts it. This is far quicker than one."""
        tape = Tape(read_ticks(self.prices.frame()))
        feed = VolatilityFeed(tape, table.config.volatility_bp)
        return predict(table, Crowd(table, tape, feed))[0]

    def replay(self, table):
        runs = [self._run(lastlook.Policy(table), crowd) for crowd in self.crowds]
        requests, rejected, earned = np.transpose(runs)
        return Replay(rejected.sum() / requests.sum(), earned / self.prices.days)

    def _run(self, policy, crowd):
        axis, time_s = policy.table.config.volatility_range_bp, crowd["time_s"].to_numpy()
        now, then = self.prices.at(time_s), self.prices.at(time_s - self.latency_s)
        variance = np.cumsum(self.volatility_bp**2 * np.diff(self.open_days, prepend=0))
        market = [each[at] for at in (then, now) for each in (self.prices.mid, self.volatility_bp)]
        since_s, states = [-np.inf], [(0.0, 0.0)]
        requests = rejected = earned = charged = 0
        for asker, (old_mid, old_bp, mid, volatility_bp, risk) in zip(
            crowd.iter_rows(), np.transpose([*market, variance[now]]).tolist(), strict=True
        ):
            time_s, rung, sign, stale_bp, height = asker
            if not axis:
                old_bp = volatility_bp = None
            elif max(old_bp, volatility_bp) > axis[1]:
                continue
            side = "bid" if sign > 0 else "ask"
            inventory, score = states[bisect(since_s, time_s - self.latency_s) - 1]
            level = policy.quote(old_mid, inventory, score, old_bp).levels[rung]
            if (quote := getattr(level, side)) is None:
                continue
            offset_bp = 1e4 * sign * (1 - quote.price / old_mid)
            demand = self.client(rung, offset_bp, stale_bp, self.latency_s)
            if height > demand * np.exp(-FLOW_DECAY * score):
                continue
            inventory, score = states[-1]
            decision = policy.validate(
                side, level.size, quote.price, mid, inventory, score, volatility_bp=volatility_bp
            )
            requests, rejected = requests + 1, rejected + (decision.reason == "slippage")
            earned += level.size * 1e4 * sign * (1 - (decision.fill_price or mid) / mid)
            earned, charged = earned - RISK_AVERSION / 2 * inventory**2 * (risk - charged), risk
            since_s.append(time_s)
            states.append((decision.inventory, decision.score))
        return requests, rejected, earned


def read_days():
    """The days to calibrate on and the days to replay, or None without real ticks."""
    files = sorted(Path(os.environ.get("LASTLOOK_TICKS", "unset")).glob("*.zip"))
    if len(files) <= FITTED_DAYS:
        return None
    return Prices.read(files[:FITTED_DAYS]), Prices.read(files[FITTED_DAYS:])


def compare(earlier, later, client, latency_s):
    """For each policy: its name, its predicted reject rate, and what a replay gave."""
    logs, days = desk_logs(earlier, client, latency_s), Days(later, client, latency_s, RUNS)
    fitted = lastlook.calibrate(*logs, LIKE).config
    capped = lastlook.calibrate(*logs, LIKE | {"max_reject_rate": CAP}).config
    axis = {"volatility_range_bp": fitted.volatility_range_bp}
    normal = lastlook.calibrate(*logs, LIKE | axis, marks="normal").config

    table = lastlook.solve(fitted)
    backtest = lastlook.backtest(table, later.frame(), runs=2)
    yield "fitted law", backtest.predicted_reject_rate, days.replay(table)
    for seed in range(1, 1 + OTHER_LOGS):
        other = lastlook.calibrate(*desk_logs(earlier, client, latency_s, seed), LIKE)
        table = lastlook.solve(other.config)
        yield "  from other logs", days.expected(table), days.replay(table)
    yield f"  capped at {CAP:.0%}", None, days.replay(lastlook.solve(capped))
    table, tolerance_bp = lastlook.solve(normal), backtest.fixed_tolerance_bp
    yield "normal law", days.expected(table), days.replay(table)
    table = solve_fixed_tolerance(fitted, tolerance_bp)
    yield f"fixed at {tolerance_bp:.2f} bp", None, days.replay(table)
    yield "firm quotes", None, days.replay(lastlook.solve(fitted.replace(protocol="firm")))


def main(names):
    heading("Real ticks: predicted within a factor of 1.5, and the cap at 2.6% or less")
    if (days := read_days()) is None:
        print(f"  skipped: LASTLOOK_TICKS names no folder of over {FITTED_DAYS} days")
        return
    logging.disable(logging.WARNING)
    for name in names or CLIENTS:
        for latency_ms in (100, 500):
            title = f"{name}, {latency_ms} ms"
            print(f"  {title:<22}predicted  replayed  bp·M a day  the fitted law's lead")
            ours = None
            for policy, predicted, replay in compare(*days, CLIENTS[name], latency_ms / 1000):
                ours = ours or replay
                lead = ours.earned - replay.earned
                print(
                    f"    {policy:<20}{'' if predicted is None else f'{predicted:.2%}':>9}"
                    f"{replay.reject_rate:>10.2%}{replay.earned.mean():>12,.0f}"
                    f"{lead.mean():>10,.0f} ± {lead.std(ddof=1) / RUNS**0.5:.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main(sys.argv[1:])
