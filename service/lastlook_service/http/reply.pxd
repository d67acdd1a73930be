# C types for reply.py.
cimport cython


@cython.final
cdef class Reply:
    cdef object __weakref__
    cdef bint _is_done
    cdef object _result, _error, _callback

    cpdef set_result(self, result)
