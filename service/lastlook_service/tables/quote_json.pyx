# cython: cdivision=True, boundscheck=False, wraparound=False, initializedcheck=False
"""quote_json.py in C. It writes the same text straight from the numbers, making no objects.

It keeps its buffers between calls, so it is for the event loop's thread alone.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport isfinite, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from msgspec import Raw, json

from lastlook.policy import QuoteNumbers
from lastlook.sections import MAX_SIZES

cdef extern from *:
    """
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "this needs a little-endian machine, so quote_json.py will be used"
    #endif
    """
    const uint64_t ZEROS "0x3030303030303030ULL"  # eight of the character 0
    int __builtin_clzll(unsigned long long) noexcept
    int __builtin_ctzll(unsigned long long) noexcept
    ctypedef unsigned long long uint128 "unsigned __int128"

cdef enum:
    DIGITS = 20  # of a uint64_t
    MAX_LEVEL_BYTES = 400  # seven floats of at most 24 bytes, and their keys
    MAX_VERSIONS = 1024
    MAX_FLOAT_BYTES = 25  # with a comma
    CLIENT_KEYS_BYTES = 64
    HUNDRED_MILLION = 100_000_000
    SLACK_BYTES = 24
    SLOT_BITS = 8

# The offsets that were last written for a client with these inputs, and where their text is.
cdef struct Written:
    void* tier
    double score, markup_bp
    bint is_halted
    char* text
    Py_ssize_t length

cdef object _numbers = QuoteNumbers()
cdef object _fill = _numbers.fill, _fill_offsets = _numbers.fill_offsets
cdef const double[::1] _values = _numbers.values
cdef bytearray _buffer = bytearray(MAX_LEVEL_BYTES * (MAX_SIZES + 2))  # two for name and version
cdef dict _fixed_texts = {}  # by version: what comes before the bid of each level
cdef uint64_t[DIGITS] _tens = [10 ** int(power) for power in [*range(DIGITS)]]


def quote_json(policy, mid, inventory, score, volatility_bp, tier, markup_bp=0.0, halted=False):
    _fill(policy, mid, inventory, score, volatility_bp, tier, markup_bp, halted)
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


def offsets_json(
    policy, inventory, volatility_bp,
    list names, list scores, list tiers, list markups_bp, list halts,
):
    cdef Py_ssize_t at, count = len(names), rungs = len(policy.table.size)
    if not count == len(scores) == len(tiers) == len(markups_bp) == len(halts):
        raise ValueError("each list needs one item for each client")
    cdef Py_ssize_t room = SLACK_BYTES + count * (CLIENT_KEYS_BYTES + 2 * rungs * MAX_FLOAT_BYTES)
    for at in range(count):
        room += len(<bytes?>names[at])
    cdef bytes buffer = PyBytes_FromStringAndSize(NULL, room)
    cdef char* start = buffer
    cdef char* out = _write(start, b"[", 1)
    # Clients who were never rejected share a score, so many ladders are copies of an earlier one.
    cdef Written[1 << SLOT_BITS] slots
    cdef Written* slot
    memset(slots, 0, sizeof(slots))
    _numbers.hold(policy, inventory, volatility_bp)
    for at in range(count):
        out = _write(_write(out, b",", at > 0), b'{"client":', 10)
        out = _write(out, <bytes>names[at], len(<bytes>names[at]))
        score, tier, markup_bp, is_halted = scores[at], tiers[at], markups_bp[at], halts[at]
        slot = &slots[_slot(<void*>tier, score, markup_bp)]
        if (
            slot.tier == <void*>tier
            and slot.score == <double>score
            and slot.markup_bp == <double>markup_bp
            and slot.is_halted == <bint>is_halted
        ):
            out = _write(out, slot.text, slot.length)
            continue
        _fill_offsets(score, tier, markup_bp, is_halted)
        slot[0] = Written(<void*>tier, score, markup_bp, is_halted, out, 0)
        out = _write_array(_write(out, b',"bid_offset_bp":[', 18), 2 * rungs, rungs)
        out = _write_array(_write(out, b',"ask_offset_bp":[', 18), 3 * rungs, rungs)
        out = _write(out, b"}", 1)
        slot.length = out - slot.text
    return Raw(memoryview(buffer)[: _write(out, b"]", 1) - start])


cdef inline uint64_t _slot(void* tier, double score, double markup_bp) noexcept:
    cdef double mixed = score + markup_bp
    cdef uint64_t bits
    memcpy(&bits, &mixed, sizeof(bits))
    return (bits ^ bits >> 32 ^ <size_t>tier) * 0x9E3779B97F4A7C15ULL >> (64 - SLOT_BITS)


cdef char* _write_array(char* out, Py_ssize_t first, Py_ssize_t count) except NULL:
    cdef Py_ssize_t at
    for at in range(first, first + count):
        out = _write(_write_float(out, _values[at]), b",", 1)
    return _write(out - 1, b"]", 1)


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
    if not isfinite(value):  # a firm quote's tolerance, or the offset of a side that is not quoted
        return _write(out, b"null", 4)
    if not 1 <= shift <= 63:
        return _write_rare_float(out, value)
    cdef int decimals = (shift * 1233 >> 12) + 1  # 1233 / 4096 is log10(2)
    cdef uint128 unit = _tens[decimals]
    cdef uint128 exact = 2 * unit * (bits << 12 >> 12 | <uint64_t>1 << 52)  # times 2^(s + 1)
    cdef uint64_t units = <uint64_t>((exact + unit) >> (shift + 1)) // 10 * 10
    cdef uint64_t is_odd = <uint64_t>(exact >> (shift + 1)) & 1
    cdef uint64_t nearest = <uint64_t>((exact + (<uint128>1 << shift) - 1 + is_odd) >> (shift + 1))
    units = units if units > <uint64_t>((exact - unit) >> (shift + 1)) else nearest
    if value < 0:
        out = _write(out, b"-", 1)
    return _write_decimal(out, units, decimals)


cdef char* _write_rare_float(char* out, double value) except NULL:
    cdef bytes text = json.encode(value)
    return _write(out, text, len(text))


cdef inline char* _write_decimal(char* out, uint64_t units, int decimals) noexcept:
    """With a digit on each side of the point, and no other zero at either end.

    `units` has at most 17 digits. They are set right-aligned in 24 places, and copied in blocks of
    a fixed size, which is faster but may write up to SLACK_BYTES past the end.
    """
    cdef uint64_t[6] text
    cdef uint64_t upper = units // HUNDRED_MILLION
    cdef uint64_t top = upper // HUNDRED_MILLION << 56
    cdef uint64_t middle = _eight_digits(upper % HUNDRED_MILLION)
    cdef uint64_t low = _eight_digits(units % HUNDRED_MILLION)
    text[0], text[1], text[2] = top | ZEROS, middle | ZEROS, low | ZEROS
    cdef int point = 24 - decimals
    cdef int first = 7 if top else 8 + __builtin_ctzll(middle) // 8  # it has 16 digits or more
    cdef int end = 8
    if low:
        end = 24 - __builtin_clzll(low) // 8
    elif middle:
        end = 16 - __builtin_clzll(middle) // 8
    first, end = min(first, point - 1), max(end, point + 1)
    memcpy(out, <char*>text + first, 16)
    out = _write(out + point - first, b".", 1)
    memcpy(out, <char*>text + point, SLACK_BYTES)
    return out + end - point


cdef inline uint64_t _eight_digits(uint64_t number) noexcept:
    """One digit in each byte, the first lowest. Each step splits all the groups in two at once."""
    cdef uint64_t groups = number // 10_000 | number % 10_000 << 32
    cdef uint64_t high = groups * 10_486 >> 20 & 0x0000_007F_0000_007FULL  # each // 100
    groups = high | groups - 100 * high << 16
    high = groups * 103 >> 10 & 0x000F_000F_000F_000FULL  # each // 10
    return high | groups - 10 * high << 8


def float_json(double value):
    """For the tests."""
    cdef char[64] text
    return text[: _write_float(text, value) - &text[0]]
