"""The two questions that a dealer asks of a table: what do I quote, and do I accept?

Prices are worked in whole ticks, so that rounding noise never decides a trade.

Where there is a C compiler, Cython builds this file with the types in policy.pxd. So it keeps to
plain loops and arithmetic (`x // 1` for floor), which become plain C.
"""

from collections.abc import MutableSequence, Sequence
from decimal import Decimal
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from lastlook.arguments import MAX_LIMITS, as_number, at_index, broadcast
from lastlook.config.model import MIN_MID_TICKS
from lastlook.config.protocols import PROTOCOLS
from lastlook.config.sections import MAX_SIZES
from lastlook.errors import RequestError
from lastlook.exposure import MAX_RATE_RATIO, Held, Position
from lastlook.results import Decision, Hedge, Ladders, Level, Quote, Reason, Side, SideQuote
from lastlook.tables.table import Floats, Table
from lastlook.text.files import StrPath

_INFINITY = float("inf")
_NAN = float("nan")
_MIN_MID_TICKS = MIN_MID_TICKS  # as a C constant
_BATCH = 32  # `quote_many` locates this many states at once, so the processor overlaps the searches
_MAX_EXACT_DIGITS = 1e12  # a price without its decimal point; floats still tell such ticks apart
_MAX_MARKUP_BP = MAX_MARKUP_BP = 1000.0  # the private name is a C constant
MAX_EXACT_INVENTORY = 1e6  # millions; below it, floats keep nine decimals


