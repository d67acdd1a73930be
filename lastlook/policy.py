"""The two questions that a dealer asks of a table: what do I quote, and do I accept?

Prices are worked in whole ticks, so that rounding noise never decides a trade.

Where there is a C compiler, Cython builds this file with the types in policy.pxd. So it keeps to
plain loops and arithmetic (`x // 1` for floor), which become plain C.
"""

from collections.abc import MutableSequence, Sequence
from decimal import Decimal
from typing import Any, cast

import numpy as np
from msgspec.structs import astuple
from numpy.typing import ArrayLike

from lastlook.config.model import MIN_MID_TICKS
from lastlook.config.protocols import PROTOCOLS
from lastlook.config.sections import MAX_SIZES, MIN_WIDTH
from lastlook.errors import RequestError
from lastlook.exposure import MAX_RATE_RATIO, Held, Position
from lastlook.inputs import MAX_LIMITS, ClientTerms, Market, Order, as_number, at_index, broadcast
from lastlook.names import EVERYONE_ELSE, as_seen
from lastlook.results import Decision, Hedge, Ladders, Level, Quote, Reason, Side, SideQuote
from lastlook.tables.table import Floats, Table
from lastlook.text.files import StrPath

_INFINITY = float("inf")
_NAN = float("nan")
_MIN_MID_TICKS, _MIN_WIDTH = MIN_MID_TICKS, MIN_WIDTH  # as C constants
_BATCH = 32  # `quote_many` locates this many states at once, so the processor overlaps the searches
_MAX_EXACT_DIGITS = 1e12  # a price without its decimal point; floats still tell such ticks apart
_MAX_MARKUP_BP = MAX_MARKUP_BP = 1000.0  # the private name is a C constant
MAX_EXACT_INVENTORY = 1e6  # millions; below it, floats keep nine decimals


