"""Logs of an imagined desk, drawn without the simulator or any code of the product."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from lastlook_precompute.calibrate.assumptions import Assumptions, Brief
from lastlook_precompute.calibrate.desk import fit_desk
from lastlook_precompute.calibrate.output.as_json import as_json
from lastlook_precompute.clients.tier_file import read_tiers
from lastlook_precompute.evidence.desk_logs import read_desk_logs
from lastlook_precompute.solver.threads import one_blas_thread

MONDAY = np.datetime64("2026-01-05T00:00:00", "us")
DAY_S = 86_400


@dataclass(frozen=True)
class Desk:
    days: float = 3
    sizes: tuple = (1, 5)
    requests_per_day: tuple = (2000, 800)
    price_sensitivity: tuple = (3.0, 2.0)
    half_demand_bp: tuple | None = None
    latency_ms: tuple = (200, 400)
    toxicity_bp: tuple = (0.15, 0.25)
    toxicity_decay: tuple = (0.5, 0.0)
    markout_bp: tuple | None = None  # the mid drifts this far in the 20 s after each request
    informed_share: float = 1.0  # of the requests, which then bear all the toxicity
    volatility_bp: float = 80
    flow_decay: float = 0.0
    half_life_s: float | None = None
    offsets_bp: tuple = (0.1, 0.8)  # each row draws its own from this range
    reject_rates: tuple = (0.02, 0.4)  # and each three hours their own from this
    daily_swing: float = 0.6  # of demand, with the time of day
    bursts: float = 0.0  # the standard deviation of log demand from one hour to the next
    weekends: bool = False
    tick: float | None = None
    row_every_s: float = 60
    tick_every_s: float = 30

    @lru_cache(maxsize=16)  # noqa: B019  (many tests ask for the same desk)
    def logs(self, seed=0, clients_seed=None):
        """Data frames of quotes, requests and ticks."""
        random = np.random.default_rng(seed)
        row_s = np.arange(0, self.days * DAY_S, self.row_every_s)
        row_s = row_s[self._is_open(row_s)]
        offsets = random.uniform(*self.offsets_bp, (len(row_s), len(self.sizes), 2))
        crowd = random if clients_seed is None else np.random.default_rng([seed, clients_seed])
        asked = self._requests(crowd, row_s, offsets)

        # A Brownian mid, which each client's information then moves against the dealer.
        grid_s = np.arange(0, self.days * DAY_S, self.tick_every_s)
        times = [grid_s[self._is_open(grid_s)], row_s, asked["quote_s"], asked["time_s"]]
        tick_s = np.unique(np.concatenate(times))
        rung, sign = asked["rung"], 1 - 2 * asked["side"]
        decay = np.exp(-np.take(self.toxicity_decay, rung) * asked["offset"])
        informed = -sign * np.take(self.toxicity_bp, rung) * decay
        if self.informed_share < 1:
            informed *= (random.random(len(rung)) < self.informed_share) / self.informed_share
        variance = (
            self.volatility_bp**2 - informed @ informed / len(row_s) * DAY_S / self.row_every_s
        )
        moves = random.normal(0, np.sqrt(variance * np.diff(tick_s, prepend=0) / DAY_S))
        np.add.at(moves, np.searchsorted(tick_s, asked["time_s"]), informed)
        level_bp = moves.cumsum()
        if self.markout_bp:
            speed = -sign * np.take(self.markout_bp, rung) / 20
            knots_s = np.concatenate([asked["time_s"], asked["time_s"] + 20])
            order = np.argsort(knots_s)
            knots_s, speed = knots_s[order], np.concatenate([speed, -speed])[order].cumsum()
            drift_bp = np.append(0, np.cumsum(speed[:-1] * np.diff(knots_s)))
            level_bp += np.interp(tick_s, knots_s, drift_bp)
        mid = 1.1 * np.exp(level_bp / 1e4)

        row_mid = mid[np.searchsorted(tick_s, row_s)]
        prices = row_mid[:, None, None] * (1 + offsets * [-1e-4, 1e-4])
        if self.tick:
            prices = ((prices / self.tick).round() * self.tick).round(10)
        quotes = {
            "time": _dates(row_s.repeat(len(self.sizes))),
            "mid": row_mid.repeat(len(self.sizes)),
            "size": np.tile(self.sizes, len(row_s)),
            "bid": prices[..., 0].ravel(),
            "ask": prices[..., 1].ravel(),
        }
        requests = {
            "time": _dates(asked["time_s"]),
            "quote_time": _dates(asked["quote_s"]),
            "side": pl.Series(["bid", "ask"]).gather(asked["side"]),
            "size": np.take(self.sizes, rung),
            "price": prices[asked["row"], rung, asked["side"]],
            "accepted": asked["accepted"],
        }
        ticks = {"time": _dates(tick_s), "mid": mid}
        return pl.DataFrame(quotes), pl.DataFrame(requests), pl.DataFrame(ticks)

    def _is_open(self, time_s):
        return (time_s // DAY_S % 7 < 5) | (not self.weekends)

    def _requests(self, random, row_s, offsets):
        """Draw requests at a zero score, then let the score turn some of them away."""
        slope = np.array(self.price_sensitivity)[:, None]
        shape = np.exp(-slope * offsets)
        if self.half_demand_bp:
            shape = 1 / (1 + np.exp(slope * (offsets - np.array(self.half_demand_bp)[:, None])))
        hour = (row_s // 3600).astype(int)
        busy = np.exp(random.normal(-(self.bursts**2) / 2, self.bursts, hour[-1] + 1))[hour]
        busy *= 1 + self.daily_swing * np.sin(2 * np.pi * row_s / DAY_S)
        rate = np.array(self.requests_per_day)[:, None] * shape * busy[:, None, None]
        counts = random.poisson(rate * self.row_every_s / DAY_S)
        row, rung, side = (index.ravel().repeat(counts.ravel()) for index in np.indices(rate.shape))
        quote_s = row_s[row] + random.uniform(0, self.row_every_s, len(row))
        time_s = quote_s + np.take(self.latency_ms, rung) / 1000 * random.uniform(
            0.5, 1.5, len(row)
        )
        strictness = random.uniform(*self.reject_rates, hour[-1] // 3 + 1)
        rejected = random.random(len(row)) < strictness[hour[row] // 3]

        kept, score, last_s = [], np.mean(self.reject_rates), 0.0
        patience = random.exponential(size=len(row))
        for i in np.argsort(time_s).tolist():
            if self.half_life_s:
                score, last_s = score * 0.5 ** ((time_s[i] - last_s) / self.half_life_s), time_s[i]
            if patience[i] >= self.flow_decay * score:
                kept.append(i)
                if rejected[i] or not self.half_life_s:
                    score = 0.99 * score + 0.01 * bool(rejected[i])
        asked = {"row": row, "rung": rung, "side": side, "quote_s": quote_s, "time_s": time_s}
        asked |= {"accepted": ~rejected, "offset": offsets[row, rung, side]}
        return {name: column[np.array(kept, int)] for name, column in asked.items()}


def _dates(seconds):
    return MONDAY + (seconds * 1e6).round().astype("m8[us]")


def save(folder, quotes, requests, ticks=None):
    """Write the logs, and return the flags of `lastlook calibrate` that name them."""
    flags = []
    for name, frame in {"quotes": quotes, "requests": requests, "ticks": ticks}.items():
        if frame is not None:
            frame.write_csv(folder / f"{name}.csv")
            flags += [f"--{name}", str(folder / f"{name}.csv")]
    return flags


def fit(quotes, requests, ticks=None, like=None, clients=None, **keys):
    """What `lastlook calibrate --json` would print, without the time that it takes to solve."""
    brief = Brief(Assumptions.read(like), clients=clients and read_tiers(clients), **keys)
    with one_blas_thread():
        return as_json(fit_desk(*read_desk_logs(quotes, requests, ticks), brief), {})


def against_truth(report, top, ladder):
    """Yield (key, size, estimate, truth) for each estimate, from objects that hold the truths."""
    for key, truth in top.items():
        yield key, None, report[key], truth
    keys = ["requests_per_day", "price_sensitivity", "half_demand_bp", "latency_ms"]
    for n, rung in enumerate(report["ladder"]):
        for key in (*keys, "toxicity_bp", "toxicity_decay"):
            if key in rung and getattr(ladder, key):
                yield key, rung["size"], rung[key], getattr(ladder, key)[n]