class Policy:
    """Quotes and decisions from one table. It keeps no state, so threads may share it.

        policy = lastlook.Policy(lastlook.solve("examples/EURUSD.toml"))

    A wrong argument to any method raises `RequestError`, which names the argument.
    """

    def __init__(self, table: Table) -> None:
        config = table.config
        self.table = table
        self.name = config.name
        self.version = table.version
        self.shared_risk = risk = table.shared_risk
        self._ladder = config.ladder.sizes
        self._sizes = _view(table.size)
        self._rungs = len(config.ladder.sizes)
        self._rejects, self._improves = PROTOCOLS[config.protocol]
        self._limit = config.inventory_limit
        self._max_inventory = MAX_LIMITS * config.inventory_limit
        # A size that fits nowhere on the grid was never solved, whatever the limit allows.
        self._solved_rungs = int(table.quoted.any(axis=(1, 2)).sum())
        self._inventory_step = config.inventory_step
        self._inventory_steps = config.inventory_steps
        self._is_even = table.is_even
        self._inventories = _view(table.inventory)
        self._scores = _view(table.score)
        self._volatilities = _view(table.volatility_bp)
        self._volatility_bp = config.volatility_bp
        self._halts_above_axis = config.above_volatility_range == "halt"
        self._offsets = _view(table.offset_bp)
        self._tolerances = _view(table.tolerance_bp)
        rates = table.hedge_millions_per_minute
        self._hedge_rates = _view(np.zeros(0) if rates is None else rates)
        self._outward = config.rounding == "outward"
        self._max_slippage_bp = config.max_slippage_bp
        # A price this close to the dealer's own is never off market, however far from the mid.
        self._near_own_price_bp = config.max_slippage_bp / 2
        self._max_quote_age_ms = config.max_quote_age_ms or _INFINITY
        self._smoothing = config.reputation.smoothing
        self._kept_if_accepted = config.reputation.rule.kept_if_accepted
        # One division of whole numbers gives the float nearest a decimal, which prints cleanly.
        numerator, denominator = Decimal(repr(config.tick)).as_integer_ratio()
        self._tick_numerator = float(numerator)
        self._tick_denominator = float(denominator)
        self._ticks_per_unit = denominator / numerator
        self._max_price = _MAX_EXACT_DIGITS / denominator
        # In a portfolio, a mid outside these shows that a rate in the config is wrong.
        self._lowest_mid = risk.rate / MAX_RATE_RATIO if risk else 0.0
        self._highest_mid = risk.rate * MAX_RATE_RATIO if risk else _INFINITY
        self._rate_ticks = risk.rate * self._ticks_per_unit if risk else 0.0
        weights, limits = (risk.weights, risk.limits) if risk else ({}, {})
        self._currencies = tuple(weights)
        self._weights = _view(np.array([*weights.values()], dtype=float))
        self._max_exposures = _view(
            np.array([MAX_LIMITS * limits[code] for code in weights], dtype=float)
        )
        self._base, self._quote = (risk.base, risk.quote) if risk else ("", "")
        self._base_limit = limits.get(self._base, _INFINITY)
        self._quote_limit = limits.get(self._quote, _INFINITY)
        self._tiers = self._tier_policies()

    @staticmethod
    def load(path: StrPath) -> "Policy":
        """The policy of a table file. Raises `TableError` if the file is bad."""
        return Policy(Table.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self.table,)

    def __repr__(self) -> str:
        return f"<Policy {self.name} {self.version}>"

    def quote(
        self,
        mid: float,
        inventory: Held,
        score: float,
        volatility_bp: float | None = None,
        *,
        tier: str | None = None,
        markup_bp: float = 0.0,
        halted: bool = False,
    ) -> Quote:
        """The whole ladder of bids and asks for one client.

        Args:
            mid: the mid price now.
            inventory: the dealer's position in millions, positive when long.
            score: the client's rejection score, from 0 to 1.
            volatility_bp: the volatility a day, if the model has `volatility_range_bp`.
            tier: the client's tier, if the model has tiers.
            markup_bp: added to every offset before the prices are rounded.
            halted: if true, no side is quoted.

        Example:
            policy.quote(1.08345, 3.4, 0.07).levels[0].bid.price  # 1.08339
        """
        self = self._of_tier(tier)
        mid_ticks = self._mid_ticks(_number("mid", mid))
        state = self._locate(mid_ticks, inventory, score, volatility_bp, markup_bp, halted)
        bid_bound = self._bound_ticks(state, 1.0)
        ask_bound = self._bound_ticks(state, -1.0)
        levels: list[Any] = [None] * self._rungs
        for rung in range(self._rungs):
            bid = self._side_quote(state, rung, 1.0, bid_bound)
            ask = self._side_quote(state, rung, -1.0, ask_bound)
            levels[rung] = Level(self._ladder[rung], bid, ask)
        return Quote(self.name, self.version, tuple(levels))

    def quote_many(
        self,
        mid: ArrayLike,
        inventory: ArrayLike,
        score: ArrayLike,
        volatility_bp: ArrayLike | None = None,
        *,
        tier: str | None = None,
        markup_bp: ArrayLike = 0.0,
    ) -> Ladders:
        """What `quote` gives for each of many states, as arrays by (state, size).

        The arguments are those of `quote`. Each but `tier` is one number, or a 1-D array with a
        value for each state.

        Example:
            policy.quote_many(1.08345, np.linspace(-50, 50, 101), 0.07).bid[:, 0]
        """
        self = self._of_tier(tier)
        if len(self._volatilities) == 1 or volatility_bp is None:
            volatility_bp = self._volatility(volatility_bp)
        if self.shared_risk is not None:
            raise self._needs_exposure()
        given = {"mid": mid, "inventory": inventory, "score": score, "volatility_bp": volatility_bp}
        given["markup_bp"] = markup_bp
        mids, inventories, scores, volatilities, markups = map(_strided, broadcast(given))
        arrays = np.empty((6, len(mids), self._rungs))
        self._write_ladders(mids, inventories, scores, volatilities, markups, _writable(arrays))
        return Ladders(self.table.size, *arrays)

    def hedge(self, inventory: Held, volatility_bp: float | None = None) -> Hedge:
        """How fast to hedge, for a model with `[hedging]`. A positive rate buys.

        Args:
            inventory: the dealer's position in millions, positive when long.
            volatility_bp: the volatility a day, if the model has `volatility_range_bp`.

        Example:
            policy.hedge(25).millions_per_minute  # negative, since the dealer is long
        """
        if len(self._hedge_rates) == 0:
            raise RequestError(
                "model", f"{self.name} does not hedge. Solve it with a [hedging] section"
            )
        state = self._locate(0.0, inventory, 0.0, volatility_bp, 0.0, False)
        rate = state.read_desk(self._hedge_rates, len(self._inventories))
        return Hedge(self.name, self.version, rate + 0.0)

    def validate(
        self,
        side: Side,
        size: float,
        price: float,
        mid: float,
        inventory: Held,
        score: float,
        quote_age_ms: float | None = None,
        volatility_bp: float | None = None,
        *,
        tier: str | None = None,
        markup_bp: float = 0.0,
        halted: bool = False,
    ) -> Decision:
        """Accept or reject a client's request to trade on a quote that was streamed earlier.

        Args:
            side: the dealer's side. A fill on the "bid" makes the dealer longer.
            size: in millions. It is priced as the smallest size on the ladder that covers it.
            price: the quote that the client hit. The caller must check that it was streamed.
            mid, inventory, score, volatility_bp, tier: the state now, as for `quote`.
            quote_age_ms: the age of that quote, if the model sets `max_quote_age_ms`.
            markup_bp: the client's markup, which is part of the dealer's own price.
            halted: if true, the request is rejected with the reason "halted".

        Example:
            decision = policy.validate("bid", 1, 1.08339, 1.08342, 3.4, 0.07)
            decision.accepted, decision.fill_price, decision.inventory  # True, 1.08339, 4.4
        """
        self = self._of_tier(tier)
        sign = _sign(side)
        quantity = _number("size", size)
        if quantity < 1e-9:
            raise RequestError("size", f"must be positive, in millions (1e-9 or more), not {size}")
        hit = self._price_ticks(_number("price", price))
        mid_ticks = self._mid_ticks(_number("mid", mid))
        state = self._locate(mid_ticks, inventory, score, volatility_bp, markup_bp, halted)
        stale = self._is_stale(quote_age_ms)
        tick_bp = 1e4 / mid_ticks

        rung = 0
        while rung < self._rungs and self._sizes[rung] < quantity - 1e-10:
            rung += 1
        if state.is_halted:
            return self._without_price("halted", state)
        if rung == self._rungs:
            return self._without_price("size", state)
        own = self._round(state, self._offset_bp(state, rung, sign), sign)
        own = min(own, self._bound_ticks(state, sign))
        slippage = own - sign * hit + 0.0  # adding zero turns -0.0 into 0.0
        # The markup moves the client's whole ladder, so it does not count as distance from the mid.
        from_mid_bp = abs((hit - mid_ticks) * tick_bp + sign * state.markup_bp)
        from_own_bp = abs(slippage) * tick_bp
        reason: Reason | None = None
        if stale:
            reason = "stale"
        elif from_mid_bp > self._max_slippage_bp + 1e-9 and from_own_bp > self._near_own_price_bp:
            reason = "off_market"
        if not self._is_quoted(state, rung, sign):
            return self._without_price(reason or "inventory_limit", state)

        position, reputation = state.inventory, state.score
        tolerance_bp = None
        improvement = 0.0
        if self._rejects:
            tolerance_bp = state.read(self._tolerances, self._column(rung, sign))
            tolerance = (tolerance_bp / tick_bp + 1e-9) // 1
            if reason is None and slippage < -tolerance:
                reason = "slippage"
                reputation = min((1 - self._smoothing) * reputation + self._smoothing, 1.0)
            elif reason is None and self._improves and slippage > tolerance:
                improvement = slippage - tolerance
        fill_price = None
        if reason is None:
            fill_price = self._price(hit + sign * improvement)
            if quantity * self._price(hit + sign * improvement) > state.cash_room(sign) + 1e-10:
                return self._without_price("inventory_limit", state)
            position = add_inventory(position, sign * quantity)
            reputation *= self._kept_if_accepted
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

    def _without_price(self, reason: Reason, state: "_State") -> Decision:
        """The rejection of a request for which the dealer has no price to compare with."""
        return Decision(
            False, reason, None, None, None, 0.0, state.inventory, state.score, self.version
        )

    # Below, `sign` is +1 on the bid and -1 on the ask, and "signed ticks" are a price times that
    # sign. On either side, more signed ticks is then a better price for the client.

    def _side_quote(
        self, state: "_State", rung: int, sign: float, bound: float
    ) -> SideQuote | None:
        if not self._is_quoted(state, rung, sign):
            return None
        offset_bp = self._offset_bp(state, rung, sign)
        price = self._price(sign * min(self._round(state, offset_bp, sign), bound))
        if not self._rejects:
            return SideQuote(price, offset_bp, None)
        return SideQuote(price, offset_bp, state.read(self._tolerances, self._column(rung, sign)))

    def _offset_bp(self, state: "_State", rung: int, sign: float) -> float:
        return state.read(self._offsets, self._column(rung, sign)) + state.markup_bp

    def _write_ladders(
        self,
        mids: Sequence[float],
        inventories: Sequence[float],
        scores: Sequence[float],
        volatilities: Sequence[float],
        markups: Sequence[float],
        out: MutableSequence[float],
    ) -> None:
        """Fill the arrays of `Ladders`, which lie end to end in `out`."""
        plane = len(mids) * self._rungs
        row = _writable(np.empty(6 * self._rungs))
        states = [_State() for _ in range(_BATCH)]
        index = first = 0
        try:
            while first < len(mids):
                last = min(first + _BATCH, len(mids))
                for index in range(first, last):
                    state = states[index - first]
                    state.mid_ticks = self._mid_ticks(_finite("mid", mids[index]))
                    self._hold(state, self._inventory(_finite("inventory", inventories[index])))
                    state.score = _score(_finite("score", scores[index]))
                    state.markup_bp = _markup(markups[index])
                    self._place(state, self._on_axis(_finite("volatility_bp", volatilities[index])))
                for index in range(first, last):
                    state = states[index - first]
                    self._write_ladder(state, row, out, index * self._rungs, plane)
                first = last
        except RequestError as error:
            raise at_index(error, index) from None

    def _write_ladder(
        self,
        state: "_State",
        row: MutableSequence[float],
        out: MutableSequence[float],
        at: int,
        plane: int,
    ) -> None:
        """What `quote` gives, in `out` from `at`, with the six arrays of `Ladders` `plane` apart.

        This repeats `_side_quote` and `_bound_ticks` for a whole ladder at once, because several
        short loops run far faster than one long one. The tests hold the two equal to the bit.
        `row` is scratch space for one ladder, and may be `out` itself.
        """
        rungs = self._rungs
        state.read_row(self._offsets, state.markup_bp, row, 2 * rungs)
        state.read_row(self._tolerances, 0.0, row, 4 * rungs)
        for rung in range(rungs):
            row[rung] = self._round(state, row[2 * rungs + rung], 1.0)
            row[rungs + rung] = self._round(state, row[3 * rungs + rung], -1.0)
        bids, asks = self._quoted_rungs(state, 1.0), self._quoted_rungs(state, -1.0)
        # As in `_bound_ticks`, the side that would add to the position gives way to the other.
        sign, bound = -1.0 if state.inventory > 0 else 1.0, _INFINITY
        for _ in range(2):
            first, start, best = self._column(0, sign), at + plane * (sign < 0), -_INFINITY
            quoted = asks + (bids - asks) * (sign > 0)  # a branch here would be mispredicted
            for rung in range(quoted):
                ticks = min(row[first + rung], bound)
                best = max(best, ticks)
                out[start + rung] = self._price(sign * ticks)
                out[start + rung + 2 * plane] = row[first + rung + 2 * rungs]
                tolerance_bp = row[first + rung + 4 * rungs] if self._rejects else _INFINITY
                out[start + rung + 4 * plane] = tolerance_bp
            for rung in range(start + quoted, start + rungs):
                out[rung] = out[rung + 2 * plane] = out[rung + 4 * plane] = _NAN
            sign, bound = -sign, -best - 1

    def _bound_ticks(self, state: "_State", sign: float) -> float:
        """The most signed ticks that this side may show and stay a tick clear of the other.

        Only the side that would add to the position gives way.
        """
        if (sign > 0) != (state.inventory > 0):
            return _INFINITY
        best_bp = _INFINITY
        for rung in range(self._rungs):
            if self._is_quoted(state, rung, -sign):
                best_bp = min(best_bp, self._offset_bp(state, rung, -sign))
        return _INFINITY if best_bp == _INFINITY else -self._round(state, best_bp, -sign) - 1

    def _round(self, state: "_State", offset_bp: float, sign: float) -> float:
        """A price in signed ticks. Ties, and outward rounding, go the dealer's way."""
        exact = state.mid_ticks * (sign - offset_bp * 1e-4)
        return (exact + 1e-9) // 1 if self._outward else -((0.5 - exact) // 1)

    def _price(self, ticks: float) -> float:
        return ticks * self._tick_numerator / self._tick_denominator

    def _column(self, rung: int, sign: float) -> int:
        return rung if sign > 0 else rung + self._rungs

    def _is_quoted(self, state: "_State", rung: int, sign: float) -> bool:
        room = state.bid_room if sign > 0 else state.ask_room
        return rung < self._solved_rungs and self._sizes[rung] <= room + 1e-10

    def _quoted_rungs(self, state: "_State", sign: float) -> int:
        count = self._solved_rungs
        while count and not self._is_quoted(state, count - 1, sign):
            count -= 1
        return count

    def _tier_policies(self) -> dict[str, "Policy"]:
        policies = {}
        for name, table in self.table.tiers.items():
            policies[name] = policy = Policy(table)
            policy.version = self.version
        return policies

    def _of_tier(self, tier: object) -> "Policy":
        if tier is None and not self._tiers:
            return self
        policy = self._tiers.get(tier) if isinstance(tier, str) else None
        if policy is not None:
            return policy
        if not self._tiers:
            raise RequestError("tier", f"{self.name} has no tiers. Leave this out")
        problem = "is required" if tier is None else f"{tier!r:.80} is not known"
        raise RequestError("tier", f"{problem}. {self.name}'s tiers are: {', '.join(self._tiers)}")

    def _locate(
        self,
        mid_ticks: float,
        inventory: Any,
        score: object,
        volatility_bp: object,
        markup_bp: object,
        halted: bool,
    ) -> "_State":
        """Check the arguments that quotes and decisions share, and locate them in the table."""
        state = _State()
        self._hold_any(state, inventory)
        state.mid_ticks = mid_ticks
        state.score = _score(_number("score", score))
        state.markup_bp = _markup(_number("markup_bp", markup_bp))
        self._complete(state, self._volatility(volatility_bp), halted)
        return state

    def _hold_any(self, state: "_State", inventory: Any) -> None:
        if self.shared_risk is None:
            self._hold(state, self._inventory(_number("inventory", inventory)))
        elif type(inventory) is Position:
            self._hold_shared(
                state, inventory.priced_inventory, inventory.base_held, inventory.quote_held
            )
        elif type(inventory) is not dict:
            raise self._needs_exposure()
        elif not self._hold_plain_exposure(state, inventory):
            self._hold_any(state, self.shared_risk.position(inventory))

    def _hold_plain_exposure(self, state: "_State", exposure: dict[str, Any]) -> bool:
        """A quicker `SharedRisk.position`, for floats of known currencies. False for any other."""
        priced, unread = 0.0, len(exposure)
        for place in range(len(self._currencies)):
            if unread and (given := exposure.get(self._currencies[place])) is not None:
                amount = given if type(given) is float else _NAN
                if not abs(amount) < self._max_exposures[place]:
                    return False
                priced, unread = priced + self._weights[place] * amount, unread - 1
        if not unread:
            self._hold_shared(
                state, priced, exposure.get(self._base, 0.0), exposure.get(self._quote, 0.0)
            )
        return not unread

    def _hold_shared(self, state: "_State", priced: float, base: float, quote: float) -> None:
        """On the bid the dealer buys the base currency, and pays cash in the quote currency."""
        state.inventory = priced
        state.bid_room, state.ask_room = self._base_limit - base, self._base_limit + base
        state.bid_cash_room = self._quote_limit + quote
        state.ask_cash_room = self._quote_limit - quote

    def _complete(self, state: "_State", volatility_bp: float, halted: bool) -> None:
        """Locate a state in the table, and close the sides that may not be quoted."""
        self._place(state, volatility_bp)
        if self.shared_risk is not None:
            state.bid_room = min(state.bid_room, self._affordable_size(state, 1.0))
            state.ask_room = min(state.ask_room, self._affordable_size(state, -1.0))
        if halted:
            state.halt()

    def _inventory(self, inventory: float) -> float:
        if abs(inventory) > self._max_inventory:
            raise RequestError(
                "inventory",
                f"{inventory:.10g} is over {MAX_LIMITS:,} times {self.name}'s limit of "
                f"{self._limit:g}. Give it in millions: {inventory / 1e6:.10g}, if that was units",
            )
        return inventory

    def _hold(self, state: "_State", inventory: float) -> None:
        """For a lone pair, one inventory both sets the prices and is checked against the limit."""
        state.inventory = inventory
        within_limit = max(-self._limit, min(inventory, self._limit))
        state.bid_room, state.ask_room = self._limit - within_limit, self._limit + within_limit
        state.bid_cash_room = state.ask_cash_room = _INFINITY

    def _needs_exposure(self) -> RequestError:
        problem = f"{self.name} is a pair of a portfolio. Give `exposure` in place of this"
        return RequestError("inventory", problem)

    def _affordable_size(self, state: "_State", sign: float) -> float:
        """The largest size whose cost, at its own price, fits in the quote currency's room."""
        largest = self._sizes[self._rungs - 1]
        if largest * self._price(2 * state.mid_ticks) < state.cash_room(sign):
            return largest  # the usual case: it would fit even at twice the mid
        size = 0.0
        for rung in range(self._rungs):
            ticks = sign * self._round(state, self._offset_bp(state, rung, sign), sign)
            if self._sizes[rung] * self._price(ticks) > state.cash_room(sign) + 1e-10:
                break
            size = self._sizes[rung]
        return size

    def _place(self, state: "_State", volatility_bp: float) -> None:
        """Find the cell of the table that holds the state, and how far across the cell it lies."""
        inventory, score = state.inventory, state.score
        last = len(self._inventories) - 1
        if self._is_even:
            held = max(-self._limit, min(inventory, self._limit))
            place = held / self._inventory_step + self._inventory_steps
            place = max(0.0, min(place, last))
            state.row = int(min(place, last - 1))
            state.inventory_weight = place - state.row
        else:
            held = max(self._inventories[0], min(inventory, self._inventories[last]))
            state.row = _interval(self._inventories, held)
            state.inventory_weight = _weight(self._inventories, state.row, held)
        state.inventory_stride = 2 * self._rungs

        node = _interval(self._scores, score)
        state.score_weight = _weight(self._scores, node, score)
        state.score_stride = state.inventory_stride * (last + 1)
        state.index = state.row * state.inventory_stride + node * state.score_stride

        state.layer = 0
        state.volatility_weight = 0.0
        state.is_halted = False
        if len(self._volatilities) > 1:
            if volatility_bp > self._volatilities[len(self._volatilities) - 1]:
                volatility_bp = self._volatilities[len(self._volatilities) - 1]
                state.halt()
            state.layer = _interval(self._volatilities, volatility_bp)
            state.volatility_weight = _weight(self._volatilities, state.layer, volatility_bp)
            state.volatility_stride = state.score_stride * len(self._scores)
            state.index += state.layer * state.volatility_stride

    def _volatility(self, volatility_bp: object) -> float:
        if volatility_bp is None:
            return self._volatility_bp
        if len(self._volatilities) == 1:
            raise RequestError(
                "volatility_bp",
                f"{self.name} has no volatility axis. "
                "Leave this out, or solve the model with volatility_range_bp",
            )
        return self._on_axis(_number("volatility_bp", volatility_bp))

    def _on_axis(self, volatility: float) -> float:
        highest = self._volatilities[len(self._volatilities) - 1]
        if volatility < 0:
            raise RequestError("volatility_bp", f"must not be negative, but is {volatility}")
        if volatility > highest and not self._halts_above_axis:
            raise RequestError(
                "volatility_bp",
                f"{volatility} is above {highest}, the most that {self.name} was solved for. "
                'Stop quoting, widen volatility_range_bp, or set above_volatility_range = "halt"',
            )
        return max(volatility, self._volatilities[0])

    def _mid_ticks(self, mid: float) -> float:
        if self.shared_risk is not None and not self._lowest_mid <= mid <= self._highest_mid:
            self.shared_risk.check_price("mid", mid)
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
    """A client's state, and where it lies between the table's nodes."""

    mid_ticks: float
    inventory: float  # where the table is read; the rooms below are what the limits allow
    bid_room: float  # millions of the base currency
    ask_room: float
    bid_cash_room: float  # millions of the quote currency
    ask_cash_room: float
    score: float
    markup_bp: float
    is_halted: bool
    row: int
    layer: int  # of volatility
    index: int
    inventory_stride: int
    score_stride: int
    volatility_stride: int
    inventory_weight: float
    score_weight: float
    volatility_weight: float

    def halt(self) -> None:
        self.is_halted = True
        self.bid_room = self.ask_room = 0.0

    def cash_room(self, sign: float) -> float:
        return self.bid_cash_room if sign > 0 else self.ask_cash_room

    def read(self, values: Sequence[float], column: int) -> float:
        at = self.index + column
        value = self._bilinear(values, at)
        if self.volatility_weight:
            above = self._bilinear(values, at + self.volatility_stride)
            value += self.volatility_weight * (above - value)
        return value

    def read_row(
        self, values: Sequence[float], added: float, out: MutableSequence[float], at: int
    ) -> None:
        """`read` plus `added`, for every column. The usual case is a plain loop, to vectorise."""
        step, low, high = self.inventory_stride, self.index, self.index + self.score_stride
        if self.volatility_weight:
            for column in range(step):
                out[at + column] = self.read(values, column) + added
            return
        across, up = self.inventory_weight, self.score_weight
        for column in range(step):
            lower, upper = values[low + column], values[high + column]
            lower += across * (values[low + step + column] - lower)
            upper += across * (values[high + step + column] - upper)
            out[at + column] = lower + up * (upper - lower) + added

    def read_desk(self, values: Sequence[float], rows: int) -> float:
        """`read`, for an array that is indexed by (inventory, volatility) alone."""
        at = self.row + self.layer * rows
        value = self._linear(values, at, 1)
        if self.volatility_weight:
            value += self.volatility_weight * (self._linear(values, at + rows, 1) - value)
        return value

    def _linear(self, values: Sequence[float], at: int, stride: int) -> float:
        return values[at] + self.inventory_weight * (values[at + stride] - values[at])

    def _bilinear(self, values: Sequence[float], at: int) -> float:
        low = self._linear(values, at, self.inventory_stride)
        high = self._linear(values, at + self.score_stride, self.inventory_stride)
        return low + self.score_weight * (high - low)