class Policy:
    """Quotes and decisions from one table. It keeps no state, so threads may share it.

        policy = lastlook.Policy(lastlook.solve("examples/EURUSD.toml"))

    A wrong argument to any method raises `RequestError`, which names the argument.
    """

    def __init__(self, table: Table, limits: dict[str, float] | None = None) -> None:
        """`limits` replace the table's own with tighter ones. See `Table.limits`."""
        config = table.config
        self.table, self.limits = table, limits
        self.name = config.name
        self.version = table.version
        self.shared_risk = risk = table.shared_risk
        self._ladder = config.sizes
        self._sizes = _view(table.size)
        self._rungs = len(config.sizes)
        self._limit = config.inventory_limit
        self._max_inventory = MAX_LIMITS * config.inventory_limit
        # A size that fits nowhere on the grid was never solved, whatever the limit allows.
        self._solved_rungs = int(table.quoted.any(axis=(1, 2)).sum())
        self._inventory_step = config.inventory_step
        self._inventory_steps = config.inventory_steps
        self._is_even = table.is_even
        self._inventories = _view(table.inventory)
        self._volatilities = _view(table.volatility_bp)
        self._assumes_volatility = False
        self._volatility_bp = config.volatility_bp
        market = config.market
        self._usual_spread_bp = market.spread_bp if market else 0.0  # so 0 means no [market]
        self._follow = market.follow if market else 0.0
        self._halt_spread_bp = market.halt_spread_bp if market else _INFINITY
        self._clients = {as_seen(name): tier for name, tier in (config.clients or {}).items()}
        self._clients |= config.clients or {}
        self._halts_above_axis = config.above_volatility_range == "halt"
        rates = table.hedge_millions_per_minute
        self._hedge_rates = _view(np.zeros(0) if rates is None else rates)
        self._outward = config.rounding == "outward"
        self._has_own_bound = config.max_slippage_bp is None
        # A price this close to the dealer's own is never off market, however far from the mid.
        self._near_share_of_bound = 0.5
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
        weights, limits = risk.weights if risk else {}, table.limits | (limits or {})
        self._currencies = tuple(weights)
        self._weights = _view(np.array([*weights.values()], dtype=float))
        self._max_exposures = _view(
            np.array([MAX_LIMITS * limits[code] for code in weights], dtype=float)
        )
        self._base, self._quote = (risk.base, risk.quote) if risk else ("inventory", "")
        self._base_limit = limits.get(self._base, _INFINITY)
        self._quote_limit = limits.get(self._quote, _INFINITY)
        self._tiers = {name: _Tier(own) for name, own in table.by_tier.items()}

    @staticmethod
    def load(path: StrPath) -> "Policy":
        """The policy of a table file. Raises `TableError` if the file is bad."""
        return Policy(Table.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self.table, self.limits)

    def __repr__(self) -> str:
        return f"<Policy {self.name} {self.version}>"

    def quote(
        self,
        mid: float,
        inventory: Held,
        score: float,
        volatility_bp: float | None = None,
        *,
        market_spread_bp: float | None = None,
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
            market_spread_bp: the market's ask less its bid, if the model has `[market]`.
            tier: the client's tier, if the model has tiers. See `tier_of`.
            markup_bp: added to every offset before the prices are rounded.
            halted: if true, no side is quoted.

        Example:
            policy.quote(1.08345, 3.4, 0.07).levels[0].bid.price  # 1.08339
        """
        state = self._locate(inventory, tier, score, markup_bp, halted)
        self._see_market(state, mid, volatility_bp, market_spread_bp)
        return self._as_quote(state)

    def ladder(self, market: Market, held: Held, terms: ClientTerms) -> Quote:
        """`quote`, from records."""
        return self._as_quote(self._locate_records(market, held, terms))

    def quote_many(
        self,
        mid: ArrayLike,
        inventory: ArrayLike,
        score: ArrayLike,
        volatility_bp: ArrayLike | None = None,
        *,
        market_spread_bp: ArrayLike | None = None,
        tier: str | None = None,
        markup_bp: ArrayLike = 0.0,
    ) -> Ladders:
        """What `quote` gives for each of many states, as arrays by (state, size).

        The arguments are those of `quote`. Each but `tier` is one number, or a 1-D array with a
        value for each state.

        Example:
            policy.quote_many(1.08345, np.linspace(-50, 50, 101), 0.07).bid[:, 0]
        """
        own = self._tier(tier)
        if len(self._volatilities) == 1 or volatility_bp is None:
            volatility_bp = self._volatility(volatility_bp)
        if not self._usual_spread_bp or market_spread_bp is None:
            market_spread_bp = self._spread_bp(market_spread_bp)
        if self.shared_risk is not None:
            raise self._needs_exposure()
        given = {"mid": mid, "inventory": inventory, "score": score, "volatility_bp": volatility_bp}
        given |= {"market_spread_bp": market_spread_bp, "markup_bp": markup_bp}
        mids, inventories, scores, volatilities, spreads, markups = map(_strided, broadcast(given))
        arrays = np.empty((6, len(mids), self._rungs))
        out = _writable(arrays)
        self._write_ladders(own, mids, inventories, scores, volatilities, spreads, markups, out)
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
        state = self._locate(inventory, next(iter(self._tiers)), 0.0, 0.0, False)
        self._place(state, self._volatility(volatility_bp))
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
        market_spread_bp: float | None = None,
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
            market_spread_bp: the one that priced the quote, if the model has `[market]`.
            quote_age_ms: the age of that quote, if the model sets `max_quote_age_ms`.
            markup_bp: the client's markup, which is part of the dealer's own price.
            halted: if true, the request is rejected with the reason "halted".

        Example:
            decision = policy.validate("bid", 1, 1.08339, 1.08342, 3.4, 0.07)
            decision.accepted, decision.fill_price, decision.inventory  # True, 1.08339, 4.4
        """
        state = self._locate(inventory, tier, score, markup_bp, halted)
        self._see_market(state, mid, volatility_bp, market_spread_bp)
        return self._decide(state, side, size, price, quote_age_ms)

    def decide(self, order: Order, held: Held, terms: ClientTerms) -> Decision:
        """`validate`, from records."""
        state = self._locate_records(order, held, terms)
        return self._decide(state, order.side, order.size, order.price, order.quote_age_ms)

    def tier_of(self, client: str) -> str | None:
        """The tier that the table's clients file gives a client. None on a model without tiers."""
        if None in self._tiers:
            return None
        tiers = self._clients
        tier: str | None = tiers.get(client) or tiers.get(as_seen(client), tiers.get(EVERYONE_ELSE))
        if tier is not None:
            return tier
        why = f", since {client!r:.80} is not in the clients file, nor is *" if tiers else ""
        known = ", ".join(self.table.tiers)
        raise RequestError("tier", f"is required{why}. {self.name}'s tiers are: {known}")

    def halted_by(self, volatility_bp: float | None, spread_bp: float | None) -> str | None:
        """Which of the two is too high to quote at, if either: "spread" or "volatility"."""
        if spread_bp is not None and spread_bp > self._halt_spread_bp:
            return "spread"
        last = len(self._volatilities) - 1
        if last and volatility_bp is not None and volatility_bp > self._volatilities[last]:
            return "volatility"
        return None

    # Below, `sign` is +1 on the bid and -1 on the ask, and "signed ticks" are a price times that
    # sign. On either side, more signed ticks is then a better price for the client.

    def _decide(
        self, state: "_State", side: object, size: object, price: object, quote_age_ms: object
    ) -> Decision:
        tier, sign = state.tier, _sign(side)
        quantity = _number("size", size)
        if quantity < 1e-9:
            raise RequestError("size", f"must be positive, in millions (1e-9 or more), not {size}")
        hit = self._price_ticks(_number("price", price))
        stale = self._is_stale(tier, quote_age_ms)
        rung = 0
        while rung < self._rungs and self._sizes[rung] < quantity - 1e-10:
            rung += 1
        if state.is_halted:
            return self._without_price("halted", state)
        if rung == self._rungs:
            return self._without_price("size", state)

        ladder = _Ladder.__new__(_Ladder)
        self._price_ladder(state, ladder)
        column, tick_bp = self._column(rung, sign), 1e4 / state.mid_ticks
        slippage = ladder.ticks[column] - sign * hit + 0.0  # adding zero turns -0.0 into 0.0
        # The markup moves the client's whole ladder, so it does not count as distance from the mid.
        from_mid_bp = abs((hit - state.mid_ticks) * tick_bp + sign * state.markup_bp)
        from_own_bp = abs(slippage) * tick_bp
        bound_bp = state.along_volatility(tier.off_market_bp, 0, 1)
        if self._has_own_bound:
            bound_bp += 2 * state.spread_bp + 4 * tick_bp  # a wide market jumps further
        reason: Reason | None = None
        if stale:
            reason = "stale"
        elif from_mid_bp > bound_bp + 1e-9 and from_own_bp > bound_bp * self._near_share_of_bound:
            reason = "off_market"
        if rung >= ladder.quoted(sign):
            return self._without_price(reason or "inventory_limit", state)

        position, score = state.inventory, state.score
        tolerance_bp = None
        improvement = 0.0
        if tier.rejects:
            self._read_tolerances(state, ladder, column, 1)
            tolerance_bp = ladder.tolerances_bp[column]
            tolerance = (ladder.tolerances_bp[column] / tick_bp + 1e-9) // 1
            if reason is None and slippage < -tolerance:
                reason = "slippage"
                score = min((1 - tier.smoothing) * score + tier.smoothing, 1.0)
            elif reason is None and tier.improves and slippage > tolerance:
                improvement = slippage - tolerance
        fill_price = None
        if reason is None:
            fill_price = self._price(hit + sign * improvement)
            if quantity * self._price(hit + sign * improvement) > state.cash_room(sign) + 1e-10:
                return self._without_price("inventory_limit", state)
            position = add_inventory(position, sign * quantity)
            score *= tier.kept_if_accepted
        return Decision(
            reason is None,
            reason,
            fill_price,
            slippage * tick_bp,
            tolerance_bp,
            improvement * tick_bp,
            position,
            score,
            self.version,
        )

    def _without_price(self, reason: Reason, state: "_State") -> Decision:
        """The rejection of a request for which the dealer has no price to compare with."""
        return Decision(
            False, reason, None, None, None, 0.0, state.inventory, state.score, self.version
        )

    def _read_offsets(self, state: "_State", ladder: "_Ladder") -> None:
        """The half of a ladder that needs no mid: its offsets, and how many sizes are quoted."""
        columns, markup_bp = 2 * self._rungs, state.markup_bp
        state.read(state.tier.offsets_bp, 0, columns, ladder.offsets_bp)
        for column in range(columns):
            ladder.offsets_bp[column] += markup_bp
        ladder.bids = self._quoted_rungs(state, ladder, 1.0)
        ladder.asks = self._quoted_rungs(state, ladder, -1.0)
        if state.margin_scale != 1:
            self._widen(state, ladder, state.margin_scale - 1, 1.0)

    def _widen(self, state: "_State", ladder: "_Ladder", extra: float, scale: float) -> None:
        """Add `extra` times the margins, which are `scale` times the table's.

        Narrower quotes could break the ladder's rules, so this keeps them. A gateway repeats these
        steps, as docs/stream.md gives them.
        """
        tier, rungs = state.tier, self._rungs
        least_spread_bp = tier.min_spread_bp + 2 * state.markup_bp
        bid_bp = ask_bp = tier.min_offset_bp + state.markup_bp
        for rung in range(rungs):
            bid, ask = ladder.offsets_bp[rung], ladder.offsets_bp[rungs + rung]
            gain_bp = extra * (scale * state.along_volatility(tier.margins_bp, rung, rungs))
            if rung < ladder.bids and rung < ladder.asks:
                gain_bp = max(gain_bp, (least_spread_bp - bid - ask) / 2)
            ladder.offsets_bp[rung] = bid_bp = max(bid + gain_bp, bid_bp)
            ladder.offsets_bp[rungs + rung] = ask_bp = max(ask + gain_bp, ask_bp)

    def _price_ladder(self, state: "_State", ladder: "_Ladder") -> None:
        """The prices that every quote and decision is read from."""
        self._read_offsets(state, ladder)
        if self._usual_spread_bp:
            self._widen(state, ladder, state.width - 1, state.margin_scale)
        # The side that would add to the position gives way, to stay a tick clear of the other.
        sign, bound = -1.0 if state.inventory > 0 else 1.0, _INFINITY
        for _ in range(2):
            first, quoted, best = self._column(0, sign), ladder.quoted(sign), -_INFINITY
            if self._usual_spread_bp:  # no bid is above the market's ask, nor ask below its bid
                bound = min(bound, (state.mid_ticks * (sign + state.spread_bp * 5e-5) + 1e-9) // 1)
            for column in range(first, first + self._rungs):
                ticks = min(self._round(state, ladder.offsets_bp[column], sign), bound)
                ladder.ticks[column] = ticks
                best = max(best, ticks if column < first + quoted else -_INFINITY)
            sign, bound = -sign, -best - 1

    def _read_tolerances(self, state: "_State", ladder: "_Ladder", first: int, count: int) -> None:
        tier, rungs, extra = state.tier, self._rungs, state.width * state.margin_scale - 1
        if tier.rejects:
            state.read(tier.tolerances_bp, first, count, ladder.tolerances_bp)
        if tier.rejects and extra:
            for column in range(first, first + count):
                rung = column if column < rungs else column - rungs
                gain_bp = extra * state.along_volatility(tier.margins_bp, rung, rungs)
                ladder.tolerances_bp[column] = max(ladder.tolerances_bp[column] + gain_bp, 0.0)

    def _quoted_rungs(self, state: "_State", ladder: "_Ladder", sign: float) -> int:
        """How many sizes, from the smallest, the limits leave room for."""
        room = 0.0 if state.is_halted else state.bid_room if sign > 0 else state.ask_room
        count = self._solved_rungs
        while count and self._sizes[count - 1] > room + 1e-10:
            count -= 1
        cash = state.cash_room(sign)
        if not count or self._sizes[count - 1] * self._price(2 * state.mid_ticks) < cash:
            return count  # the usual case: the cash would do even at twice the mid
        for rung in range(count):
            ticks = sign * self._round(state, ladder.offsets_bp[self._column(rung, sign)], sign)
            if self._sizes[rung] * self._price(ticks) > cash + 1e-10:
                return rung
        return count

    def _as_quote(self, state: "_State") -> Quote:
        ladder = _Ladder.__new__(_Ladder)
        self._price_ladder(state, ladder)
        self._read_tolerances(state, ladder, 0, 2 * self._rungs)
        levels: list[Any] = [None] * self._rungs
        for rung in range(self._rungs):
            bid = self._side_quote(state, ladder, rung, 1.0)
            ask = self._side_quote(state, ladder, rung, -1.0)
            levels[rung] = Level(self._ladder[rung], bid, ask)
        return Quote(self.name, self.version, tuple(levels))

    def _side_quote(
        self, state: "_State", ladder: "_Ladder", rung: int, sign: float
    ) -> SideQuote | None:
        if rung >= ladder.quoted(sign):
            return None
        column = self._column(rung, sign)
        tolerance_bp = ladder.tolerances_bp[column] if state.tier.rejects else None
        price = self._price(sign * ladder.ticks[column])
        return SideQuote(price, ladder.offsets_bp[column], tolerance_bp)

    def _write_ladders(
        self,
        tier: "_Tier",
        mids: Sequence[float],
        inventories: Sequence[float],
        scores: Sequence[float],
        volatilities: Sequence[float],
        spreads: Sequence[float],
        markups: Sequence[float],
        out: MutableSequence[float],
    ) -> None:
        """Fill the arrays of `Ladders`, which lie end to end in `out`."""
        plane, ladder = len(mids) * self._rungs, _Ladder()
        states = [_State() for _ in range(_BATCH)]
        for state in states:
            state.tier = tier
        index = first = 0
        try:
            while first < len(mids):
                last = min(first + _BATCH, len(mids))
                for index in range(first, last):
                    state = states[index - first]
                    state.mid_ticks = self._mid_ticks(_finite("mid", mids[index]))
                    self._hold(state, _finite("inventory", inventories[index]))
                    state.see_client(_finite("score", scores[index]), markups[index], False)
                    self._see_spread(state, _finite("market_spread_bp", spreads[index]))
                    self._place(state, self._on_axis(_finite("volatility_bp", volatilities[index])))
                for index in range(first, last):
                    state = states[index - first]
                    self._write_ladder(state, ladder, out, index * self._rungs, plane)
                first = last
        except RequestError as error:
            raise at_index(error, index) from None

    def _write_ladder(
        self, state: "_State", ladder: "_Ladder", out: MutableSequence[float], at: int, plane: int
    ) -> None:
        """Write one quote into `out` from `at`, with the six arrays of `Ladders` `plane` apart."""
        self._price_ladder(state, ladder)
        self._read_tolerances(state, ladder, 0, 2 * self._rungs)
        for side in range(2):
            sign, start, first = 1.0 - 2 * side, at + side * plane, side * self._rungs
            quoted, rejects = ladder.quoted(sign), state.tier.rejects
            for rung in range(quoted):
                out[start + rung] = self._price(sign * ladder.ticks[first + rung])
                out[start + rung + 2 * plane] = ladder.offsets_bp[first + rung]
                tolerance_bp = ladder.tolerances_bp[first + rung] if rejects else _INFINITY
                out[start + rung + 4 * plane] = tolerance_bp
            for rung in range(start + quoted, start + self._rungs):
                out[rung] = out[rung + 2 * plane] = out[rung + 4 * plane] = _NAN

    def _round(self, state: "_State", offset_bp: float, sign: float) -> float:
        """A price in signed ticks. Ties, and outward rounding, go the dealer's way."""
        exact = state.mid_ticks * (sign - offset_bp * 1e-4)
        return (exact + 1e-9) // 1 if self._outward else -((0.5 - exact) // 1)

    def _price(self, ticks: float) -> float:
        return ticks * self._tick_numerator / self._tick_denominator

    def _column(self, rung: int, sign: float) -> int:
        return rung if sign > 0 else rung + self._rungs

    def _tier(self, name: object) -> "_Tier":
        tier = self._tiers.get(name) if name is None or isinstance(name, str) else None
        if tier is not None:
            return tier
        if None in self._tiers:
            raise RequestError("tier", f"{self.name} has no tiers. Leave this out")
        problem = "is required" if name is None else f"{name!r:.80} is not known"
        known = ", ".join(self.table.tiers)
        raise RequestError("tier", f"{problem}. {self.name}'s tiers are: {known}")

    def _locate(
        self, held: Any, tier: object, score: object, markup_bp: object, halted: bool
    ) -> "_State":
        """Check the position and the client's terms. `_see_market` completes the state."""
        state = _State.__new__(_State)  # in Cython, quicker than `_State()`
        state.tier = self._tier(tier)
        self._hold_any(state, held)
        state.see_client(_number("score", score), _number("markup_bp", markup_bp), halted)
        return state

    def _see_market(
        self, state: "_State", mid: object, volatility_bp: object, spread_bp: object
    ) -> None:
        state.mid_ticks = self._mid_ticks(_number("mid", mid))
        self._see_spread(state, self._spread_bp(spread_bp))
        self._place(state, self._volatility(volatility_bp))

    def _spread_bp(self, spread_bp: object) -> float:
        if (spread_bp is None) == (self._usual_spread_bp == 0):
            return 0.0 if spread_bp is None else _number("market_spread_bp", spread_bp)
        problem = f"{self.name} has no [market]. Leave this out"
        if spread_bp is None:
            problem = f"is required, since {self.name} has [market]. Give ask less bid, in bp"
        raise RequestError("market_spread_bp", problem)

    def _see_spread(self, state: "_State", spread_bp: float) -> None:
        if spread_bp < 0:
            raise RequestError("market_spread_bp", f"must not be negative, but is {spread_bp}")
        state.spread_bp, state.width = spread_bp, 1.0
        if spread_bp > self._halt_spread_bp:
            state.is_halted = True
        elif self._usual_spread_bp:
            ratio = spread_bp / self._usual_spread_bp
            state.width = max(1 + self._follow * (ratio - 1), _MIN_WIDTH)

    def _locate_records(self, market: Market, held: Held, terms: ClientTerms) -> "_State":
        tier, score, markup_bp, halted, margin_scale = astuple(terms)
        state = self._locate(held, tier, score, markup_bp, halted)
        state.margin_scale = margin_scale
        self._see_market(state, market.mid, market.volatility_bp, market.market_spread_bp)
        return state

    def _hold_any(self, state: "_State", inventory: Any) -> None:
        if self.shared_risk is None:
            self._hold(state, _number("inventory", inventory))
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

    def _hold(self, state: "_State", inventory: float) -> None:
        """For a lone pair, one inventory both sets the prices and is checked against the limit."""
        if abs(inventory) > self._max_inventory:
            raise RequestError(
                "inventory",
                f"{inventory:.10g} is over {MAX_LIMITS:,} times {self.name}'s limit of "
                f"{self._limit:g}. Give it in millions: {inventory / 1e6:.10g}, if that was units",
            )
        state.inventory = inventory
        limit = self._base_limit
        within_limit = max(-limit, min(inventory, limit))
        state.bid_room, state.ask_room = limit - within_limit, limit + within_limit
        state.bid_cash_room = state.ask_cash_room = _INFINITY

    def _needs_exposure(self) -> RequestError:
        problem = f"{self.name} is a pair of a portfolio. Give `exposure` in place of this"
        return RequestError("inventory", problem)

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

        node = _interval(state.tier.scores, score)
        state.score_weight = _weight(state.tier.scores, node, score)
        state.score_stride = state.inventory_stride * (last + 1)
        state.index = state.row * state.inventory_stride + node * state.score_stride

        state.layer = 0
        state.volatility_weight = 0.0
        if len(self._volatilities) > 1:
            if volatility_bp > self._volatilities[len(self._volatilities) - 1]:
                volatility_bp = self._volatilities[len(self._volatilities) - 1]
                state.is_halted = True
            state.layer = _interval(self._volatilities, volatility_bp)
            state.volatility_weight = _weight(self._volatilities, state.layer, volatility_bp)
            state.volatility_stride = state.score_stride * len(state.tier.scores)
            state.index += state.layer * state.volatility_stride

    def _volatility(self, volatility_bp: object) -> float:
        if volatility_bp is None:
            if len(self._volatilities) == 1 or self._assumes_volatility:
                return self._volatility_bp
            raise RequestError(
                "volatility_bp",
                f"is required, since {self.name} has volatility_range_bp. Give the volatility now "
                "in bp a day, as from lastlook.TrailingVolatility",
            )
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

    def _is_stale(self, tier: "_Tier", quote_age_ms: object) -> bool:
        if quote_age_ms is None:
            if tier.max_quote_age_ms < _INFINITY:
                raise RequestError(
                    "quote_age_ms", f"is required, since {self.name} sets max_quote_age_ms"
                )
            return False
        age_ms = _number("quote_age_ms", quote_age_ms)
        if age_ms < 0:
            raise RequestError("quote_age_ms", f"must not be negative, but is {age_ms}")
        return age_ms > tier.max_quote_age_ms


class _Tier:
    """What differs from one tier of a table to the next."""

    def __init__(self, table: Table) -> None:
        config = table.config
        self.scores = _view(table.score)
        self.offsets_bp = _view(table.offset_bp)
        self.tolerances_bp = _view(table.tolerance_bp)
        self.margins_bp = _view(table.margin_bp)
        self.off_market_bp = _view(table.off_market_bp)
        self.min_spread_bp = config.min_spread_bp
        self.min_offset_bp = -_INFINITY if config.min_offset_bp is None else config.min_offset_bp
        self.rejects, self.improves = PROTOCOLS[config.protocol]
        self.max_quote_age_ms = config.max_quote_age_ms or _INFINITY
        self.smoothing = config.reputation.smoothing
        self.kept_if_accepted = config.reputation.rule.kept_if_accepted


class _Ladder:
    """One client's quotes, by column: the bid of each size, and then the asks."""

    offsets_bp: list[float]
    tolerances_bp: list[float]
    ticks: list[float]  # signed
    bids: int  # how many sizes are quoted, from the smallest
    asks: int

    def __getattr__(self, name: str) -> list[float]:
        """In C the columns are arrays within the object. In plain Python this makes each one."""
        setattr(self, name, column := [0.0] * 2 * MAX_SIZES)
        return column

    def quoted(self, sign: float) -> int:
        return self.asks + (self.bids - self.asks) * (sign > 0)  # a branch would be mispredicted


class _State:
    """A client's state, and where it lies between the table's nodes."""

    tier: _Tier
    mid_ticks: float
    inventory: float  # where the table is read; the rooms below are what the limits allow
    bid_room: float  # millions of the base currency
    ask_room: float
    bid_cash_room: float  # millions of the quote currency
    ask_cash_room: float
    score: float
    markup_bp: float
    margin_scale: float
    spread_bp: float  # the market's
    width: float  # the factor on margins at that spread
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

    def see_client(self, score: float, markup_bp: float, halted: bool) -> None:
        if not 0 <= score <= 1:
            raise RequestError("score", f"must be from 0 to 1, not {score}")
        if not 0 <= markup_bp <= _MAX_MARKUP_BP:
            check_markup("markup_bp", markup_bp)
        self.score, self.markup_bp, self.is_halted = score, markup_bp, halted
        self.margin_scale = 1.0

    def cash_room(self, sign: float) -> float:
        return self.bid_cash_room if sign > 0 else self.ask_cash_room

    def read(
        self, values: Sequence[float], first: int, count: int, out: MutableSequence[float]
    ) -> None:
        """Interpolate `count` columns into their places in `out`. The loops vectorise."""
        step, above = self.inventory_stride, self.score_stride
        across, up, weight = self.inventory_weight, self.score_weight, self.volatility_weight
        start = self.index
        for column in range(first, first + count):
            out[column] = _bilinear(values, start + column, step, across, above, up)
        if weight:
            start += self.volatility_stride
            for column in range(first, first + count):
                higher = _bilinear(values, start + column, step, across, above, up)
                out[column] += weight * (higher - out[column])

    def along_volatility(self, values: Sequence[float], row: int, rows: int) -> float:
        """The value in an array that is indexed by (row, volatility)."""
        at = row + self.layer * rows
        if self.volatility_weight:
            return _linear(values, at, rows, self.volatility_weight)
        return values[at]

    def read_desk(self, values: Sequence[float], rows: int) -> float:
        """The value in an array that is indexed by (inventory, volatility) alone."""
        at = self.row + self.layer * rows
        value = _linear(values, at, 1, self.inventory_weight)
        if self.volatility_weight:
            higher = _linear(values, at + rows, 1, self.inventory_weight)
            value += self.volatility_weight * (higher - value)
        return value


class QuoteNumbers:
    """Writes one quote into `values`, laid out as `Ladders` is, so the server builds no objects."""

    def __init__(self) -> None:
        self.values = _writable(np.zeros(6 * MAX_SIZES))
        self._ladder = _Ladder()

    def fill(self, policy: Policy, market: Market, held: Held, terms: ClientTerms) -> None:
        state = policy._locate_records(market, held, terms)
        policy._write_ladder(state, self._ladder, self.values, 0, policy._rungs)


def client_offsets(
    policy: Policy,
    inventory: Held,
    volatility_bp: float | None,
    scores: Sequence[float],
    markups_bp: Sequence[float],
    tiers: list[str | None],
    halts: list[bool],
    margin_scales: Sequence[float],
) -> Sequence[float]:
    """Each client's `offset_bp` at every bid and then every ask, end to end. NaN is not quoted.

    With `[market]` they are at its usual spread, and each client's go on with what `_widen` needs:
    the margins, the least spread and the least offset.

    There is no mid, so a portfolio's limits are checked at the config's rates.
    """
    count, rungs = len(tiers), policy._rungs
    if not count == len(scores) == len(markups_bp) == len(halts) == len(margin_scales):
        raise ValueError("each column needs one item for each client")
    stride = 3 * rungs + 2 if policy._usual_spread_bp else 2 * rungs
    offsets, state, ladder = np.empty(stride * count).data, _State(), _Ladder()
    out = cast(MutableSequence[float], offsets)
    policy._hold_any(state, inventory)
    volatility = policy._volatility(volatility_bp)
    state.mid_ticks = policy._rate_ticks
    for client in range(count):
        state.tier, at = policy._tier(tiers[client]), stride * client
        state.see_client(scores[client], markups_bp[client], halts[client])
        state.margin_scale = margin_scales[client]
        policy._place(state, volatility)
        policy._read_offsets(state, ladder)
        for rung in range(rungs):
            out[at + rung] = ladder.offsets_bp[rung] if rung < ladder.bids else _NAN
            out[at + rungs + rung] = ladder.offsets_bp[rungs + rung] if rung < ladder.asks else _NAN
        if policy._usual_spread_bp:
            for rung in range(rungs):
                margin_bp = state.along_volatility(state.tier.margins_bp, rung, rungs)
                out[at + 2 * rungs + rung] = state.margin_scale * margin_bp
            out[at + 3 * rungs] = state.tier.min_spread_bp + 2 * state.markup_bp
            out[at + 3 * rungs + 1] = state.tier.min_offset_bp + state.markup_bp
    return cast(Sequence[float], offsets)


def replaying(
    table: Table, limits: dict[str, float] | None = None, off_market_from_mid_alone: bool = False
) -> Policy:
    """A policy that can repeat the decisions of earlier releases, for the audit.

    It takes any inventory, since release 1.0 took one that was sent in units. Releases to 1.2
    took a missing volatility for the config's. Releases to 1.1 measured `off_market` from the mid
    alone, and so could reject the dealer's own price.
    """
    policy = Policy(table, limits)
    policy._max_inventory, policy._assumes_volatility = _INFINITY, True
    if off_market_from_mid_alone:
        policy._near_share_of_bound = -1.0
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


def _linear(values: Sequence[float], at: int, stride: int, weight: float) -> float:
    return values[at] + weight * (values[at + stride] - values[at])


def _bilinear(
    values: Sequence[float], at: int, step: int, across: float, above: int, up: float
) -> float:
    low = _linear(values, at, step, across)
    return low + up * (_linear(values, at + above, step, across) - low)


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


def _sign(side: object) -> float:
    if side == "bid":
        return 1.0
    if side == "ask":
        return -1.0
    problem = 'must be the dealer\'s side: "bid" (the dealer buys) or "ask" (the dealer sells)'
    if isinstance(side, str) and side.lower() in ("buy", "sell"):
        problem = f'"{side}" is ambiguous, since one party buys when the other sells. It {problem}'
    raise RequestError("side", problem)
