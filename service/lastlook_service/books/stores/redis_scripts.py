"""The Redis store's keys, and the scripts that read and change a book in one atomic step.

Numbers cross as text, since Lua would truncate a float in a reply.
"""

from urllib.parse import quote, unquote

FORMAT_KEY = "lastlook:format"
BOOK_PATTERN = "lastlook:{*}:*"
_PARTS = ("head", "journal", "requests", "scores", "clients")
_MAX_LAG_S = 3  # a replica reports every second; as a second turns, Redis may give its lag as -1
TURN_MS = 250  # a server that is silent for so long loses its place

# head      JSON of the book's sequence, inventory, time and hash
# journal   stream with the id SEQUENCE-0 for each entry
# requests  hash of fingerprint to sequence
# scores    hash of client to JSON of its score, time and tier
# clients   sorted set of their names, for paging
# turns     the servers that wait to write, in order. It is no part of the stored format
#
# ARGV[1] of every script on a book is the number of replicas that its caller needs.
_ON_A_MASTER = f"""local {", ".join(_PARTS)}, turns = unpack(KEYS)
local info = redis.pcall('INFO', 'replication')
if type(info) ~= 'string' then info = nil end
if info and info:find('role:slave', 1, true) then return {{err = 'READONLY replica'}} end
"""

# A commit needs no turn to be safe, since it names the hash that it builds on. But the nearest
# server would win every race, and a farther one would never write.
_TURNS = f"""
local function queue(server, stays)
    local time = redis.call('TIME')
    local now, kept, mine = time[1] * 1000 + math.floor(time[2] / 1000), {{}}, nil
    for place, name, seen in (redis.call('GET', turns) or ''):gmatch('((%x+)=(%d+))') do
        if name == server then mine = #kept + 1
        elseif math.abs(now - seen) < {TURN_MS} then table.insert(kept, place) end
    end
    mine = mine or #kept + 1
    if stays then table.insert(kept, mine, string.format('%s=%.0f', server, now)) end
    pcall(redis.set_repl, redis.REPL_NONE) -- which spares the disk and the replicas
    if #kept == 0 then redis.pcall('DEL', turns)
    else redis.pcall('SET', turns, table.concat(kept, ' '), 'PX', {TURN_MS}) end
    pcall(redis.set_repl, redis.REPL_ALL)
    return mine == 1
end
"""

# ARGV[2] and ARGV[3]: the sequence and hash of an entry that the book once had. Replies start with
# whether it still does, and its head. Where INFO is forbidden, a write of nothing tells a replica.
_READING = f"""{_ON_A_MASTER}
if not info then redis.call('HDEL', scores, '')
elseif ARGV[1] ~= '0' then
    local live = 0
    for lag in info:gmatch('state=online,offset=%d+,lag=(%-?%d+)') do
        if tonumber(lag) <= {_MAX_LAG_S} then live = live + 1 end
    end
    if live < tonumber(ARGV[1]) then
        return {{err = 'FEWREPLICAS ' .. live .. ' of ' .. ARGV[1] .. ' replicas are up'}}
    end
end
local stored = redis.call('GET', head)
local function intact()
    if ARGV[2] == '0' or (stored and stored:find(ARGV[3], 1, true)) then return 1 end
    local entry = redis.call('XRANGE', journal, ARGV[2], ARGV[2])[1]
    return entry and entry[2][2]:sub(-2 - #ARGV[3], -3) == ARGV[3] and 1 or 0
end
"""

# Further ARGV: the server that wants a turn or '', the number of clients, the clients, the
# fingerprints. The reply is nil until the turn comes.
LOAD = f"""{_READING}{_TURNS}
if ARGV[4] ~= '' and not queue(ARGV[4], true) then return false end
local found, known = {{}}, {{}}
for i = 1, ARGV[5] do found[i] = redis.call('HGET', scores, ARGV[i + 5]) end
for i = ARGV[5] + 6, #ARGV do
    local sequence = redis.call('HGET', requests, ARGV[i])
    if sequence then
        local entry = redis.call('XRANGE', journal, sequence, sequence)[1]
        if not entry then return {{err = 'DAMAGED entry ' .. sequence .. ' is missing'}} end
        table.insert(known, {{ARGV[i], entry[2][2]}})
    end
end
return {{intact(), stored, found, known}}
"""

