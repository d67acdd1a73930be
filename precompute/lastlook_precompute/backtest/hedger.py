"""A dealer's hedges: lots that arrive at random, at the rate that `Policy.hedge` advises."""

import math

import numpy as np

from lastlook.policy import Policy
from lastlook.tables.table import Floats, Table
from lastlook_precompute.backtest.tape import STEP_NS, Tape
from lastlook_precompute.logs import SECOND_NS
from lastlook_precompute.simulate.accounts import hedge_cost

_WAITS = 65_521  # random waits, drawn once. A prime, so that round times pick all of them
_NEVER_NS = 2**62
_SPELL_NS = 60 * STEP_NS  # while the position is too small to hedge, plan only this often


class HedgePlanner:
    """Plans the next lot. Waits are exponential, so planning again at any moment changes no odds.

    The time of the last request picks the random wait. Policies that met the same request then
    hedge alike, which keeps this noise out of the lead of one over another.
    """

    def __init__(self, policy: Policy, tape: Tape, random: np.random.Generator) -> None:
        table = policy.table
        self._policy, self._terms, self._lot = policy, table.config.hedging, table.config.hedge_lot
        self._waits = random.standard_exponential(_WAITS * bool(self._terms))
        # Above the axis the dealer stops quoting, but goes on hedging as at the axis's top.
        on_axis_bp = np.minimum(tape.trailing_bp, table.volatility_bp[-1])
        self._volatilities_bp = on_axis_bp if table.config.volatility_range_bp else None
        self._bands: list[float] = _bands(table, on_axis_bp).tolist()
        self._pick = 0
        # With a lot of 0, `due_ns` is only the time at which to plan again.
        self.due_ns, self.lot, self.cost = _NEVER_NS, 0.0, 0.0

    def plan(self, time_ns: int, inventory: float, after_hedge: bool = False) -> None:
        if self._terms is None:
            return
        self._pick = self._pick + 1 if after_hedge else time_ns
        spell = time_ns // _SPELL_NS
        self.due_ns, self.lot = (spell + 1) * _SPELL_NS, 0.0
        if abs(inventory) <= self._bands[spell]:
            return
        volatility_bp = None
        if self._volatilities_bp is not None:
            step = time_ns // STEP_NS
            volatility_bp, self.due_ns = self._volatilities_bp.item(step), (step + 1) * STEP_NS
        if rate := self._policy.hedge(inventory, volatility_bp).millions_per_minute:
            lot = math.copysign(min(self._lot, abs(inventory)), rate)
            wait_ns = self._waits.item(self._pick % _WAITS) * lot / rate * 60 * SECOND_NS
            if time_ns + wait_ns < self.due_ns:
                self.due_ns, self.lot = time_ns + int(wait_ns), lot
                self.cost = hedge_cost(self._terms, lot, rate, inventory)


def _bands(table: Table, volatilities_bp: Floats) -> Floats:
    """For each spell, how large a position may be and still need no hedge at any time in it."""
    if (rates := table.hedge_millions_per_minute) is None:
        return np.zeros(0)
    is_long = table.inventory >= 0
    hedges = np.logical_or.accumulate(np.logical_or.accumulate(rates[is_long] != 0), axis=1)
    by_node = table.inventory[is_long][np.maximum(np.sum(~hedges, axis=0) - 1, 0)]
    spells = np.arange(0, volatilities_bp.size, _SPELL_NS // STEP_NS)
    highest_bp = np.maximum.reduceat(volatilities_bp, spells)
    return np.asarray(by_node[np.searchsorted(table.volatility_bp, highest_bp)])