class QuoteNumbers:
    """Writes one quote into `values`, laid out as `Ladders` is, so the server builds no objects."""

    def __init__(self) -> None:
        self.values = _writable(np.zeros(6 * MAX_SIZES))

    def fill(
        self,
        policy: Policy,
        mid: float,
        inventory: Held,
        score: float,
        volatility_bp: float | None,
        tier: str | None,
        markup_bp: float = 0.0,
        halted: bool = False,
    ) -> None:
        policy = policy._of_tier(tier)
        mid_ticks = policy._mid_ticks(_number("mid", mid))
        state = policy._locate(mid_ticks, inventory, score, volatility_bp, markup_bp, halted)
        policy._write_ladder(state, self.values, self.values, 0, policy._rungs)


def client_offsets(
    policy: Policy,
    inventory: Held,
    volatility_bp: float | None,
    scores: Sequence[float],
    markups_bp: Sequence[float],
    tiers: list[str | None],
    halts: list[bool],
) -> Sequence[float]:
    """Each client's `offset_bp` at every bid and then every ask, end to end. NaN is not quoted.

    There is no mid, so a portfolio's limits are checked at the config's rates.
    """
    count, rungs = len(tiers), policy._rungs
    if not count == len(scores) == len(markups_bp) == len(halts):
        raise ValueError("each column needs one item for each client")
    offsets, state = np.empty(2 * rungs * count).data, _State()
    out = cast(MutableSequence[float], offsets)
    policy._hold_any(state, inventory)
    bid_room, ask_room = state.bid_room, state.ask_room
    volatility = policy._volatility(volatility_bp)
    state.mid_ticks = policy._rate_ticks
    for client in range(count):
        own, at = policy._of_tier(tiers[client]), 2 * rungs * client
        state.bid_room, state.ask_room = bid_room, ask_room
        state.score, state.markup_bp = _score(scores[client]), _markup(markups_bp[client])
        own._complete(state, volatility, halts[client])
        state.read_row(own._offsets, state.markup_bp, out, at)
        for rung in range(own._quoted_rungs(state, 1.0), rungs):
            out[at + rung] = _NAN
        for rung in range(own._quoted_rungs(state, -1.0), rungs):
            out[at + rungs + rung] = _NAN
    return cast(Sequence[float], offsets)


