# C types for peak_finder.py. Cython infers the other local variables from these.
cimport cython
from libc.stdint cimport int64_t

cdef double _MAX_LOG_ODDS, _MAX_LOG_GAIN, _E
cdef Py_ssize_t _BLOCK


@cython.final
cdef class SlopeCurve:
    cdef const double[::1] points, heights, log_gains, gains
    cdef const int64_t[::1] turns
    cdef Py_ssize_t groups, turn_count, point_count

    @cython.locals(search=_PeakSearch, each=Py_ssize_t, end=Py_ssize_t, start=Py_ssize_t)
    cpdef peaks(self, levels, log_odds)


@cython.final
cdef class _PeakSearch:
    cdef SlopeCurve _slopes
    cdef const double[::1] _levels, _odds, _log_odds
    cdef double[::1] _peaks
    cdef int64_t[::1] _counts, _cells, _lows, _widths

    @cython.locals(is_falling=bint, was_falling=bint, count=Py_ssize_t)
    cdef Py_ssize_t bracket(
        self, Py_ssize_t group, Py_ssize_t start, Py_ssize_t end
    ) noexcept
    @cython.locals(is_wide=bint, is_rising=bint)
    cdef void bisect(self, Py_ssize_t count) noexcept
    cdef void record(self, Py_ssize_t group, Py_ssize_t count) noexcept
    @cython.locals(gained=double, slope=double)
    cdef inline double _slope(self, Py_ssize_t cell, Py_ssize_t place) noexcept
    cdef inline (double, double, double) _between(self, Py_ssize_t point, double share) noexcept
    cdef inline (double, double, double, double) _point(self, Py_ssize_t point) noexcept
