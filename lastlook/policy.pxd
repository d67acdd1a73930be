# C types for policy.py. Cython infers the other local variables from these.
cimport cython

cdef double _INFINITY, _NAN, _MIN_MID_TICKS, _MAX_MARKUP_BP
cdef Py_ssize_t _BATCH
cdef object Decision, Level, Position, Quote, SideQuote


@cython.final
@cython.freelist(8)
cdef class _State:
    cdef double mid_ticks, bid_room, ask_room, bid_cash_room, ask_cash_room, score, markup_bp
    cdef bint is_halted
    cdef double inventory, inventory_weight, score_weight, volatility_weight
    cdef Py_ssize_t row, layer, index, inventory_stride, score_stride, volatility_stride

    cdef inline void halt(self) noexcept
    cdef inline double cash_room(self, double sign) noexcept
    cdef inline double read(self, const double[::1] values, Py_ssize_t column) noexcept
    @cython.locals(column=Py_ssize_t, lower=double, upper=double)
    cdef inline void read_row(
        self, const double[::1] values, double added, double[::1] out, Py_ssize_t at
    ) noexcept
    cdef inline double read_desk(self, const double[::1] values, Py_ssize_t rows) noexcept
    cdef inline double _linear(
        self, const double[::1] values, Py_ssize_t at, Py_ssize_t stride
    ) noexcept
    @cython.locals(low=double, high=double)
    cdef inline double _bilinear(self, const double[::1] values, Py_ssize_t at) noexcept


cdef class Policy:
    cdef object __weakref__
    cdef readonly object table, name, version, shared_risk
    cdef tuple _ladder, _currencies
    cdef object _base, _quote
    cdef dict _tiers
    cdef const double[::1] _sizes, _inventories, _scores, _volatilities
    cdef const double[::1] _offsets, _tolerances, _hedge_rates, _weights, _max_exposures
    cdef Py_ssize_t _rungs, _solved_rungs, _inventory_steps
    cdef bint _rejects, _improves, _outward, _is_even, _halts_above_axis
    cdef double _limit, _max_inventory, _inventory_step, _volatility_bp
    cdef double _smoothing, _kept_if_accepted
    cdef double _max_slippage_bp, _max_quote_age_ms, _max_price
    cdef double _near_own_price_bp, _lowest_mid, _highest_mid, _rate_ticks
    cdef double _base_limit, _quote_limit
    cdef double _tick_numerator, _tick_denominator, _ticks_per_unit

    @cython.locals(policy=Policy)
    cdef dict _tier_policies(self)
    cdef inline object _without_price(self, reason, _State state)
    cdef inline double _offset_bp(self, _State state, Py_ssize_t rung, double sign) noexcept
    cdef inline object _side_quote(
        self, _State state, Py_ssize_t rung, double sign, double bound
    )
    @cython.locals(
        rung=Py_ssize_t, first=Py_ssize_t, start=Py_ssize_t, quoted=Py_ssize_t, _=Py_ssize_t,
        bids=Py_ssize_t, asks=Py_ssize_t,
        sign=double, bound=double, best=double, ticks=double, tolerance_bp=double,
    )
    cdef inline void _write_ladder(
        self, _State state, double[::1] row,
        double[::1] out, Py_ssize_t at, Py_ssize_t plane,
    ) noexcept
    @cython.locals(
        index=Py_ssize_t, plane=Py_ssize_t, row="double[::1]",
        first=Py_ssize_t, last=Py_ssize_t, state=_State, states=list,
    )
    cdef void _write_ladders(
        self, const double[:] mids, const double[:] inventories, const double[:] scores,
        const double[:] volatilities, const double[:] markups, double[::1] out,
    ) except *
    cdef inline double _bound_ticks(self, _State state, double sign) noexcept
    cdef inline double _round(self, _State state, double offset_bp, double sign) noexcept
    cdef inline double _price(self, double ticks) noexcept
    cdef inline Py_ssize_t _column(self, Py_ssize_t rung, double sign) noexcept
    cdef inline bint _is_quoted(self, _State state, Py_ssize_t rung, double sign) noexcept
    cdef inline Py_ssize_t _quoted_rungs(self, _State state, double sign) noexcept
    cdef inline Policy _of_tier(self, tier)
    cdef inline _State _locate(
        self, double mid_ticks, inventory, score, volatility_bp, markup_bp, bint halted
    )
    cdef inline _hold_any(self, _State state, inventory)
    @cython.locals(priced=double, amount=double, unread=Py_ssize_t, place=Py_ssize_t)
    cdef bint _hold_plain_exposure(self, _State state, dict exposure) except -1
    cdef inline void _hold_shared(
        self, _State state, double priced, double base, double quote
    ) noexcept
    cdef inline void _complete(self, _State state, double volatility_bp, bint halted) noexcept
    cdef inline double _inventory(self, double inventory) except? -1
    @cython.locals(within_limit=double)
    cdef inline void _hold(self, _State state, double inventory) noexcept
    @cython.locals(rung=Py_ssize_t, size=double, ticks=double)
    cdef double _affordable_size(self, _State state, double sign) noexcept
    @cython.locals(last=Py_ssize_t, place=double, held=double)
    cdef inline void _place(self, _State state, double volatility_bp) noexcept
    cdef inline double _volatility(self, volatility_bp) except? -1
    cdef inline double _on_axis(self, double volatility) except? -1
    cdef inline double _mid_ticks(self, double mid) except? -1
    cdef inline double _price_ticks(self, double price) except? -1
    cdef inline bint _is_stale(self, quote_age_ms) except -1


@cython.final
cdef class QuoteNumbers:
    cdef readonly double[::1] values

    @cython.locals(mid_ticks=double)
    cpdef fill(
        self, Policy policy, mid, inventory, score, volatility_bp, tier, markup_bp=*, bint halted=*
    )


@cython.locals(
    count=Py_ssize_t, rungs=Py_ssize_t, client=Py_ssize_t, rung=Py_ssize_t, at=Py_ssize_t,
    bid_room=double, ask_room=double, volatility=double, own=Policy, state=_State, out="double[::1]",
)
cpdef client_offsets(
    Policy policy, inventory, volatility_bp,
    const double[::1] scores, const double[::1] markups_bp, list tiers, list halts,
)
@cython.locals(each=Policy)
cpdef Policy replaying(table, bint off_market_from_mid_alone=*)
cpdef double check_markup(field, double markup_bp) except? -1
cpdef double add_inventory(double inventory, double quantity)

@cython.locals(low=Py_ssize_t, high=Py_ssize_t, middle=Py_ssize_t)
cdef Py_ssize_t _interval(const double[::1] nodes, double value) noexcept
cdef double _weight(const double[::1] nodes, Py_ssize_t node, double value) noexcept
cdef double _number(field, value) except? -1
cdef double _finite(field, double number) except? -1
cdef double _markup(double markup_bp) except? -1
cdef double _score(double score) except? -1
cdef double _sign(side) except 0
