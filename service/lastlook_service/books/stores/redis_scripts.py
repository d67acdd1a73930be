"""The Redis store's keys, and the Lua scripts that read and change books atomically.

Each script takes its `job` as JSON in ARGV[1], which is far quicker to send than many arguments.
Lua would round a float or a fingerprint, so those are passed as text.

A book's keys share a prefix, and end in:

    head      JSON of the book's `BookState`
    journal   a stream, with the id SEQUENCE-0 for each entry
    requests  a hash from fingerprint to sequence
    scores    a hash from client to JSON of its `Score`
    clients   a sorted set of the clients' names, for paging
    table:…   each version of the table that decided an entry

A script declares only the keys of its first book, so that a sharding proxy can route it. It also
reads the controls' keys, and a portfolio's other books, which such a proxy would keep elsewhere.
So `RedisStore` refuses controls and portfolios unless all keys are on one Redis.
"""

from functools import lru_cache
from urllib.parse import quote, unquote

from msgspec import Struct

from lastlook_service.books.journal import CONTROLS_BOOK

FORMAT_KEY = "lastlook:format"
BOOK_PATTERN = "lastlook:{*}:*"
PARTS = ("head", "journal", "requests", "scores", "clients")
TURN_MS = 250  # a server that is silent for this long loses its place in the queue
_MAX_LAG_S = 3  # a replica reports every second. As a second turns, Redis may give its lag as -1
STORED, OVERTAKEN, NEEDS_TABLES = 1, 0, -1


class BookQuery(Struct):
    prefix: str
    seen: int  # the sequence and hash of an entry that the book once had
    seen_hash: str
    clients: list[str]
    keys: list[str]


class ReadJob(Struct, omit_defaults=True):
    replicas: int = 0  # how many must be up
    server: str | None = None  # to queue for a turn, with `turns`
    turns: str | None = None
    pairs: list[str] | None = None  # the prefixes of a portfolio's books
    pairs_digest: str | None = None
    page: tuple[str, int] | None = None  # the client to start after, and how many to give
    scores_at: str | None = None  # the scores are not needed if the book still has this hash
    books: list[BookQuery] | None = None
    checks_table: bool = False  # whether the table of a book's latest trade must be there


class BookChange(Struct):
    prefix: str
    base_hash: str
    head: str
    keys: list[str]
    scores: list[tuple[str, str]]
    tables: list[str]


class CommitJob(Struct, omit_defaults=True):
    books: list[BookChange]
    replicas: int
    server: str
    turns: str
    controls_hash: str
    pairs: list[str] | None = None
    pairs_digest: str | None = None


@lru_cache(maxsize=4096)
def prefix(book: str) -> str:
    """The braces are a hash tag, which keeps a book's keys on one shard. It may not be empty."""
    return f"lastlook:{{{quote(book, safe='') or '-'}}}:"


def book_key(book: str, part: str) -> str:
    return prefix(book) + part


@lru_cache(maxsize=4096)
def book_keys(book: str) -> list[str]:
    return [*(book_key(book, part) for part in PARTS), turns_key(book)]


def table_key(book: str, version: str) -> str:
    return book_key(book, f"table:{version}")


def turns_key(book: str) -> str:
    """The queue of servers that wait to write. It is no part of the stored format."""
    return prefix(book).replace("{", "turns:{").removesuffix(":")


def book_of(key: bytes) -> str:
    return unquote(key.partition(b"{")[2].partition(b"}")[0])


