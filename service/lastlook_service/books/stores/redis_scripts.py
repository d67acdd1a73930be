"""The Redis store's keys, and the scripts that read and change a book in one atomic step.

Numbers cross as text, since Lua would truncate a float in a reply.
"""

from urllib.parse import quote, unquote

FORMAT_KEY = "lastlook:format"
BOOK_PATTERN = "lastlook:{*}:*"
_PARTS = ("head", "journal", "requests", "scores", "clients")

# head      JSON of the book's sequence, inventory, time and hash
# journal   stream with the id SEQUENCE-0 for each entry
# requests  hash of fingerprint to sequence
# scores    hash of client to JSON of its score and time
# clients   sorted set of their names, for paging
_KEYS = f"local {', '.join(_PARTS)} = unpack(KEYS)"

# ARGV: the number of clients, the clients, the fingerprints.
LOAD = f"""{_KEYS}
local found, known = {{}}, {{}}
for i = 2, ARGV[1] + 1 do found[i - 1] = redis.call('HGET', scores, ARGV[i]) end
for i = ARGV[1] + 2, #ARGV do
    local sequence = redis.call('HGET', requests, ARGV[i])
    if sequence then
        local entry = redis.call('XRANGE', journal, sequence, sequence)[1]
        if not entry then return {{err = 'DAMAGED entry ' .. sequence .. ' is missing'}} end
        table.insert(known, {{ARGV[i], entry[2][2]}})
    end
end
return {{redis.call('GET', head), found, known}}
"""

# ARGV: the client to start after, and how many.
SNAPSHOT = f"""{_KEYS}
local found = {{}}
local names = redis.call('ZRANGEBYLEX', clients, '(' .. ARGV[1], '+', 'LIMIT', 0, ARGV[2])
for i, client in ipairs(names) do
    found[i] = {{client, redis.call('HGET', scores, client)}}
end
local last = redis.call('XREVRANGE', journal, '+', '-', 'COUNT', 1)[1]
return {{redis.call('GET', head), found, last and last[1] or '0-0'}}
"""

STORED, OVERTAKEN, NEEDS_TABLES = 1, 0, -1

# KEYS: the book's, then its tables'. ARGV: the hash that the book must stand at, the new head,
# the number of entries, a fingerprint and a line for each, then pairs of client and score.
# Redis does not undo a script that fails, so all that could fail comes before the second write.
# The hash stands in for the sequence, which a failover could give to two different entries.
COMMIT = f"""{_KEYS}
local base = cjson.decode(redis.call('GET', head) or '{{"sequence": 0, "hash": ""}}')
if base.hash ~= ARGV[1] then return {OVERTAKEN} end
if redis.call('XLEN', journal) ~= base.sequence or redis.call('HLEN', requests) ~= base.sequence
    or redis.call('HLEN', scores) ~= redis.call('ZCARD', clients) then
    return {{err = 'DAMAGED a part of ' .. head:sub(1, -6) .. ' is missing'}}
end
for i = {len(_PARTS) + 1}, #KEYS do
    if redis.call('EXISTS', KEYS[i]) == 0 then return {NEEDS_TABLES} end
end
for i = 1, ARGV[3] do
    local sequence = string.format('%d', base.sequence + i)
    redis.call('XADD', journal, sequence .. '-0', 'entry', ARGV[2 * i + 3])
    redis.call('HSET', requests, ARGV[2 * i + 2], sequence)
end
for i = 2 * ARGV[3] + 4, #ARGV, 2 do
    if redis.call('HSET', scores, ARGV[i], ARGV[i + 1]) == 1 then
        redis.call('ZADD', clients, 0, ARGV[i])
    end
end
redis.call('SET', head, ARGV[2])
return {STORED}
"""


def book_key(book: str, part: str) -> str:
    """The braces are a hash tag, which keeps a book's keys on one shard. It may not be empty."""
    return f"lastlook:{{{quote(book, safe='') or '-'}}}:{part}"


def book_keys(book: str) -> list[str]:
    prefix = book_key(book, "")
    return [prefix + part for part in _PARTS]


def table_key(book: str, version: str) -> str:
    return book_key(book, f"table:{version}")


def book_of(key: bytes) -> str:
    return unquote(key.partition(b"{")[2].partition(b"}")[0])
