# C types for exposure.py, which runs for every quote in a portfolio.
cimport cython

cdef double _MAX_LIMITS
cdef object inf, isnan


@cython.locals(held=dict, bound=double)
cpdef dict checked_exposure(exposure, dict limits, home)
@cython.locals(limits=dict, amount=double, limit=double, cash=double, cash_limit=double)
cdef _position(risk, dict held, double priced)
@cython.locals(total=double, unread=Py_ssize_t, weight=double, amount=double, limit=double)
cdef double _priced_if_plain(dict weights, dict limits, dict exposure) except? -1
@cython.locals(total=double, weight=double)
cdef double _weighted_sum(dict weights, dict held) except? -1
