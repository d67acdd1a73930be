# cython: cdivision=True, boundscheck=False, wraparound=False, initializedcheck=False
"""quote_json.py in C: the same text, without building some fifty objects to take them apart.

It keeps its buffers between calls, so it is for the event loop's thread alone.
"""

from libc.math cimport isfinite, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from msgspec import Raw, json

from lastlook.policy import QuoteNumbers
from lastlook.sections import MAX_SIZES

cdef extern from *:
    ctypedef unsigned long long uint128 "unsigned __int128"

cdef enum:
    DIGITS = 20  # of a uint64_t
    MAX_LEVEL_BYTES = 400  # seven floats of at most 24 bytes, and their keys
    MAX_VERSIONS = 1024

cdef object _numbers = QuoteNumbers()
cdef const double[::1] _values = _numbers.values
cdef bytearray _buffer = bytearray(MAX_LEVEL_BYTES * (MAX_SIZES + 2))  # two for name and version
cdef dict _fixed_texts = {}  # by version: what comes before the bid of each level
cdef bytes _pairs = b"".join(b"%02d" % pair for pair in range(100))
cdef uint64_t[DIGITS] _tens = [10 ** int(power) for power in [*range(DIGITS)]]


def quote_json(policy, mid, inventory, score, volatility_bp, tier):
    _numbers.fill(policy, mid, inventory, score, volatility_bp, tier)
    cdef tuple texts = _fixed_texts.get(policy.version) or _fixed_text(policy)
    cdef Py_ssize_t rung, rungs = len(texts)
    cdef char* start = _buffer
    cdef char* out = start
    for rung in range(rungs):
        out = _write(out, <bytes>texts[rung], len(<bytes>texts[rung]))
        out = _write_side(out, rung, 2 * rungs)
        out = _write(out, b',"ask":', 7)
        out = _write_side(out, rungs + rung, 2 * rungs)
    out = _write(out, b"}]}", 3)
    return Raw(start[: out - start])


cdef tuple _fixed_text(policy):
    name, version = json.encode(policy.name), json.encode(policy.version)
    texts = [b'{"size":%b,"bid":' % json.encode(size) for size in policy.table.config.ladder.sizes]
    first = b'{"model":%b,"version":%b,"levels":[%b' % (name, version, texts[0])
    if len(_fixed_texts) == MAX_VERSIONS:
        _fixed_texts.clear()
    return _fixed_texts.setdefault(policy.version, (first, *[b"}," + text for text in texts[1:]]))


cdef inline char* _write(char* out, const char* text, Py_ssize_t length) noexcept:
    memcpy(out, text, length)
    return out + length


cdef char* _write_side(char* out, Py_ssize_t at, Py_ssize_t stride) except NULL:
    if isnan(_values[at]):
        return _write(out, b"null", 4)
    out = _write_float(_write(out, b'{"price":', 9), _values[at])
    out = _write_float(_write(out, b',"offset_bp":', 13), _values[at + stride])
    out = _write_float(_write(out, b',"tolerance_bp":', 16), _values[at + 2 * stride])
    return _write(out, b"}", 1)


cdef char* _write_float(char* out, double value) except NULL:
    """The shortest decimal that reads back as `value`, and the nearest of those.

    With |value| = m / 2^s, whatever lies within (m ± 1/2) / 2^s reads back as it. Counted in units
    of 10^-k, for the least k with 10^k > 2^s, that interval is from 1 to 10 wide. So it holds the
    nearest whole number, and at most one multiple of ten, which is then the shortest. For s up to
    63, all of this is exact in 128 bits.
    """
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(bits))
    cdef int shift = 1075 - <int>(bits >> 52 & 0x7FF)
    cdef bytes text
    if not isfinite(value):  # a firm quote's tolerance
        return _write(out, b"null", 4)
    if not 1 <= shift <= 63:
        text = json.encode(value)
        return _write(out, text, len(text))
    cdef int decimals = (shift * 1233 >> 12) + 1  # 1233 / 4096 is log10(2)
    cdef uint128 unit = _tens[decimals]
    cdef uint128 exact = 2 * unit * (bits << 12 >> 12 | <uint64_t>1 << 52)  # times 2^(s + 1)
    cdef uint64_t units = <uint64_t>((exact + unit) >> (shift + 1)) // 10 * 10
    if units <= <uint64_t>((exact - unit) >> (shift + 1)):
        units = <uint64_t>(exact >> (shift + 1))
        units = <uint64_t>((exact + (<uint128>1 << shift) - 1 + (units & 1)) >> (shift + 1))
    if value < 0:
        out = _write(out, b"-", 1)
    return _write_decimal(out, units, decimals)


cdef inline char* _write_decimal(char* out, uint64_t units, int decimals) noexcept:
    """With a digit on each side of the point, and no other zero at either end."""
    cdef char[DIGITS] digits
    cdef const char* pairs = _pairs
    cdef int place, first = 0, point = DIGITS - decimals, end = DIGITS
    cdef uint64_t high = units // <uint64_t>10_000_000_000, low = units % <uint64_t>10_000_000_000
    for place in range(8, -2, -2):  # two halves, which the processor works on at once
        memcpy(&digits[place], pairs + 2 * (high % 100), 2)
        memcpy(&digits[place + 10], pairs + 2 * (low % 100), 2)
        high, low = high // 100, low // 100
    while first < point - 1 and digits[first] == c"0":
        first += 1
    while end > point + 1 and digits[end - 1] == c"0":
        end -= 1
    out = _write(_write(out, &digits[first], point - first), b".", 1)
    return _write(out, &digits[point], end - point)


def float_json(double value):
    """For the tests."""
    cdef char[32] text
    return text[: _write_float(text, value) - &text[0]]
