# C types for policy.py. Cython infers the other local variables from these.
cimport cython

cdef double _INFINITY, _NAN, _MIN_MID_TICKS, _MIN_WIDTH, _MAX_MARKUP_BP
cdef Py_ssize_t _BATCH
cdef object Decision, Level, Position, Quote, SideQuote, astuple


@cython.final
cdef class _Tier:
    cdef const double[::1] scores, offsets_bp, tolerances_bp, margins_bp, off_market_bp
    cdef bint rejects, improves
    cdef double max_quote_age_ms, smoothing, kept_if_accepted, min_spread_bp, min_offset_bp


@cython.final
cdef class _Ladder:
    cdef double[64] offsets_bp, tolerances_bp, ticks  # two sides of MAX_SIZES
    cdef Py_ssize_t bids, asks

    cdef inline Py_ssize_t quoted(self, double sign) noexcept


@cython.final
@cython.no_gc
cdef class _State:
    cdef _Tier tier
    cdef double mid_ticks, bid_room, ask_room, bid_cash_room, ask_cash_room, score, markup_bp
    cdef double margin_scale, spread_bp, width
    cdef bint is_halted
    cdef double inventory, inventory_weight, score_weight, volatility_weight
    cdef Py_ssize_t row, layer, index, inventory_stride, score_stride, volatility_stride

    cdef inline void see_client(self, double score, double markup_bp, bint halted) except *
    cdef inline double cash_room(self, double sign) noexcept
    @cython.locals(column=Py_ssize_t, start=Py_ssize_t)
    cdef inline void read(
        self, const double[::1] values, Py_ssize_t first, Py_ssize_t count, double* out
    ) noexcept
    cdef inline double along_volatility(
        self, const double[::1] values, Py_ssize_t row, Py_ssize_t rows
    ) noexcept
    cdef inline double read_desk(self, const double[::1] values, Py_ssize_t rows) noexcept


