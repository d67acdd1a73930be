"""A trial's schedule: which arm has each slot, and each tier's margin in a price test.

It follows from the trial's entry and the time alone, so all servers and the audit agree. The draws
are keyed by that entry's random `seed`, so a client cannot work them out.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from hashlib import blake2b

from msgspec import Struct
from msgspec.structs import replace

from lastlook.config.variant import MAIN
from lastlook_service.books.journal import EARLIEST, EPOCH, LATEST, Trial

_KEPT = 4  # ended trials are remembered too, since a gateway may still send their arms or keys

Trials = tuple[Trial, ...]  # one book's latest, oldest first. A stopped one has `stop` set


class Slot(Struct, frozen=True):
    """A time in which nothing switches. Between trials it has no `trial`."""

    start: datetime = EARLIEST
    end: datetime = LATEST
    arm: str = MAIN
    trial: Trial | None = None
    number: int = 0  # of slots since 1970

    def margin_scales(self, tiers: Iterable[str | None]) -> dict[str | None, float]:
        """Empty, unless this is a price test."""
        if not (self.trial and (share := self.trial.price_test)):
            return {}
        heads = {tier: _toss(self.trial, f"{self.number}/{tier or ''}") for tier in tiers}
        return {tier: 1 + share if is_up else 1 - share for tier, is_up in heads.items()}


def trials_after(trials: Trials, entry: Trial) -> Trials:
    if not entry.stop:
        return (*trials, entry)[-_KEPT:]
    if last := running(trials, entry.time):
        return *trials[:-1], replace(last, stop=True, until=max(entry.time, last.time))
    return trials


def running(trials: Trials, now: datetime) -> Trial | None:
    return current_slot(trials, now).trial


def current_slot(trials: Trials, now: datetime) -> Slot:
    """A start or a stop acts at once, even on a server whose clock is behind that entry's."""
    if not trials:
        return Slot()
    last = trials[-1]
    return _slot_at(trials, max(now, last.until if last.stop else last.time))


def slots_between(trials: Trials, start: datetime, end: datetime) -> Iterator[Slot]:
    while start < end:
        yield (slot := _slot_at(trials, start))
        start = slot.end


def _slot_at(trials: Trials, time: datetime) -> Slot:
    end = LATEST
    for trial in reversed(trials):
        if time >= trial.until:
            return Slot(trial.until, end)
        if time >= trial.time:
            return _slot_of(trial, time, min(trial.until, end))
        end = min(trial.time, end)
    return Slot(EARLIEST, end)


def _slot_of(trial: Trial, time: datetime, end: datetime) -> Slot:
    if trial.slot_s is None:  # in shadow
        return Slot(trial.time, end, trial.against or MAIN, trial)
    length = timedelta(seconds=trial.slot_s)
    number = (time - EPOCH) // length
    start, is_main = EPOCH + number * length, _toss(trial, str(number // 2)) == number % 2
    arm = MAIN if is_main else trial.against or MAIN
    return Slot(max(start, trial.time), min(start + length, end), arm, trial, number)


def _toss(trial: Trial, occasion: str) -> int:
    return blake2b(occasion.encode(), key=trial.seed.encode(), digest_size=1).digest()[0] & 1
