"""What a server does on finding that the store has lost entries: it halts everything.

No server can know which other books lost entries that it had yet to see. And a lost entry's key
could fill again. The halt is an entry like any other, so it outlasts the server that set it.
"""

import logging
from datetime import UTC, datetime

from msgspec.structs import asdict

from lastlook_service.books.bodies import ControlRequest
from lastlook_service.books.journal import CONTROLS_BOOK, Control, decode_entry, seal
from lastlook_service.books.stores.store import NO_HEAD, Heads, JournalHead, Store

_LOOK_BACK = 100  # controls

log = logging.getLogger(__name__)


async def halt_for(store: Store, lost: Heads) -> None:
    """`lost` has the last entry that each book is known to have had."""
    while True:
        heads = await store.heads()
        head = heads.get(CONTROLS_BOOK, NO_HEAD)
        halt = _halt(head.sequence + 1, lost)
        if await _was_just_set(store, head, halt):
            break
        lines = {CONTROLS_BOOK: [seal(halt, head.hash)]}
        if await store.append({CONTROLS_BOOK: head}, lines, ()) is not None:
            break
        await store.read(heads)  # which readies a Redis that has lost its heads again
    for book, was in lost.items():
        now = heads.get(book, NO_HEAD)
        facts = {"book": book, "sequence": now.sequence, "was": was.sequence, "hash": was.hash}
        log.error("store lost entries", extra=facts)


def _halt(sequence: int, lost: Heads) -> Control:
    sequences = {book: head.sequence for book, head in sorted(lost.items())}
    had = ", ".join(f"{book.lstrip('/')} had {count}" for book, count in sequences.items())
    order = ControlRequest(
        request_id=f"lost-{sequence}-{min(head.hash for head in lost.values())}",
        halted=True,
        note=f"The store lost entries: {had}. Reconcile the books and controls, then lift this.",
    )
    keys = {**asdict(order), "lost": sequences}
    return Control(**keys, sequence=sequence, time=datetime.now(UTC), actor=None, rules=2, hash="")


async def _was_just_set(store: Store, head: JournalHead, halt: Control) -> bool:
    """By another worker, or by this one in a write that seemed to fail, with no lift since."""
    lines = await store.lines(CONTROLS_BOOK, max(head.sequence - _LOOK_BACK, 0), _LOOK_BACK)
    for line in reversed(lines):
        control = decode_entry(CONTROLS_BOOK, line)
        if not (isinstance(control, Control) and control.lost):
            return False
        if control.lost == halt.lost:
            return True
    return False
