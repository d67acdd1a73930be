"""The two questions that a dealer asks of a table: what do I quote, and do I accept?

Prices are worked in whole ticks, so that rounding noise never decides a trade.

Where there is a C compiler, Cython builds this file with the types in policy.pxd. So it keeps to
plain loops and arithmetic (`x // 1` for floor), which become plain C.
"""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import numpy as np

from lastlook.config import PROTOCOLS
from lastlook.errors import RequestError
from lastlook.files import StrPath
from lastlook.results import Decision, Level, Quote, Reason, Side, SideQuote
from lastlook.table import Floats, Table

_INFINITY = float("inf")
_MIN_MID_TICKS = 100.0
_MAX_EXACT_DIGITS = 1e12  # a price without its decimal point; floats still tell such ticks apart
MAX_EXACT_INVENTORY = 1e6  # millions; below it, floats keep nine decimals


class Policy:
    """Quotes and decisions from one table. It keeps no state, so threads may share it."""

    def __init__(self, table: Table) -> None:
        config = table.config
        self.table = table
        self.name = config.name
        self.version = table.version
        self._ladder = config.ladder.sizes
        self._sizes = _view(np.array(config.ladder.sizes))
        self._rungs = len(config.ladder.sizes)
        self._rejects, self._improves = PROTOCOLS[config.protocol]
        self._limit = config.inventory_limit
        # A size that fits nowhere on the grid was never solved, whatever the limit allows.
        self._solved_rungs = int(table.quoted.any(axis=(1, 2)).sum())
        self._inventory_step = config.inventory_step
        self._inventory_steps = config.inventory_steps
        self._scores = _view(table.score)
        self._volatilities = _view(table.volatility_bp)
        self._volatility_bp = config.volatility_bp
        self._offsets = _view(table.offset_bp)
        self._tolerances = _view(table.tolerance_bp)
        self._outward = config.rounding == "outward"
        self._max_slippage_bp = config.max_slippage_bp
        self._max_quote_age_ms = config.max_quote_age_ms or _INFINITY
        self._smoothing = config.reputation.smoothing
        self._acceptance_heals = config.reputation.half_life_s is None
        # One division of whole numbers gives the float nearest a decimal, which prints cleanly.
        numerator, denominator = Decimal(repr(config.tick)).as_integer_ratio()
        self._tick_numerator = float(numerator)
        self._tick_denominator = float(denominator)
        self._ticks_per_unit = denominator / numerator
        self._max_price = _MAX_EXACT_DIGITS / denominator

    @staticmethod
    def load(path: StrPath) -> "Policy":
        """The policy of a table file. Raises `TableError` if the file is bad."""
        return Policy(Table.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self.table,)

    def __repr__(self) -> str:
        return f"<Policy {self.name} {self.version}>"

    def quote(
        self, mid: float, inventory: float, score: float, volatility_bp: float | None = None
    ) -> Quote:
        """The whole ladder around `mid`, for an inventory in millions and a score in [0, 1]."""
        mid_ticks = self._mid_ticks(_number("mid", mid))
        position = _number("inventory", inventory)
        state = self._locate(position, _score(score), volatility_bp)
        moved = 1.0 if position > 0 else -1.0
        bound = self._bound_ticks(state, mid_ticks, moved)
        levels: list[Any] = [None] * self._rungs
        for rung in range(self._rungs):
            bid = self._side_quote(state, mid_ticks, rung, 1.0, bound if moved > 0 else _INFINITY)
            ask = self._side_quote(state, mid_ticks, rung, -1.0, bound if moved < 0 else _INFINITY)
            levels[rung] = Level(self._ladder[rung], bid, ask)
        return Quote(self.name, self.version, tuple(levels))

    def validate(
        self,
        side: Side,
        size: float,
        price: float,
        mid: float,
        inventory: float,
        score: float,
        quote_age_ms: float | None = None,
        volatility_bp: float | None = None,
    ) -> Decision:
        """Accept or reject a request at `price`, a quote that the dealer streamed earlier.

        A fill on the "bid" makes the dealer longer, and one on the "ask" shorter. `mid` is the mid
        now. That the price was really streamed is for the caller to check.
        """
        sign = _sign(side)
        quantity = _number("size", size)
        if quantity < 1e-9:
            raise RequestError("size", f"must be positive, in millions (1e-9 or more), not {size}")
        hit = self._price_ticks(_number("price", price))
        mid_ticks = self._mid_ticks(_number("mid", mid))
        position = _number("inventory", inventory)
        reputation = _score(score)
        stale = self._is_stale(quote_age_ms)
        state = self._locate(position, reputation, volatility_bp)
        tick_bp = 1e4 / mid_ticks

        rung = 0
        while rung < self._rungs and self._sizes[rung] < quantity - 1e-10:
            rung += 1
        reason: Reason | None = None
        if rung == self._rungs:
            reason = "size"
        elif stale:
            reason = "stale"
        elif abs(hit - mid_ticks) * tick_bp > self._max_slippage_bp + 1e-9:
            reason = "off_market"
        if reason == "size" or not self._is_quoted(state, rung, sign):
            reason = reason or "inventory_limit"
            return Decision(
                False, reason, None, None, None, 0.0, position, reputation, self.version
            )

        column = self._column(rung, sign)
        own = self._round(mid_ticks, state.read(self._offsets, column), sign)
        if (sign > 0) == (position > 0):
            own = min(own, self._bound_ticks(state, mid_ticks, sign))
        slippage = own - sign * hit + 0.0  # adding zero turns -0.0 into 0.0
        tolerance_bp = None
        improvement = 0.0
        if self._rejects:
            tolerance_bp = state.read(self._tolerances, column)
            tolerance = (tolerance_bp / tick_bp + 1e-9) // 1
            if reason is None and slippage < -tolerance:
                reason = "slippage"
                reputation = min((1 - self._smoothing) * reputation + self._smoothing, 1.0)
            elif reason is None and self._improves and slippage > tolerance:
                improvement = slippage - tolerance
        fill_price = None
        if reason is None:
            fill_price = self._price(hit + sign * improvement)
            position = add_inventory(position, sign * quantity)
            if self._acceptance_heals:
                reputation *= 1 - self._smoothing
        return Decision(
            reason is None,
            reason,
            fill_price,
            slippage * tick_bp,
            tolerance_bp,
            improvement * tick_bp,
            position,
            reputation,
            self.version,
        )

    # Below, `sign` is +1 on the bid and -1 on the ask, and "signed ticks" are a price times that
    # sign. On either side, more signed ticks is then a better price for the client.

    def _side_quote(
        self, state: "_State", mid_ticks: float, rung: int, sign: float, bound: float
    ) -> SideQuote | None:
        if not self._is_quoted(state, rung, sign):
            return None
        column = self._column(rung, sign)
        offset_bp = state.read(self._offsets, column)
        price = self._price(sign * min(self._round(mid_ticks, offset_bp, sign), bound))
        return SideQuote(
            price, offset_bp, state.read(self._tolerances, column) if self._rejects else None
        )

    def _bound_ticks(self, state: "_State", mid_ticks: float, sign: float) -> float:
        """The most signed ticks that this side may show and stay a tick clear of the other."""
        best_bp = _INFINITY
        for rung in range(self._rungs):
            if self._is_quoted(state, rung, -sign):
                best_bp = min(best_bp, state.read(self._offsets, self._column(rung, -sign)))
        return _INFINITY if best_bp == _INFINITY else -self._round(mid_ticks, best_bp, -sign) - 1

    def _round(self, mid_ticks: float, offset_bp: float, sign: float) -> float:
        """A price in signed ticks. Ties, and outward rounding, go the dealer's way."""
        exact = mid_ticks * (sign - offset_bp * 1e-4)
        return (exact + 1e-9) // 1 if self._outward else -((0.5 - exact) // 1)

    def _price(self, ticks: float) -> float:
        return ticks * self._tick_numerator / self._tick_denominator

    def _column(self, rung: int, sign: float) -> int:
        return rung if sign > 0 else rung + self._rungs

    def _is_quoted(self, state: "_State", rung: int, sign: float) -> bool:
        after = sign * state.inventory + self._sizes[rung]
        return rung < self._solved_rungs and after <= self._limit + 1e-10

    def _locate(self, inventory: float, score: float, volatility_bp: object) -> "_State":
        state = _State()
        state.inventory = max(-self._limit, min(inventory, self._limit))
        last = 2 * self._inventory_steps
        place = max(0.0, min(state.inventory / self._inventory_step + self._inventory_steps, last))
        row = int(min(place, last - 1))
        state.inventory_weight = place - row
        state.inventory_stride = 2 * self._rungs

        node = _interval(self._scores, score)
        state.score_weight = _weight(self._scores, node, score)
        state.score_stride = state.inventory_stride * (last + 1)
        state.index = row * state.inventory_stride + node * state.score_stride

        state.volatility_weight = 0.0
        if len(self._volatilities) > 1:
            volatility = self._volatility(volatility_bp)
            node = _interval(self._volatilities, volatility)
            state.volatility_weight = _weight(self._volatilities, node, volatility)
            state.volatility_stride = state.score_stride * len(self._scores)
            state.index += node * state.volatility_stride
        elif volatility_bp is not None:
            raise RequestError(
                "volatility_bp",
                f"{self.name} has no volatility axis. "
                "Leave this out, or solve the model with volatility_range_bp",
            )
        return state

    def _volatility(self, volatility_bp: object) -> float:
        if volatility_bp is None:
            return self._volatility_bp
        volatility = _number("volatility_bp", volatility_bp)
        highest = self._volatilities[len(self._volatilities) - 1]
        if volatility < 0:
            raise RequestError("volatility_bp", f"must not be negative, but is {volatility}")
        if volatility > highest:
            raise RequestError(
                "volatility_bp",
                f"{volatility} is above {highest}, the most that {self.name} was solved for. "
                "Stop quoting, or widen volatility_range_bp",
            )
        return max(volatility, self._volatilities[0])

    def _mid_ticks(self, mid: float) -> float:
        ticks = mid * self._ticks_per_unit
        if ticks < _MIN_MID_TICKS or mid > self._max_price:
            raise RequestError(
                "mid",
                f"{mid} cannot be priced on a tick of {self._price(1):g}. Give a mid from "
                f"{self._price(_MIN_MID_TICKS):g} to {self._max_price:g}, or check the model",
            )
        return ticks

    def _price_ticks(self, price: float) -> float:
        if not 0 < price <= 2 * self._max_price:
            raise RequestError(
                "price", f"must be above 0 and at most {2 * self._max_price:g}, not {price}"
            )
        exact = price * self._ticks_per_unit
        ticks = (exact + 0.5) // 1
        if ticks == 0 or abs(exact - ticks) > 1e-6 + 1e-15 * ticks:
            raise RequestError(
                "price",
                f"{price} is not on the tick of {self._price(1):g}. Give the price as quoted",
            )
        return ticks

    def _is_stale(self, quote_age_ms: object) -> bool:
        if quote_age_ms is None:
            if self._max_quote_age_ms < _INFINITY:
                raise RequestError(
                    "quote_age_ms", f"is required, since {self.name} sets max_quote_age_ms"
                )
            return False
        age_ms = _number("quote_age_ms", quote_age_ms)
        if age_ms < 0:
            raise RequestError("quote_age_ms", f"must not be negative, but is {age_ms}")
        return age_ms > self._max_quote_age_ms