# `head_of` returns a book's head, its sequence, and an error if Redis has evicted a part of it.
# `pairs_of` returns the heads of a portfolio's books as a JSON array, or an error likewise.
_COMMON = f"""local job, call = cjson.decode(ARGV[1]), redis.call
local info = redis.pcall('INFO', 'replication')
if type(info) ~= 'string' then info = nil end
if info and info:find('role:slave', 1, true) then return {{err = 'READONLY replica'}} end
local function lost(book) return {{err = 'EVICTED a part of ' .. book .. '* is missing'}} end
local function recent_trade(book)
    for _, entry in ipairs(call('XREVRANGE', book .. 'journal', '+', '-', 'COUNT', 8)) do
        if entry[2][2]:sub(1, 15) == '{{"kind":"trade"' then return entry[2][2] end
    end
end
local function head_of(book)
    local head = call('GET', book .. 'head')
    local sequence = head and tonumber(head:match('"sequence": ?(%d+)')) or 0
    local clients = call('HLEN', book .. 'scores')
    local whole = call('XLEN', book .. 'journal') == sequence
        and call('HLEN', book .. 'requests') == sequence
        and call('ZCARD', book .. 'clients') == clients
    if whole and clients == 0 and sequence > 0 then whole = not recent_trade(book) end
    return head, sequence, not whole and lost(book)
end
local function pairs_of()
    local keys, others = {{}}, {{}}
    for i, book in ipairs(job.pairs) do keys[i] = book .. 'head' end
    local heads = call('MGET', unpack(keys))
    for i, book in ipairs(job.pairs) do
        if not heads[i] then -- the pair is flat only if it has no other key either
            heads[i] = 'null'
            for _, part in ipairs({{'journal', 'requests', 'scores', 'clients'}}) do
                others[#others + 1] = book .. part
            end
        end
    end
    if #others > 0 and call('EXISTS', unpack(others)) > 0 then
        for _, key in ipairs(others) do
            if call('EXISTS', key) == 1 then return nil, lost(key:match('^.*:')) end
        end
    end
    return '[' .. table.concat(heads, ',') .. ']'
end
local controls = '{prefix(CONTROLS_BOOK)}'
local parts = redis.pcall('EXISTS', controls..'head', controls..'journal', controls..'requests')
if parts == 1 or parts == 2 then return lost(controls) end
local controls_hash = parts == 3 and cjson.decode(call('GET', controls .. 'head')).hash or ''
"""

# A commit is safe without a turn, since it names the hash that it builds on. But without turns the
# nearest server would win every race, and a farther one would never write.
_TURNS = f"""
local function queue(stays)
    local time = call('TIME')
    local now, kept, mine = time[1] * 1000 + math.floor(time[2] / 1000), {{}}, nil
    for place, name, seen in (call('GET', job.turns) or ''):gmatch('((%x+)=(%d+))') do
        if name == job.server then mine = #kept + 1
        elseif math.abs(now - seen) < {TURN_MS} then table.insert(kept, place) end
    end
    mine = mine or #kept + 1
    if stays then table.insert(kept, mine, string.format('%s=%.0f', job.server, now)) end
    pcall(redis.set_repl, redis.REPL_NONE) -- the queue need not reach the disk or the replicas
    if #kept == 0 then redis.pcall('DEL', job.turns)
    else redis.pcall('SET', job.turns, table.concat(kept, ' '), 'PX', {TURN_MS}) end
    pcall(redis.set_repl, redis.REPL_ALL)
    return mine == 1
end
"""

