# C types for policy.py. Cython infers the other local variables from these.
cimport cython

cdef double _INFINITY, _MIN_MID_TICKS
cdef object Decision, Level, Quote, SideQuote


@cython.final
@cython.freelist(8)
cdef class _State:
    cdef double inventory, inventory_weight, score_weight, volatility_weight
    cdef Py_ssize_t index, inventory_stride, score_stride, volatility_stride

    cdef inline double read(self, const double[::1] values, Py_ssize_t column) noexcept
    @cython.locals(low=double, high=double)
    cdef inline double _bilinear(self, const double[::1] values, Py_ssize_t at) noexcept


cdef class Policy:
    cdef object __weakref__
    cdef readonly object table, name, version
    cdef tuple _ladder
    cdef const double[::1] _sizes, _scores, _volatilities, _offsets, _tolerances
    cdef Py_ssize_t _rungs, _solved_rungs, _inventory_steps
    cdef bint _rejects, _improves, _outward, _acceptance_heals
    cdef double _limit, _inventory_step, _volatility_bp, _smoothing
    cdef double _max_slippage_bp, _max_quote_age_ms, _max_price
    cdef double _tick_numerator, _tick_denominator, _ticks_per_unit

    cdef inline object _side_quote(
        self, _State state, double mid_ticks, Py_ssize_t rung, double sign, double bound
    )
    cdef inline double _bound_ticks(self, _State state, double mid_ticks, double sign) noexcept
    cdef inline double _round(self, double mid_ticks, double offset_bp, double sign) noexcept
    cdef inline double _price(self, double ticks) noexcept
    cdef inline Py_ssize_t _column(self, Py_ssize_t rung, double sign) noexcept
    cdef inline bint _is_quoted(self, _State state, Py_ssize_t rung, double sign) noexcept
    @cython.locals(row=Py_ssize_t)
    cdef inline _State _locate(self, double inventory, double score, volatility_bp)
    cdef inline double _volatility(self, volatility_bp) except? -1
    cdef inline double _mid_ticks(self, double mid) except? -1
    cdef inline double _price_ticks(self, double price) except? -1
    cdef inline bint _is_stale(self, quote_age_ms) except -1


cpdef double add_inventory(double inventory, double quantity)

@cython.locals(low=Py_ssize_t, high=Py_ssize_t, middle=Py_ssize_t)
cdef Py_ssize_t _interval(const double[::1] nodes, double value) noexcept
cdef double _weight(const double[::1] nodes, Py_ssize_t node, double value) noexcept
@cython.locals(number=double)
cdef double _number(field, value) except? -1
cdef bint _is_numeric(value) except -1
cdef double _score(value) except? -1
cdef double _sign(side) except 0
