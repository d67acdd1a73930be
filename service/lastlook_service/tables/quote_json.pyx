# cython: cdivision=True, boundscheck=False, wraparound=False, initializedcheck=False
"""quote_json.py in C. It writes the same text straight from the numbers, making no objects.

It keeps its buffers between calls, so it is for the event loop's thread alone.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport isfinite, isnan
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from msgspec import Raw, json

from lastlook.policy import QuoteNumbers
from lastlook.config.sections import MAX_SIZES

cdef extern from *:
    """
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "this needs a little-endian machine, so quote_json.py will be used"
    #endif
    """
    const uint64_t ZEROS "0x3030303030303030ULL"  # eight of the character 0
    int __builtin_clzll(unsigned long long) noexcept
    ctypedef unsigned long long uint128 "unsigned __int128"

cdef enum:
    MAX_SHIFT = 63
    MAX_LEVEL_BYTES = 400  # seven floats of at most 24 bytes, and their keys
    MAX_VERSIONS = 1024
    MAX_FLOAT_BYTES = 25  # with a comma
    CLIENT_KEYS_BYTES = 128
    HUNDRED_MILLION = 100_000_000
    SLACK_BYTES = 24
    SLOT_BITS = 8

# A client's offsets, and where their text was written.
cdef struct Written:
    const double* offsets
    char* text
    Py_ssize_t length

cdef object _numbers = QuoteNumbers()
cdef object _fill = _numbers.fill
cdef const double[::1] _values = _numbers.values
cdef bytearray _buffer = bytearray(MAX_LEVEL_BYTES * (MAX_SIZES + 3))  # three for the other keys
cdef dict _fixed_texts = {}  # by version: what comes before the bid of each level
# Two tables for `_write_float`, whose docstring defines s and k. For each s, `_places` holds k, and
# `_units` holds 10^k / 2^s with 60 bits after the binary point.
cdef int[MAX_SHIFT + 1] _places
cdef uint64_t[MAX_SHIFT + 1] _units
for _shift in range(MAX_SHIFT + 1):
    _places[_shift] = _count = len(str(1 << _shift))
    _units[_shift] = 10**_count << 60 >> _shift
cdef uint32_t[10_000] _four_digits  # one digit in each byte, the first lowest
for _number in range(10_000):
    _four_digits[_number] = int.from_bytes(b"%04d" % _number, "little") & 0x0F0F0F0F


def quote_json(policy, market, held, terms, bytes last_keys not None=b""):
    if len(last_keys) > MAX_LEVEL_BYTES:
        raise ValueError("the last keys are too long")
    _fill(policy, market, held, terms)
    cdef tuple texts = _fixed_texts.get(policy.version) or _fixed_text(policy)
    cdef Py_ssize_t rung, rungs = len(texts)
    cdef char* start = _buffer
    cdef char* out = start
    for rung in range(rungs):
        out = _write(out, <bytes>texts[rung], len(<bytes>texts[rung]))
        out = _write_side(out, rung, 2 * rungs)
        out = _write(out, b',"ask":', 7)
        out = _write_side(out, rungs + rung, 2 * rungs)
    out = _write(_write(_write(out, b"}]", 2), last_keys, len(last_keys)), b"}", 1)
    return Raw(start[: out - start])


def offsets_json(list names, const double[::1] offsets_bp, Py_ssize_t rungs):
    cdef Py_ssize_t at, count = len(names)
    cdef Py_ssize_t stride = 3 * rungs + 2 if len(offsets_bp) > 2 * rungs * count else 2 * rungs
    if rungs < 1 or len(offsets_bp) != stride * count:
        raise ValueError("each client needs one offset for each size and side")
    cdef Py_ssize_t room = SLACK_BYTES + count * (CLIENT_KEYS_BYTES + stride * MAX_FLOAT_BYTES)
    for at in range(count):
        room += len(<bytes?>names[at])
    cdef bytes buffer = PyBytes_FromStringAndSize(NULL, room)
    cdef char* start = buffer
    cdef char* out = _write(start, b"[", 1)
    # Clients who were never rejected share a score, so many ladders are copies of an earlier one.
    cdef Written[1 << SLOT_BITS] slots
    cdef Written* slot
    cdef const double* offsets
    memset(slots, 0, sizeof(slots))
    for at in range(count):
        out = _write(_write(out, b",", at > 0), b'{"client":', 10)
        out = _write(out, <bytes>names[at], len(<bytes>names[at]))
        offsets = &offsets_bp[stride * at]
        slot = &slots[_slot(offsets[0], offsets[rungs])]
        if slot.offsets and not memcmp(slot.offsets, offsets, stride * sizeof(double)):
            out = _write(out, slot.text, slot.length)
            continue
        slot[0] = Written(offsets, out, 0)
        out = _write_array(_write(out, b',"bid_offset_bp":[', 18), offsets, rungs)
        out = _write_array(_write(out, b',"ask_offset_bp":[', 18), offsets + rungs, rungs)
        if stride > 2 * rungs:
            out = _write_array(_write(out, b',"margin_bp":[', 14), offsets + 2 * rungs, rungs)
            out = _write_float(_write(out, b',"min_spread_bp":', 17), offsets[3 * rungs])
            out = _write_float(_write(out, b',"min_offset_bp":', 17), offsets[3 * rungs + 1])
        out = _write(out, b"}", 1)
        slot.length = out - slot.text
    return Raw(memoryview(buffer)[: _write(out, b"]", 1) - start])


cdef inline uint64_t _slot(double bid_bp, double ask_bp) noexcept:
    return (_bits(bid_bp) + 3 * _bits(ask_bp)) * 0x9E3779B97F4A7C15ULL >> (64 - SLOT_BITS)


cdef inline uint64_t _bits(double value) noexcept:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return bits


cdef char* _write_array(char* out, const double* values, Py_ssize_t count) except NULL:
    cdef Py_ssize_t at
    for at in range(count):
        out = _write(_write_float(out, values[at]), b",", 1)
    return _write(out - 1, b"]", 1)


cdef tuple _fixed_text(policy):
    name, version = json.encode(policy.name), json.encode(policy.version)
    texts = [b'{"size":%b,"bid":' % json.encode(size) for size in policy.table.config.sizes]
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
    63, all of this is exact with 64 bits on each side of the binary point.
    """
    cdef uint64_t bits = _bits(value)
    cdef int shift = 1075 - <int>(bits >> 52 & 0x7FF)
    if not 1 <= shift <= MAX_SHIFT:
        return _write_rare_float(out, value)
    cdef uint128 exact = <uint128>_units[shift] * ((bits << 12 >> 12 | <uint64_t>1 << 52) << 4)
    cdef uint128 reach = <uint128>_units[shift] << 3
    cdef uint64_t shortest = <uint64_t>((exact + reach) >> 64) // 10 * 10
    cdef uint64_t is_odd = <uint64_t>(exact >> 64) & 1
    cdef uint64_t nearest = <uint64_t>((exact + ((<uint64_t>1 << 63) - 1 + is_odd)) >> 64)
    # A branch here would be mispredicted half of the time.
    nearest += (shortest - nearest) & -<uint64_t>(shortest > <uint64_t>((exact - reach) >> 64))
    if value < 0:
        out = _write(out, b"-", 1)
    return _write_decimal(out, nearest, _places[shift])