cdef class Policy:
    cdef object __weakref__
    cdef readonly object table, name, version, shared_risk, limits
    cdef tuple _ladder, _currencies
    cdef object _base, _quote
    cdef dict _tiers, _clients
    cdef const double[::1] _sizes, _inventories, _volatilities
    cdef const double[::1] _hedge_rates, _weights, _max_exposures
    cdef Py_ssize_t _rungs, _solved_rungs, _inventory_steps
    cdef bint _outward, _is_even, _halts_above_axis, _assumes_volatility, _has_own_bound
    cdef double _limit, _max_inventory, _inventory_step, _volatility_bp
    cdef double _usual_spread_bp, _follow, _halt_spread_bp, _max_price
    cdef double _near_share_of_bound, _lowest_mid, _highest_mid, _rate_ticks
    cdef double _base_limit, _quote_limit
    cdef double _tick_numerator, _tick_denominator, _ticks_per_unit

    @cython.locals(rung=Py_ssize_t, score=double, bound_bp=double, ladder=_Ladder)
    cdef object _decide(self, _State state, side, size, price, quote_age_ms)
    cdef inline object _without_price(self, reason, _State state)
    @cython.locals(column=Py_ssize_t, columns=Py_ssize_t)
    cdef inline void _read_offsets(self, _State state, _Ladder ladder) noexcept
    @cython.locals(rung=Py_ssize_t, gain_bp=double, bid_bp=double, ask_bp=double)
    cdef inline void _widen(self, _State state, _Ladder ladder, double extra, double scale) noexcept
    @cython.locals(column=Py_ssize_t, _=int, sign=double, bound=double, best=double, ticks=double)
    cdef inline void _price_ladder(self, _State state, _Ladder ladder) noexcept
    @cython.locals(column=Py_ssize_t, rung=Py_ssize_t, extra=double, gain_bp=double)
    cdef inline void _read_tolerances(
        self, _State state, _Ladder ladder, Py_ssize_t first, Py_ssize_t count
    ) noexcept
    @cython.locals(rung=Py_ssize_t, count=Py_ssize_t, room=double, ticks=double)
    cdef inline Py_ssize_t _quoted_rungs(self, _State state, _Ladder ladder, double sign) noexcept
    @cython.locals(rung=Py_ssize_t, ladder=_Ladder)
    cdef object _as_quote(self, _State state)
    cdef inline object _side_quote(self, _State state, _Ladder ladder, Py_ssize_t rung, double sign)
    @cython.locals(
        index=Py_ssize_t, plane=Py_ssize_t, first=Py_ssize_t, last=Py_ssize_t,
        state=_State, states=list,
    )
    cdef void _write_ladders(
        self, _Tier tier, const double[:] mids, const double[:] inventories, const double[:] scores,
        const double[:] volatilities, const double[:] spreads, const double[:] markups,
        double[::1] out,
    ) except *
    @cython.locals(
        rung=Py_ssize_t, side=Py_ssize_t, first=Py_ssize_t, start=Py_ssize_t,
        sign=double, tolerance_bp=double,
    )
    cdef inline void _write_ladder(
        self, _State state, _Ladder ladder, double[::1] out, Py_ssize_t at, Py_ssize_t plane
    ) noexcept
    cdef inline double _round(self, _State state, double offset_bp, double sign) noexcept
    cdef inline double _price(self, double ticks) noexcept
    cdef inline Py_ssize_t _column(self, Py_ssize_t rung, double sign) noexcept
    cdef inline _Tier _tier(self, name)
    @cython.locals(state=_State)
    cdef inline _State _locate(self, held, tier, score, markup_bp, bint halted)
    cdef inline void _see_market(self, _State state, mid, volatility_bp, spread_bp) except *
    cdef inline double _spread_bp(self, spread_bp) except? -1
    cdef inline void _see_spread(self, _State state, double spread_bp) except *
    cdef inline _State _locate_records(self, market, held, terms)
    cdef inline _hold_any(self, _State state, inventory)
    @cython.locals(priced=double, amount=double, unread=Py_ssize_t, place=Py_ssize_t)
    cdef bint _hold_plain_exposure(self, _State state, dict exposure) except -1
    cdef inline void _hold_shared(
        self, _State state, double priced, double base, double quote
    ) noexcept
    @cython.locals(limit=double, within_limit=double)
    cdef inline void _hold(self, _State state, double inventory) except *
    @cython.locals(last=Py_ssize_t, place=double, held=double)
    cdef inline void _place(self, _State state, double volatility_bp) noexcept
    cdef inline double _volatility(self, volatility_bp) except? -1
    cdef inline double _on_axis(self, double volatility) except? -1
    cdef inline double _mid_ticks(self, double mid) except? -1
    cdef inline double _price_ticks(self, double price) except? -1
    cdef inline bint _is_stale(self, _Tier tier, quote_age_ms) except -1


@cython.final
cdef class QuoteNumbers:
    cdef readonly double[::1] values
    cdef _Ladder _ladder

    cpdef fill(self, Policy policy, market, held, terms)


@cython.locals(
    count=Py_ssize_t, rungs=Py_ssize_t, client=Py_ssize_t, rung=Py_ssize_t, at=Py_ssize_t,
    stride=Py_ssize_t, volatility=double, out="double[::1]",
)
cpdef client_offsets(
    Policy policy, inventory, volatility_bp,
    const double[::1] scores, const double[::1] markups_bp, list tiers, list halts,
    const double[::1] margin_scales,
)
cpdef Policy replaying(table, limits=*, bint off_market_from_mid_alone=*)
cpdef double check_markup(field, double markup_bp) except? -1
cpdef double add_inventory(double inventory, double quantity)

cdef double _linear(
    const double[::1] values, Py_ssize_t at, Py_ssize_t stride, double weight
) noexcept
cdef double _bilinear(
    const double[::1] values, Py_ssize_t at, Py_ssize_t step, double across, Py_ssize_t above, double up
) noexcept
@cython.locals(low=Py_ssize_t, high=Py_ssize_t, middle=Py_ssize_t)
cdef Py_ssize_t _interval(const double[::1] nodes, double value) noexcept
cdef double _weight(const double[::1] nodes, Py_ssize_t node, double value) noexcept
cdef double _number(field, value) except? -1
cdef double _finite(field, double number) except? -1
cdef double _sign(side) except 0
