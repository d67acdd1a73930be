# C types for connection.py. What the event loop and `Connections` call stays as it is there.
cimport cython

cdef unsigned char _CR, _LF
cdef object _encode, perf_counter, BLANK_LINE, HeadReader


@cython.final
cdef class Connection:
    cdef readonly double asked_at
    cdef readonly object pending
    cdef object _front, _connections, _transport, _write, _reader, _call, _backlog
    cdef dict _known
    cdef bytes _unread
    cdef Py_ssize_t _at
    cdef bint _is_last, _is_ended, _has_eof, _is_lost

    cpdef _go_on(self)
    @cython.locals(turn_ends=double)
    cdef _read(self, bytes data, Py_ssize_t at)
    @cython.locals(end=Py_ssize_t)
    cdef Py_ssize_t _read_part(self, bytes data, Py_ssize_t at) except -1
    @cython.locals(body_bytes=Py_ssize_t)
    cdef Py_ssize_t _begin(self, call, bytes data, Py_ssize_t at) except -1
    cdef _await_rest(self, reader)
    cdef _drop_request(self)
    cdef _answer(self, call, body)
    cdef _wait(self, call, answer)
    cdef _succeed(self, call, endpoint, bytes content)
