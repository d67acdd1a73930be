"""Whether a trial's two arms had equal time, to judge by whose requests came in each slot."""

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs import SECOND_NS, Requests

FIRST, NEITHER, SECOND = -1, 0, 1
Arms = NDArray[np.int8]  # one of those three for each request

_USUAL_SLOTS_S = (3600, 1800, 1200, 900, 600, 300, 180, 120, 60, 30, 20, 15, 10, 5, 2, 1)
_BUSY_REQUESTS = 20  # a slot that should have had so many is not empty by chance


class Turns:
    """Each slot belongs to the arm that has most of its requests. An empty slot says nothing."""

    def __init__(self, requests: Requests, arm: Arms, slot_s: float) -> None:
        self.slot_s, self.slot_ns = slot_s, round(slot_s * SECOND_NS)
        slot = requests.time_ns // self.slot_ns
        # A request on a quote from about the time of a switch may carry the earlier arm.
        settling_ns = round(max(slot_s / 10, min(slot_s / 2, 2)) * SECOND_NS)
        if (is_settled := requests.quote_time_ns >= slot * self.slot_ns + settling_ns).mean() > 0.1:
            slot, arm = slot[is_settled], arm[is_settled]
        starts = np.flatnonzero(np.diff(slot, prepend=-1))
        counts = np.array([np.add.reduceat(arm == x, starts, dtype=int) for x in (-1, 0, 1)])
        self._slot, self._owner, self._count = slot[starts], counts.argmax(0) - 1, counts.max(0)
        self._are_shared = counts[::2].min(0).sum() > counts[::2].sum() / 50
        # Our pairs start at even slots since 1970. Another program's may start at odd ones.
        self.shift = min((0, 1), key=lambda shift: np.count_nonzero(self._owners_summed(shift)))
        sums = self._owners_summed(self.shift)
        self.fair_pairs, self._both = np.sum(sums == 0), [np.sum(sums < 0), np.sum(sums > 0)]

    def _owners_summed(self, shift: int) -> NDArray[np.intp]:
        """For each pair with both slots in the trial: 0 if fair, else the sign of its one arm."""
        slot, owner = (x[self._owner != NEITHER] for x in (self._slot, self._owner))
        return np.asarray((owner[1:] + owner[:-1])[np.diff((slot + shift) // 2) == 0])

    @property
    def are_taken(self) -> bool:
        """Whether the arms took turns. A restart may give one arm both slots of a rare pair."""
        allowed = (self.fair_pairs >= 20) + self.fair_pairs / 200
        return not self._are_shared and sum(self._both) <= allowed

    def unfairness(self, names: list[str]) -> str | None:
        slots = f"slots of {self.slot_s:g} s"
        if self._are_shared:
            return f"they have requests in the same {slots}"
        if not self.are_taken:
            return (
                f"of {self.fair_pairs + sum(self._both):,} pairs of {slots}, {names[0]} had both "
                f"slots in {self._both[0]:,}, and {names[1]} in {self._both[1]:,}"
            )
        # Starts, stops and closures leave such slots to either arm by chance.
        first, second = self._unmatched(FIRST), self._unmatched(SECOND)
        if abs(first - second) > 3 * (first + second) ** 0.5 + self.fair_pairs / 50:
            return f"{names[first < second]} had {abs(first - second):,} more {slots}"
        return None

    def _unmatched(self, arm: int) -> int:
        """How many of its slots are paired with one that the other arm clearly did not have."""
        pair, is_own = (self._slot + self.shift) // 2, self._owner == arm
        is_alone = ~np.isin(pair[is_own], pair[self._owner == -arm])
        is_beside_neither = np.isin(pair[is_own], pair[self._owner == NEITHER])
        own, others = self._count[is_own], self._count[self._owner == -arm]
        expected = own * (others.mean() / own.mean() if own.size and others.size else 1)
        return int(np.sum(is_alone & (is_beside_neither | (expected >= _BUSY_REQUESTS))))


def find_turns(requests: Requests, arm: Arms, slot_s: float) -> Turns:
    """By slots of `slot_s`, unless the arms clearly take turns in slots of another length."""
    if (given := Turns(requests, arm, slot_s)).are_taken:
        return given
    others = (Turns(requests, arm, seconds) for seconds in _USUAL_SLOTS_S)
    return next((each for each in others if each.are_taken and each.fair_pairs >= 5), given)
