"""The Redis store's keys, and the Lua scripts that read and change them atomically.

Every key starts with `PREFIX`, whose braces are a hash tag that puts them all in one slot:

    journal:BOOK   a stream, with the id SEQUENCE-0 for each line
    heads          a hash from book to "SEQUENCE:HASH", and from `VERSION` to the newest hash
    table:NAME     each blob, such as a table that decided an entry
    derived        a hash of the checkpoint's `mark` and `content`, and from key to sequence. Being
                   one key, Redis evicts all of it or none
    replicas       under Sentinel, the most replicas that the master has had
    turns, spare   the queue of servers that wait to write, and a test of room. They are no part of
                   the stored format

Each script takes its `job` as JSON in ARGV[1], which is far quicker to send than many arguments.
Keys go as text, since Lua would round them.
"""

from lastlook_service.books.stores.store import PROBE_BYTES

PREFIX = "lastlook:{books}:"
JOURNAL, TABLE = f"{PREFIX}journal:", f"{PREFIX}table:"
KEYS = HEADS, DERIVED, TURNS = f"{PREFIX}heads", f"{PREFIX}derived", f"{PREFIX}turns"
REPLICAS, SPARE = f"{PREFIX}replicas", f"{PREFIX}spare"
VERSION = "/version"  # no model's key has a slash
FORMAT_KEY = "lastlook:format"

OVERTAKEN, NEEDS_TABLES = 0, -1
TURN_MS = 250  # a server that is silent for this long loses its place in the queue
_MAX_LAG_S = 3  # a replica reports every second. As a second turns, Redis may give its lag as -1

_COMMON = f"""local job, call = cjson.decode(ARGV[1]), redis.call
local heads, derived, turns = unpack(KEYS)
local info = redis.pcall('INFO', 'replication')
if type(info) ~= 'string' then info = nil end
if info and info:find('role:slave', 1, true) then return {{err = 'READONLY replica'}} end
local version = call('HGET', heads, '{VERSION}')
local function sequence(head) return head:match('%d+') end
local function ends_at(book, head)
    local last = redis.pcall('XREVRANGE', '{JOURNAL}' .. book, '+', '-', 'COUNT', 1)
    return not last.err and (last[1] and last[1][1] or '0-0') == sequence(head) .. '-0'
end
local function has(book, head)
    local at, hash = head:match('(%d+):(.*)')
    local entry = redis.pcall('XRANGE', '{JOURNAL}' .. book, at, at)[1]
    return at == '0' or (entry and entry[2][2]:sub(-2 - #hash, -3) == hash)
end
"""

# An append is safe without a turn, since it names the heads that it builds on. But without turns
# the nearest server would win every race, and a farther one would never write. It is a server's
# turn when nobody ahead of it in the queue wants one of its `books`. With none, it leaves.
_QUEUE = f"""
local function queue(books)
    local time = call('TIME')
    local now = time[1] * 1000 + math.floor(time[2] / 1000)
    local places, unplaced, is_turn = {{}}, books and {{job.server, now, books}}, true
    for _, place in ipairs(cjson.decode(call('GET', turns) or '[]')) do
        if place[1] == job.server then
            places[#places + 1], unplaced = unplaced, nil
        elseif math.abs(now - place[2]) < {TURN_MS} then
            places[#places + 1] = place
            for book in pairs(unplaced and place[3] or {{}}) do
                is_turn = is_turn and not books[book]
            end
        end
    end
    places[#places + 1] = unplaced
    pcall(redis.set_repl, redis.REPL_NONE) -- the queue need not reach the disk or the replicas
    if #places == 0 then redis.pcall('DEL', turns)
    else redis.pcall('SET', turns, cjson.encode(places), 'PX', {TURN_MS}) end
    pcall(redis.set_repl, redis.REPL_ALL)
    return is_turn
end
"""

_ENOUGH_REPLICAS = f"""if info and job.replicas > 0 then
    local live = 0
    for lag in info:gmatch('state=online,offset=%d+,lag=(%-?%d+)') do
        if tonumber(lag) <= {_MAX_LAG_S} then live = live + 1 end
    end
    if live < job.replicas then
        return {{err = 'FEWREPLICAS ' .. live .. ' of ' .. job.replicas .. ' replicas are up'}}
    end
end"""
CHECK_REPLICAS = _COMMON + _ENOUGH_REPLICAS

# The replicas that are online, those of them that have reported, which a backup by
# `redis-cli --rdb` never does, and the most on record.
COUNT_REPLICAS = f"""{_COMMON}
local function count(pattern) return select(2, (info or ''):gsub(pattern, '')) end
return {{count('state=online'), count('state=online,offset=[1-9]'), call('GET', '{REPLICAS}')}}
"""