class _State:
    """A point between the table's nodes: where its cell starts, and how far across it lies."""

    inventory: float  # held within the limit
    index: int
    inventory_stride: int
    score_stride: int
    volatility_stride: int
    inventory_weight: float
    score_weight: float
    volatility_weight: float

    def read(self, values: Sequence[float], column: int) -> float:
        at = self.index + column
        value = self._bilinear(values, at)
        if self.volatility_weight:
            above = self._bilinear(values, at + self.volatility_stride)
            value += self.volatility_weight * (above - value)
        return value

    def _bilinear(self, values: Sequence[float], at: int) -> float:
        low = values[at]
        low += self.inventory_weight * (values[at + self.inventory_stride] - low)
        at += self.score_stride
        high = values[at]
        high += self.inventory_weight * (values[at + self.inventory_stride] - high)
        return low + self.score_weight * (high - low)


def add_inventory(inventory: float, quantity: float) -> float:
    """The sum to nine decimals of a million, so that ten trades of 0.1 make exactly 1."""
    total = inventory + quantity
    return (total * 1e9 + 0.5) // 1 / 1e9 if abs(total) <= MAX_EXACT_INVENTORY else total


def _view(array: Floats) -> Sequence[float]:
    """The array's memory, which gives up a float several times faster than NumPy does."""
    return cast(Sequence[float], array.ravel(order="F").data)