# The job is a `ReadJob`. The reply is nil until the server's turn comes. Then it holds the hash of
# the controls, the portfolio's heads unless they are as the caller knows them, and for each book:
# whether it still has the entry that the caller saw, its head, the scores, the known requests'
# lines, and the names in a page of clients.
# Where INFO is forbidden, a write of nothing shows whether this Redis is a replica.
READ = f"""{_COMMON}{_TURNS}
if not info then call('HDEL', job.books[1].prefix .. 'scores', '')
elseif job.replicas then
    local live = 0
    for lag in info:gmatch('state=online,offset=%d+,lag=(%-?%d+)') do
        if tonumber(lag) <= {_MAX_LAG_S} then live = live + 1 end
    end
    if live < job.replicas then
        return {{err = 'FEWREPLICAS ' .. live .. ' of ' .. job.replicas .. ' replicas are up'}}
    end
end
if job.turns and not queue(true) then return false end
local reply = {{controls_hash, false}}
if job.pairs then
    local heads, fault = pairs_of()
    if fault then return fault end
    reply[2] = redis.sha1hex(heads) ~= job.pairs_digest and heads
end
for _, book in ipairs(job.books) do
    local journal = book.prefix .. 'journal'
    local head, _, fault = head_of(book.prefix)
    if fault then return fault end
    local function line(at)
        local entry = call('XRANGE', journal, at, at)[1]
        return entry and entry[2][2] or ''
    end
    local intact = book.seen == 0 or (head and head:find(book.seen_hash, 1, true))
        or line(book.seen):sub(-2 - #book.seen_hash, -3) == book.seen_hash
    local trade = job.checks_table and recent_trade(book.prefix)
    local version = trade and trade:match('"version":"(%x+)"')
    if version and call('EXISTS', book.prefix .. 'table:' .. version) == 0 then
        return {{err = 'EVICTED ' .. book.prefix .. 'table:' .. version .. ' is missing'}}
    end
    local page = job.page and call('ZRANGEBYLEX', book.prefix .. 'clients', '(' .. job.page[1], '+',
        'LIMIT', 0, job.page[2])
    local clients, scores, known = page or book.clients, {{}}, {{}}
    if job.scores_at and head and head:find(job.scores_at, 1, true) then clients = {{}} end
    for first = 1, #clients, 1000 do -- unpack takes only so many
        local last = math.min(first + 999, #clients)
        local found = call('HMGET', book.prefix .. 'scores', unpack(clients, first, last))
        for i = first, last do scores[i] = found[i - first + 1] or 'null' end
    end
    if #book.keys > 0 then
        for i, at in ipairs(call('HMGET', book.prefix .. 'requests', unpack(book.keys))) do
            if at then table.insert(known, {{book.keys[i], line(at)}}) end
        end
    end
    scores = '[' .. table.concat(scores, ',') .. ']'
    table.insert(reply, {{intact and 1 or 0, head, scores, known, page or false}})
end
return reply
"""

# The job is a `CommitJob`, and the further ARGV are the new lines of all its books, in order.
# Redis does not undo a script that fails, so all that could fail comes before the second write.
# A book is checked by its hash, since after a failover one sequence could name two entries.
# Trades give way while a control is being set, so no fill has a later time than a halt covering it.
COMMIT = f"""{_COMMON}{_TURNS}
local function commit()
    for _, book in ipairs(job.books) do
        local head, sequence, fault = head_of(book.prefix)
        if fault then return fault end
        if (head and cjson.decode(head).hash or '') ~= book.base_hash then return {OVERTAKEN} end
        book.stored, book.sequence = head, sequence
        for _, version in ipairs(book.tables) do
            local is_stored = call('EXISTS', book.prefix .. 'table:' .. version) == 1
            if not is_stored then return {NEEDS_TABLES} end
        end
    end
    if job.pairs and redis.sha1hex(pairs_of() or '') ~= job.pairs_digest then return {OVERTAKEN} end
    if controls_hash ~= job.controls_hash then return {OVERTAKEN} end
    local being_set = '{turns_key(CONTROLS_BOOK)}'
    if job.turns ~= being_set and redis.pcall('EXISTS', being_set) == 1 then return {OVERTAKEN} end
    local at = 1
    for _, book in ipairs(job.books) do
        for i, key in ipairs(book.keys) do
            local sequence = string.format('%d', book.sequence + i)
            at = at + 1
            call('XADD', book.prefix .. 'journal', sequence .. '-0', 'entry', ARGV[at])
            call('HSET', book.prefix .. 'requests', key, sequence)
        end
        for _, score in ipairs(book.scores) do
            if call('HSET', book.prefix .. 'scores', score[1], score[2]) == 1 then
                call('ZADD', book.prefix .. 'clients', 0, score[1])
            end
        end
        if #book.keys > 0 then call('SET', book.prefix .. 'head', book.head)
        -- For a retry, write the head again, so that WAIT covers the first try's entry too.
        elseif book.stored and job.replicas > 0 then call('SET', book.prefix .. 'head', book.stored)
        end
    end
    return {STORED}
end
local outcome = commit()
queue(false) -- last, since a full Redis refuses only a script's first write
return outcome
"""

RAISE_FORMAT = """
if tonumber(redis.call('GET', KEYS[1]) or 0) < tonumber(ARGV[1]) then
    redis.call('SET', KEYS[1], ARGV[1])
end
"""

# Run on keys of many shards, it shows whether each shard can see the format's key.
SEES_FORMAT = f"return redis.pcall('EXISTS', '{FORMAT_KEY}') == 1"
