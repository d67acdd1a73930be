# C types for exposure.py, which runs for every quote and trade in a portfolio's books.
cimport cython


@cython.locals(held=dict, bound=double)
cpdef dict checked_exposure(exposure, dict limits, home)
@cython.locals(total=double, weight=double)
cdef double _weighted_sum(dict weights, dict held) except? -1
