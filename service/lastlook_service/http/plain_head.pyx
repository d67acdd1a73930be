# cython: boundscheck=False, wraparound=False
"""A shortcut past httptools for the usual head: a whole HTTP/1.1 POST with a Content-Length.

It makes no Python object for a header that the server does not use, such as a trace id. It refuses
nothing: any head that is unusual in any way is left to `HeadReader`.
"""

from libc.string cimport memcmp

from lastlook_service.http import framing

cdef enum:
    IN_PATH = 1
    IN_NAME = 2
    IN_VALUE = 4
    IN_HOST = 8

ctypedef const unsigned char* Text

cdef object Head = framing.Head
cdef Py_ssize_t MAX_HEAD_BYTES = framing.MAX_HEAD_BYTES, MAX_BODY_BYTES = framing.MAX_BODY_BYTES
cdef unsigned char[256] _allowed  # for each byte, the parts of a head in which it may stand
# These seldom change from one request to the next, so their objects are used again.
cdef bytes _last_media_type = b"", _last_authorization = b"", _last_host = b""
cdef dict _last_headers = {b"content-type": b"", b"authorization": b"", b"host": b""}


cdef _allow(int part, bytes marks):
    for byte in range(128):
        if bytes([byte]).isalnum() or bytes([byte]) in marks:
            _allowed[byte] |= part


_allow(IN_PATH, b"/-_.")
_allow(IN_NAME, b"-_")
_allow(IN_VALUE, bytes(range(32, 127)))
_allow(IN_HOST, b"-_.:[]")


def read_plain_head(bytes data, Py_ssize_t at):
    """The head that starts at `at`, with only the headers that a hot route reads. Or None."""
    global _last_media_type, _last_authorization, _last_host, _last_headers
    # A bytes object ends in a zero byte, which is allowed nowhere and so stops every scan.
    cdef Text start = <Text>data + at, text, name, value, path_end
    cdef Py_ssize_t name_length, body_bytes = -1, hosts = 0
    if len(data) - at < 6 or memcmp(start, b"POST /", 6):
        return None
    path_end = _skip(start + 5, IN_PATH)
    if <Text>data + len(data) - path_end < 11 or memcmp(path_end, b" HTTP/1.1\r\n", 11):
        return None
    media_type = authorization = host = b""
    text = path_end + 11
    while not _is_line_end(text):
        name, text = text, _skip(text, IN_NAME)
        name_length = text - name
        if not name_length or text[0] != c":" or text[1] != c" " or text[2] == c" ":
            return None
        value = text + 2
        text = _skip(value, IN_VALUE)
        if not _is_line_end(text):
            return None
        if _is(name, name_length, b"content-length", 14):
            if body_bytes >= 0 or (body_bytes := _number(value, text)) < 0:
                return None
        elif _is(name, name_length, b"content-type", 12):
            media_type = _reuse(_last_media_type, value, text - value)
        elif _is(name, name_length, b"authorization", 13):
            authorization = _reuse(_last_authorization, value, text - value)
        elif _is(name, name_length, b"host", 4):
            hosts += 1
            host = _reuse(_last_host, value, text - value)
            if host is not _last_host and _skip(value, IN_HOST) != text:
                return None
        elif _is(name, name_length, b"connection", 10):
            # Java's client offers HTTP/2 in every request, and the offer is ignored.
            if not (
                _is(value, text - value, b"keep-alive", 10)
                or text - value == 23 and not memcmp(value, b"Upgrade, HTTP2-Settings", 23)
            ):
                return None
        elif (
            _is(name, name_length, b"transfer-encoding", 17)
            or _is(name, name_length, b"proxy-connection", 16)
            or _is(name, name_length, b"expect", 6)
            or _is(name, name_length, b"origin", 6)
        ):
            return None
        text += 2
    cdef Py_ssize_t head_bytes = text + 2 - start
    if hosts != 1 or not 0 <= body_bytes <= MAX_BODY_BYTES or head_bytes > MAX_HEAD_BYTES:
        return None
    path = start[5 : path_end - start].decode("ascii")
    if (
        media_type is not _last_media_type
        or authorization is not _last_authorization
        or host is not _last_host
    ):
        _last_media_type, _last_authorization, _last_host = media_type, authorization, host
        _last_headers = {b"content-type": media_type, b"authorization": authorization}
        _last_headers[b"host"] = host
    return Head("POST", path, b"", _last_headers, head_bytes, body_bytes, True, False)


cdef inline bytes _reuse(bytes last, Text text, Py_ssize_t length):
    """`last` if it equals the text. Every byte is compared, since this may be a secret."""
    cdef Text known = last
    cdef unsigned char differences = 0
    cdef Py_ssize_t place
    if length != len(last):
        return text[:length]
    for place in range(length):
        differences |= known[place] ^ text[place]
    return text[:length] if differences else last


cdef inline Text _skip(Text text, int part) noexcept:
    while _allowed[text[0]] & part:
        text += 1
    return text


cdef inline bint _is_line_end(Text text) noexcept:
    return text[0] == c"\r" and text[1] == c"\n"


cdef inline bint _is(Text text, Py_ssize_t length, Text word, Py_ssize_t word_length) noexcept:
    """Whether printable text is this word of lower-case letters and hyphens, in any case."""
    cdef Py_ssize_t place
    if length != word_length:
        return False
    for place in range(word_length):
        if text[place] | 0x20 != word[place]:
            return False
    return True


cdef inline Py_ssize_t _number(Text text, Text end) noexcept:
    """-1 unless the text is one to seven digits."""
    cdef Py_ssize_t number = 0
    if not 1 <= end - text <= 7:
        return -1
    while text < end:
        if not c"0" <= text[0] <= c"9":
            return -1
        number = 10 * number + text[0] - c"0"
        text += 1
    return number