def replaying(table: Table, off_market_from_mid_alone: bool = False) -> Policy:
    """A policy that can repeat the decisions of earlier releases, for the audit.

    It takes any inventory, since release 1.0 took one that was sent in units. Releases to 1.1
    measured `off_market` from the mid alone, and so could reject the dealer's own price.
    """
    policy = Policy(table)
    for each in (policy, *policy._tiers.values()):
        each._max_inventory = _INFINITY
        if off_market_from_mid_alone:
            each._near_own_price_bp = -1.0
    return policy


def check_markup(field: str, markup_bp: float) -> float:
    if not 0 <= markup_bp <= _MAX_MARKUP_BP:
        raise RequestError(field, f"must be from 0 to {_MAX_MARKUP_BP:,.0f} bp, not {markup_bp}")
    return markup_bp


def add_inventory(inventory: float, quantity: float) -> float:
    """The sum to nine decimals of a million, so that ten trades of 0.1 make exactly 1."""
    total = inventory + quantity
    return (total * 1e9 + 0.5) // 1 / 1e9 if abs(total) <= MAX_EXACT_INVENTORY else total


def _view(array: Floats) -> Sequence[float]:
    """A memoryview, since reading one float from it is several times faster than from NumPy."""
    return cast(Sequence[float], array.ravel(order="F").data)


def _strided(array: Floats) -> Sequence[float]:
    return cast(Sequence[float], array.data)


def _writable(array: Floats) -> MutableSequence[float]:
    return cast(MutableSequence[float], array.reshape(-1).data)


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
    """`as_number`, with a short cut for the usual types."""
    if type(value) is float:
        return _finite(field, value)
    if type(value) is int and abs(value) < 1_000_000_000:
        return float(value)
    return as_number(field, value)


def _finite(field: str, number: float) -> float:
    if not -_INFINITY < number < _INFINITY:
        raise RequestError(field, f"must be a finite number, not {number}")
    return number


def _markup(markup_bp: float) -> float:
    """`check_markup`, with no call in the usual case."""
    return markup_bp if 0 <= markup_bp <= _MAX_MARKUP_BP else check_markup("markup_bp", markup_bp)


def _score(score: float) -> float:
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
