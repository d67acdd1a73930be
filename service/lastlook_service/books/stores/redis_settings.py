"""Whether a Redis is set up to keep every entry that was answered."""

from contextlib import suppress

from lastlook_service.books.stores.redis_link import pairs
from lastlook_service.books.stores.redis_reader import RedisReader
from lastlook_service.books.stores.store import StoreError

_SYNCING = {"appendonly": "yes", "appendfsync": "always", "no-appendfsync-on-rewrite": "no"}


async def risk_of(redis: RedisReader, replicas: int) -> str | None:
    """How it could lose an entry that so many replicas have confirmed, and the fix."""
    try:
        (text,) = await redis.run(("INFO",))
    except StoreError:
        return "it hides INFO, so its settings cannot be checked. Grant the user `+info`"
    info = dict(line.partition(":")[::2] for line in text.decode(errors="replace").splitlines())
    if info.get("maxmemory_policy", "").startswith("allkeys"):
        return "it evicts keys when it is full. Set `maxmemory-policy noeviction`"
    if replicas:
        return None
    found = {"appendonly": "yes" if info.get("aof_enabled") == "1" else "no"}
    with suppress(StoreError):  # a hosted Redis may hide CONFIG
        for reply in await redis.run(*(("CONFIG", "GET", name) for name in _SYNCING)):
            found |= {name.decode(): value.decode() for name, value in pairs(reply).items()}
    wrong = [
        f"`{key} {value}`" for key, value in _SYNCING.items() if found.get(key, value) != value
    ]
    if wrong:
        return (
            "it neither syncs each write nor has a replica to confirm it. Set "
            f"{' and '.join(wrong)}, or give it a replica"
        )
    if "appendfsync" not in found:
        return (
            "it has no replica to confirm a write, and hides CONFIG, so `appendfsync always` "
            "cannot be checked. Give it a replica, or grant the user `+config|get`"
        )
    return None