def _interval(nodes: Sequence[float], value: float) -> int:
    low, high = 0, len(nodes) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if nodes[middle] <= value:
            low = middle
        else:
            high = middle
    return low


def _weight(nodes: Sequence[float], node: int, value: float) -> float:
    return (value - nodes[node]) / (nodes[node + 1] - nodes[node])


def _number(field: str, value: Any) -> float:
    if type(value) is float:
        number = value
    elif not _is_numeric(value):
        raise RequestError(field, f"must be a number, not {value!r:.40}")
    else:
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise RequestError(field, "must be a number, such as 1.5") from None
    if not -_INFINITY < number < _INFINITY:
        raise RequestError(field, f"must be a finite number, not {number}")
    return number


def _is_numeric(value: object) -> bool:
    if isinstance(value, str):
        return "_" not in value  # float() would read "1_0" as 10
    return isinstance(value, (int, Decimal, Real)) and not isinstance(value, bool)


def _score(value: object) -> float:
    score = _number("score", value)
    if not 0 <= score <= 1:
        raise RequestError("score", f"must be from 0 to 1, not {score}")
    return score


def _sign(side: object) -> float:
    if side == "bid":
        return 1.0
    if side == "ask":
        return -1.0
    problem = 'must be the dealer\'s side: "bid" (the dealer buys) or "ask" (the dealer sells)'
    if isinstance(side, str) and side.lower() in ("buy", "sell"):
        problem = f'"{side}" is ambiguous, since one party buys when the other sells. It {problem}'
    raise RequestError("side", problem)
