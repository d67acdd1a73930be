# C types for auth.py.
cdef dict _RANKS
cdef object _UNNAMED


cdef class Access:
    cdef readonly bint needs_token
    cdef bint _trusts_pages, _is_foreign_page
    cdef object _unnamed_digest, _file, _host, _last_headers
    cdef str _digest

    cpdef check(self, dict headers, str scope)
    cdef _read(self, dict headers)
