"""Takes archived entries out of a Redis store, even one that is full."""

from collections.abc import Mapping
from itertools import chain

from lastlook_service.books.stores import redis_scripts as scripts
from lastlook_service.books.stores.redis_reader import RedisReader, as_texts
from lastlook_service.books.stores.redis_store import script
from lastlook_service.books.stores.store import FORMAT, Revision, needs_migration


class RedisTrimmer(RedisReader):
    async def open(self) -> None:
        await super().open()
        unmoved = any(not key.startswith(scripts.PREFIX) for key in self.journals.values())
        if unmoved or await self.run(("GET", scripts.FORMAT_KEY)) != [b"%d" % FORMAT]:
            raise needs_migration(self.label)

    async def revise(self, revision: Revision) -> bool:
        book, start, guard, guard_hash, blobs = revision
        job = {"book": book, "start": as_texts({book: start})[book], "names": list(blobs)}
        job |= {"guard": guard, "guard_hash": guard_hash}
        contents = (content or b"" for content in blobs.values())
        return await self.run(script(scripts.REVISE, job, *contents)) == [1]

    async def forget(self, keys: Mapping[int, int]) -> None:
        cells = list(map(str, chain.from_iterable(keys.items())))
        await self.run(script(scripts.FORGET, {"keys": cells}))