# Further ARGV: the client to start after, and how many.
SNAPSHOT = f"""{_READING}
local found = {{}}
local names = redis.call('ZRANGEBYLEX', clients, '(' .. ARGV[4], '+', 'LIMIT', 0, ARGV[5])
for i, client in ipairs(names) do found[i] = redis.call('HGET', scores, client) end
return {{intact(), stored, names, found, redis.call('XREVRANGE', journal, '+', '-', 'COUNT', 1)}}
"""

STORED, OVERTAKEN, NEEDS_TABLES = 1, 0, -1

# KEYS: the book's, then its tables'. Further ARGV: the server whose turn ends, the hash that the
# book must stand at, the new head, the number of entries, a fingerprint and a line for each, then
# pairs of client and score.
# Redis does not undo a script that fails, so all that could fail comes before the second write.
# The hash stands in for the sequence, which a failover could give to two different entries.
COMMIT = f"""{_ON_A_MASTER}{_TURNS}
local function commit()
    local stored = redis.call('GET', head)
    local base = cjson.decode(stored or '{{"sequence": 0, "hash": ""}}')
    if base.hash ~= ARGV[3] then return {OVERTAKEN} end
    if ARGV[5] == '0' then
        -- A retry's entry may be on the master alone, and WAIT counts only our own writes.
        if stored and ARGV[1] ~= '0' then redis.call('SET', head, stored) end
        return {STORED}
    end
    if redis.call('XLEN', journal) ~= base.sequence or redis.call('HLEN', requests) ~= base.sequence
        or redis.call('HLEN', scores) ~= redis.call('ZCARD', clients) then
        return {{err = 'DAMAGED a part of ' .. head:sub(1, -6) .. ' is missing'}}
    end
    for i = {len(_PARTS) + 2}, #KEYS do
        if redis.call('EXISTS', KEYS[i]) == 0 then return {NEEDS_TABLES} end
    end
    for i = 1, ARGV[5] do
        local sequence = string.format('%d', base.sequence + i)
        redis.call('XADD', journal, sequence .. '-0', 'entry', ARGV[2 * i + 5])
        redis.call('HSET', requests, ARGV[2 * i + 4], sequence)
    end
    for i = 2 * ARGV[5] + 6, #ARGV, 2 do
        if redis.call('HSET', scores, ARGV[i], ARGV[i + 1]) == 1 then
            redis.call('ZADD', clients, 0, ARGV[i])
        end
    end
    redis.call('SET', head, ARGV[4])
    return {STORED}
end
local outcome = commit()
queue(ARGV[2], false) -- last, since a full Redis refuses only a script's first write
return outcome
"""

RAISE_FORMAT = """
if tonumber(redis.call('GET', KEYS[1]) or 0) < tonumber(ARGV[1]) then
    redis.call('SET', KEYS[1], ARGV[1])
end
"""


def book_key(book: str, part: str) -> str:
    return f"lastlook:{_tag(book)}:{part}"


def book_keys(book: str) -> list[str]:
    tag = _tag(book)
    return [*(f"lastlook:{tag}:{part}" for part in _PARTS), f"lastlook:turns:{tag}"]


def table_key(book: str, version: str) -> str:
    return book_key(book, f"table:{version}")


def book_of(key: bytes) -> str:
    return unquote(key.partition(b"{")[2].partition(b"}")[0])


def _tag(book: str) -> str:
    """The braces are a hash tag, which keeps a book's keys on one shard. It may not be empty."""
    return f"{{{quote(book, safe='') or '-'}}}"