# Redis judges whether it is full only as a script starts. So one script takes room, and the next
# shows whether a write would still be taken. Neither reaches the disk or the replicas.
_UNSHARED = "pcall(redis.set_repl, redis.REPL_NONE)"
TAKE_ROOM = f"{_UNSHARED} redis.call('SETRANGE', '{SPARE}', {PROBE_BYTES}, 'x')"
FREE_ROOM = f"""{_UNSHARED}
local outcome = redis.pcall('SET', '{SPARE}', '')
redis.call('DEL', '{SPARE}')
return outcome
"""

# ARGV[2] is the caller's heads. The reply has the parts of `News`, or is nil if Redis has no heads.
# Where INFO is forbidden, a write of nothing shows up a replica.
READ = f"""{_COMMON}{_QUEUE}
if not info then call('HDEL', heads, '/') end
{_ENOUGH_REPLICAS}
if not version then return false end
local tails, room = {{}}, job.limit
if version ~= job.version then
    local after, stored, all = cjson.decode(ARGV[2]), {{}}, call('HGETALL', heads)
    for book in pairs(after) do stored[book] = '0:' end
    for i = 1, #all, 2 do stored[all[i]] = all[i + 1] end
    stored['{VERSION}'] = nil
    for book, head in pairs(stored) do
        local point, lines = after[book] or '0:', {{}}
        local is_whole = (head == point and job.version ~= '') or ends_at(book, head)
        if head ~= point or not is_whole then
            if is_whole and room > 0 then
                local first = string.format('%d', sequence(point) + 1)
                local found = call('XRANGE', '{JOURNAL}' .. book, first, '+', 'COUNT', room)
                for i, entry in ipairs(found) do lines[i] = entry[2][2] end
                room = room - #lines
            end
            table.insert(tails, {{book, head, is_whole, has(book, point) or false, lines}})
        end
    end
end
local is_turn = not next(job.books) or queue(job.books)
return {{version, tails, is_turn, call('HMGET', derived, 'mark', unpack(job.keys))}}
"""

# ARGV[2] has the new lines of all the job's books, in order. Redis does not undo a script that
# fails, so all that could fail comes before the second write. With replicas, the version is written
# even if there is no line, so that WAIT covers the entry that a retry has found.
APPEND = f"""{_COMMON}{_QUEUE}
local function append()
    if not version then return {OVERTAKEN} end
    local is_level = version == job.version
    for book, head in pairs(is_level and {{}} or job.expected) do
        if (call('HGET', heads, book) or '0:') ~= head then return {OVERTAKEN} end
    end
    for book in pairs(job.heads) do
        if not ends_at(book, job.expected[book]) then
            return {{err = 'DAMAGED the journal of ' .. book .. ' does not end at its head'}}
        end
    end
    for _, key in ipairs(job.tables) do
        if call('EXISTS', key) == 0 then return {NEEDS_TABLES} end
    end
    local lines, at = ARGV[2], 0
    if lines ~= '' then version = lines:sub(-35, -4) end -- the last line's hash
    if lines ~= '' or job.replicas > 0 then call('HSET', heads, '{VERSION}', version) end
    for _, book in ipairs(job.order) do
        for number = sequence(job.expected[book]) + 1, tonumber(sequence(job.heads[book])) do
            local line = lines:sub(at + 1, lines:find('\\n', at + 1, true) - 1)
            call('XADD', '{JOURNAL}' .. book, string.format('%d-0', number), 'entry', line)
            at = at + #line + 1
        end
        call('HSET', heads, book, job.heads[book])
    end
    return is_level and version or 'unknown'
end
local outcome = append()
queue(nil) -- last, since a full Redis refuses only a script's first write
return outcome
"""

# The further ARGV are the old mark, the new one and the content.
KEEP = f"""{_COMMON}
if (call('HGET', derived, 'mark') or '') ~= ARGV[2] then return end
for book, head in pairs(job.heads) do
    if not has(book, head) then return end
end
for first = 1, #job.keys, 1000 do -- unpack takes only so many
    call('HSET', derived, unpack(job.keys, first, math.min(first + 999, #job.keys)))
end
call('HSET', derived, 'mark', ARGV[3], 'content', ARGV[4])
"""

# The further ARGV are the blobs that the job names, and an empty one is removed. A script whose
# first write only removes may go on writing to a full Redis.
REVISE = f"""{_COMMON}
local guard = call('GET', '{TABLE}' .. job.guard[1]) or ''
if guard:sub(-34, -3) ~= job.guard[2] or not has(job.book, job.start) then return 0 end
call('DEL', '{SPARE}')
for i, name in ipairs(job.names) do
    local key, content = '{TABLE}' .. name, ARGV[i + 1]
    if content == '' then call('DEL', key) else call('SET', key, content) end
end
call('XTRIM', '{JOURNAL}' .. job.book, 'MINID', sequence(job.start))
return 1
"""

FORGET = f"""{_COMMON}
for i = 1, #job.keys, 2 do
    if call('HGET', derived, job.keys[i]) == job.keys[i + 1] then
        call('HDEL', derived, job.keys[i])
    end
end
"""
