# C types for dealer.py. Cython infers the other local variables from these.
cimport cython
from libc.stdint cimport int64_t


@cython.final
@cython.no_gc
cdef class _DealerState:
    cdef int64_t since_ns
    cdef double inventory
    cdef Py_ssize_t row
    cdef list scores, cells


@cython.final
cdef class _Column:
    cdef object _clients, _index, _tilt, name, side
    cdef Py_ssize_t tier, rung
    cdef double signed_bp, size, latency_ms, markout_bp, tape_markout_bp
    cdef double _most, _sensitivity, _half_demand_bp, _flow_decay, _logistic
    cdef bint _varies

    @cython.locals(fall=double, demand=double)
    cpdef double demand(
        self, int64_t move_bin, double offset_bp, double width, double score
    ) except? -1


@cython.final
cdef class _Queue:
    cdef const int64_t[:] time_ns, quote_ns, column, move_bin, tier, start
    cdef const double[:] height, width, mid, volatility_bp
    cdef const double[:] quote_mid, quote_volatility_bp, market_spread_bp


@cython.final
cdef class Dealer:
    cdef readonly list events
    cdef object _crowd, _policy, _hedger, _volatilities_bp, _ceilings, _layers, _rules
    cdef list _columns, _row_tops, _inner_scores, _first_cells, _states
    cdef _DealerState _now
    cdef const int64_t[:] _layer_by_place
    cdef int64_t _hedge_ns
    cdef Py_ssize_t _rows
    cdef bint _has_axis, _has_market, _has_half_life

    @cython.locals(
        ceilings="const double[::1]", columns=Py_ssize_t, index=Py_ssize_t, cell=Py_ssize_t,
        seen=_DealerState,
    )
    cdef bint _meet_all(self, candidates, int64_t end_ns, int64_t layer) except -1
    @cython.locals(own=_Column, price=double)
    cdef _meet(self, _DealerState seen, _Queue queue, Py_ssize_t index)
    @cython.locals(fill_price=double)
    cdef _answer(self, _Column own, double price, _Queue queue, Py_ssize_t index)
    cdef bint _hedge_until(self, int64_t end_ns, int64_t layer) except -1
    cdef _plan(self, time_ns, inventory, bint after_hedge)
    cdef _move(self, int64_t since_ns, inventory, list scores, list cells)
    @cython.locals(state=_DealerState)
    cdef Py_ssize_t _seen_at(self, int64_t time_ns) except -1
    @cython.locals(layer=int64_t, cell=Py_ssize_t)
    cdef int64_t _layer_for(self, _DealerState state) except -1
    cdef list _scores(self, _DealerState state, int64_t time_ns)
