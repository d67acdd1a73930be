# C types for front.py.
cimport cython

cdef bytes _JSON
cdef object MAX_BODY_BYTES, astuple


@cython.final
cdef class Endpoint:
    cdef readonly object route, pattern, label, decode, handler, finish, observe
    cdef readonly str scope
    cdef readonly bint writes


@cython.final
cdef class Front:
    cdef readonly object cold, counters
    cdef object _check_access, _cold_paths, _endpoints
    cdef dict _routed

    @cython.locals(endpoint=Endpoint, arguments=tuple, scope=str, method=str)
    cpdef admit(self, head)


@cython.locals(given=bytes)
cdef _require_json_post(str method, dict headers, allowed)