cdef char* _write_rare_float(char* out, double value) except NULL:
    if not isfinite(value):  # a firm quote's tolerance, or the offset of a side that is not quoted
        return _write(out, b"null", 4)
    cdef bytes text = json.encode(value)
    return _write(out, text, len(text))


cdef inline char* _write_decimal(char* out, uint64_t units, int places) noexcept:
    """With a digit on each side of the point, and no other zero at either end.

    `units` has 16 or 17 digits. All are written, so up to SLACK_BYTES past the end may change.
    """
    cdef uint64_t upper = units // HUNDRED_MILLION, top = upper // HUNDRED_MILLION
    cdef uint64_t middle = _eight_digits(upper % HUNDRED_MILLION)
    cdef uint64_t low = _eight_digits(units % HUNDRED_MILLION)
    cdef int place, point = max(16 + (top > 0) - places, 1)
    cdef char* end = out + point + 1 + places
    _write_digits(out, 0)
    (end - 17)[0] = <char>(ZEROS | top)
    _write_digits(end - 16, middle)
    _write_digits(end - 8, low)
    out[0] = out[1]  # the digits before the point move left, to make room for it
    for place in range(1, point):
        out[place] = out[place + 1]
    out[point] = b"."
    if low:
        end -= __builtin_clzll(low) // 8
    else:
        end -= 8 + __builtin_clzll(middle) // 8 if middle else 16
    return max(end, out + point + 2)


cdef inline void _write_digits(char* out, uint64_t digits) noexcept:
    digits |= ZEROS
    memcpy(out, &digits, sizeof(digits))


cdef inline uint64_t _eight_digits(uint32_t number) noexcept:
    return _four_digits[number // 10_000] | <uint64_t>_four_digits[number % 10_000] << 32


def float_json(double value):
    """For the tests."""
    cdef char[64] text
    return text[: _write_float(text, value) - &text[0]]
