# C types for auth.py.
cimport cython

cdef class Access:
    cdef readonly bint needs_token
    cdef bint _trusts_pages
    cdef object _unnamed_digest, _file

    @cython.locals(given=str)
    cpdef check(self, dict headers, str scope)
