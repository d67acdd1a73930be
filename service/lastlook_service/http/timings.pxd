# C types for timings.py.
cimport cython


cdef class Timings:
    cdef double[::1] _row

    @cython.locals(bucket=Py_ssize_t)
    cpdef observe(self, double seconds)
