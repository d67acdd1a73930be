"""A market whose spread moves, and one path traded in it, for the logs of a table with `[market]`.

The spread's figures are rounded from eleven days of OANDA's EURUSD quotes, in May 2014.
"""

import heapq
import math
from bisect import bisect
from functools import lru_cache
from itertools import product
from typing import get_args

import numpy as np

from lastlook.config.model import MINUTES_PER_DAY
from lastlook.policy import add_inventory
from lastlook.results import Side
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.history import History
from lastlook_precompute.simulate.mid_path import US_PER_DAY

STEP_US = 10_000_000  # between two changes of the spread
_HOUR = 3_600_000_000 // STEP_US
# By the hour in UTC: tightest while London is open, and widest at New York's roll.
_CYCLE = {0: 1.1, 8: 0.93, 15: 0.93, 20.8: 1.0, 21: 1.6, 22: 1.4, 24: 1.1}
_SPELLS = {1: 0.09, _HOUR // 30: 0.08, _HOUR: 0.1}  # steps between draws, and their deviation
_NEWS_CHANCE = 0.2  # at each half hour from 06:00 to 16:00
_NEWS_PEAKS = (1, 14)  # the least and the most that news adds, in usual spreads


def spread_ratios(steps: int, random: np.random.Generator) -> Floats:
    """The spread over its usual, in whole tenths, for each STEP_US from midnight."""
    step = np.arange(steps)
    hour = step / _HOUR % 24
    ratios = np.interp(hour, list(_CYCLE), list(_CYCLE.values()))
    for length, deviation in _SPELLS.items():
        draws = random.normal(0, deviation, steps // length + 2)
        ratios *= np.exp(np.interp(step / length, np.arange(draws.size), draws))

    scheduled = step[(step % (_HOUR // 2) == 0) & (hour >= 6) & (hour <= 16)]
    for release in scheduled[random.random(scheduled.size) < _NEWS_CHANCE]:
        near = step[release - _HOUR // 2 : release + _HOUR // 2]
        peak = np.exp(random.uniform(*np.log(_NEWS_PEAKS)))
        ratios[near] += peak / (1 + np.abs(near - release)) ** 1.2
    return np.asarray(ratios.round(1))


def trade(path: History, spreads_bp: Floats, widths: Floats, random: np.random.Generator) -> None:
    """Fill in `path`, from one event to the next: a new spread, a hit, its arrival, or a hedge.

    `Policy` quotes and decides. Clients divide an offset by the width before they judge it.
    """
    config, policy, clients = path.config, path.policy, path.desk.clients
    orders = list(product(config.by_tier, get_args(Side), config.sizes))  # by column
    columns, signs_bp = np.arange(len(orders)), 1e4 * clients.sign

    def state_at(time: int) -> tuple[float, list[float]]:
        since, inventory, scores = path.states[-1]
        by_tier = zip(clients.rules, scores, strict=True)
        return inventory, [rule.waited(score, (time - since) / 1e6) for rule, score in by_tier]

    @lru_cache(maxsize=16)  # a hit changes no quote, and a spread often comes back
    def offer(held: float, spread_bp: float, width: float, *scores: float) -> list[list[float]]:
        """Each column's price, and the running sum of their requests a day."""
        prices = []
        for name, score in zip(config.by_tier, scores, strict=True):
            levels = policy.quote(
                1.0, held, score, path.volatility_bp, market_spread_bp=spread_bp, tier=name
            ).levels
            prices += [level.bid.price if level.bid else -math.inf for level in levels]
            prices += [level.ask.price if level.ask else math.inf for level in levels]
        offset_bp = signs_bp * (1 - np.array(prices))
        demand = clients.intensity(columns, offset_bp / width, np.array(scores)[clients.tier])
        return [prices, demand.cumsum().tolist()]

    def answer(time: int, column: int, price: float, spread_bp: float) -> None:
        (name, side, size), tier = orders[column], clients.tier.item(column)
        (inventory, scores), sign_bp = state_at(time), signs_bp.item(column)
        mark_bp = path.desk.marks.draw(columns[column : column + 1], random).item()
        mark_bp -= float(clients.toxicity(column, sign_bp * (1 - price)))
        state = math.exp(mark_bp / sign_bp), inventory, scores[tier]
        decision = policy.validate(
            *(side, size, price, *state, clients.latency_ms.item(column), path.volatility_bp),
            market_spread_bp=spread_bp,
            tier=name,
        )
        scores[tier], kept_bp = decision.score, mark_bp - decision.improvement_bp
        path.states.append((time, decision.inventory, scores))
        path.requests.append((time, column, decision.reason or "", price, mark_bp, kept_bp))

    now, hits = 0, list[tuple[int, int, float, float]]()  # a heap of the arguments of `answer`
    while True:
        (inventory, scores), step = state_at(now), now // STEP_US
        prices, per_day = offer(inventory, spreads_bp.item(step), widths.item(step), *scores)
        lot, events_per_day = 0.0, per_day[-1] + 1e-9
        if config.hedging and inventory:
            lot = -math.copysign(min(abs(inventory), config.hedge_lot), inventory)
            rate = policy.hedge(inventory, path.volatility_bp).millions_per_minute
            events_per_day += rate * MINUTES_PER_DAY / lot

        # Waits are exponential, so one that is cut short can be drawn again.
        due = now + math.ceil(random.exponential(US_PER_DAY / events_per_day))
        arrival, new_spread = max(hits[0][0], now + 1) if hits else math.inf, (step + 1) * STEP_US
        if (now := int(min(due, arrival, new_spread))) > path.end_us:
            return
        if now == arrival:
            answer(now, *heapq.heappop(hits)[1:])
        elif now < new_spread:
            if (column := bisect(per_day, random.random() * events_per_day)) < len(orders):
                arrival = now + path.latency_us.item(column)
                heapq.heappush(hits, (arrival, column, prices[column], spreads_bp.item(step)))
            else:
                path.states.append((now, add_inventory(inventory, lot), state_at(now)[1]))
