# C types for connection.py. Methods that are called from outside or passed on are not listed.
cimport cython

cdef unsigned char _CR, _LF
cdef object Raw, _encode, perf_counter, HeadReader, read_plain_head
cdef object IDLE, READING, ANSWERING, CLOSING, CLOSED


@cython.final
cdef class Connection:
    cdef readonly double asked_at
    cdef readonly object state
    cdef object _front, _admit, _connections, _transport, _write
    cdef object _reader, _call, _task, _awaited, _drained
    cdef dict _json_heads
    cdef bytes _unread
    cdef Py_ssize_t _at
    cdef bint _has_eof

    cdef _enter(self, state)
    cdef inline bint _is_over(self) noexcept
    cdef inline bint _is_held(self) noexcept
    cdef _end_wait(self)
    cdef _keep_unread(self, bytes data, Py_ssize_t at)
    cpdef _read_on(self)
    @cython.locals(turn_ends=double)
    cdef _read(self, bytes data, Py_ssize_t at)
    cdef Py_ssize_t _read_part(self, bytes data, Py_ssize_t at) except -1
    @cython.locals(body_bytes=Py_ssize_t)
    cdef Py_ssize_t _begin(self, call, bytes data, Py_ssize_t at) except -1
    cdef _answer(self, call, body)
    cdef _answer_late_body(self, call, body)
    cdef _await(self, call, task)
    cdef _succeed(self, call, endpoint, content)
