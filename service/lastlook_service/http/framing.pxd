# C types for framing.py.
cimport cython


cdef class _BlankLineReader:
    cdef readonly bint is_whole
    cdef object _parser
    cdef bytes _tail
    cdef Py_ssize_t _fed_bytes

    @cython.locals(room=Py_ssize_t, seam=Py_ssize_t, end=Py_ssize_t)
    cdef Py_ssize_t _feed(self, bytes data, Py_ssize_t at, Py_ssize_t max_bytes) except -1
    cdef _finish(self)


cdef class HeadReader(_BlankLineReader):
    cdef readonly object head
    cdef bytes _url, _method
    cdef dict _headers
    cdef str _version
    cdef bint _keeps_alive

    cdef _head(self)


cdef class ChunkReader(_BlankLineReader):
    cdef readonly bytearray body


cdef class LengthReader:
    cdef readonly bint is_whole
    cdef readonly bytearray body
    cdef Py_ssize_t _missing_bytes
    cdef bint _is_kept

    @cython.locals(end=Py_ssize_t)
    cpdef Py_ssize_t read(self, bytes data, Py_ssize_t at) except -1
