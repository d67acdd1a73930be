"""Which table prices a book now, and which arm judges a trade."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from lastlook.config.variant import MAIN, OUTSIDE
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books.bodies import TradeRequest
from lastlook_service.books.journal import EARLIEST, LATEST
from lastlook_service.books.trials import Slot, Trials, current_slot, slots_between

GRACE = timedelta(seconds=5)  # how long a quote is honoured after its trial or its margins end
_SKEW = timedelta(seconds=1)  # how far servers and gateways may disagree on when a slot starts
_REPORTING = timedelta(hours=1)  # how late a `decided` trade may come, as after an outage

M = TypeVar("M", bound=Struct)
Scales = dict[str | None, float]  # factors on margins, by tier


class Turn(Struct, frozen=True):
    """How one arm prices a book in one slot. By default: the main table, with no trial."""

    slot: Slot = Slot()
    arm: str | None = None  # None until the model's first trial: answers then have no `arm`
    token: str = ""  # its part of the offsets' `state`
    variant: Policy | None = None  # it prices in place of the main table
    fallback_from: str | None = None  # the variant whose slot this is, if its file has gone
    # What a caller may send for the sake of another arm, and this one ignores.
    spare_keys: tuple[str, ...] = ()
    spare_tiers: frozenset[str] = frozenset()
    # Gives a client's tier in the other arm, since a control on that tier holds in both arms.
    other_tier: Callable[[str, str | None], str | None] | None = None
    scales: Scales = {}
    nearby: tuple[tuple[Slot, Scales], ...] = ()  # in a price test: this slot and its neighbours
    settled: tuple[datetime, datetime] = EARLIEST, LATEST  # the span that is clear of any switch

    def taken(self, request: M) -> M:
        """A copy of a request without the `spare_keys`."""
        return replace(request, **dict.fromkeys(self.spare_keys))

    def quoted_scales(self, tier: str | None, age_ms: float | None, now: datetime) -> set[float]:
        """The factors on the tier's margin that may have priced a trade's quote."""
        first, last = now - GRACE, now + _SKEW
        if age_ms is not None:
            quoted = now - timedelta(seconds=min(age_ms / 1000, GRACE.seconds))
            first, last = max(quoted - _SKEW, first), quoted + _SKEW
        return {own.get(tier, 1.0) for s, own in self.nearby if s.start <= last and first < s.end}


NO_TRIAL = Turn()


class Arms:
    """A model's tables and its trials. Make another when any of them changes."""

    def __init__(self, main: Policy, variants: Mapping[str, Policy], trials: Trials) -> None:
        self.main, self.variants, self.trials = main, variants, trials
        keys, tiers = taken_by([main, *variants.values()])
        self.keys = {*keys, *(key for trial in trials for key in trial.keys)}
        self._tiers = frozenset((*tiers, *(tier for trial in trials for tier in trial.tiers)))
        self._current: Turn | None = None

    def turn(self, now: datetime) -> Turn:
        """The same object for as long as its slot lasts."""
        if (turn := self._current) is None or not turn.slot.start <= now < turn.slot.end:
            slot = current_slot(self.trials, now)
            turn = self._current = self.turn_of(slot.arm, slot)
        return turn

    def turn_for(self, order: TradeRequest, now: datetime) -> Turn:
        """The arm that a trade names, unless its trial is over, and otherwise the slot's."""
        turn, named = self.turn(now), order.arm
        if named is not None and named != turn.slot.arm:
            ends = [trial.until for trial in self.trials if trial.against == named]
            if named != MAIN and not ends:
                problem = f"cannot be {named!r}, which is in no trial. Give the `arm` of the quote"
                raise RequestError("arm", problem)
            if named == MAIN or now < max(ends) + (_REPORTING if order.decided else GRACE):
                turn = self.turn_of(named, turn.slot)
        if (turn.arm == OUTSIDE) == (order.decided is None):
            raise RequestError("decided", _NEEDED if order.decided is None else _UNWANTED)
        return turn

    def turn_of(self, arm: str, slot: Slot) -> Turn:
        variant, against = self.variants.get(arm), slot.trial and slot.trial.against
        policy, other = variant or self.main, self.variants.get(against or "")
        other = self.main if variant else other
        turn = Turn(
            slot,
            arm if self.trials else None,
            f"-{slot.number}{other.version[:6] if other else ''}" if slot.trial else "",
            variant,
            spare_keys=tuple(self.keys - policy.table.config.usual_market.keys()),
            spare_tiers=self._tiers.difference(policy.table.tiers),
            other_tier=partial(_tier_under, other) if other and other.table.tiers else None,
        )
        if arm not in (MAIN, OUTSIDE, *self.variants):
            return replace(turn, arm=MAIN, fallback_from=arm)
        if arm != MAIN or not any(trial.price_test for trial in self.trials):
            return turn
        end = slot.end + _SKEW if slot.trial else slot.start + _SKEW
        tiers, slots = policy.table.by_tier, slots_between(self.trials, slot.start - GRACE, end)
        nearby = tuple((each, each.margin_scales(tiers)) for each in slots)
        settled = slot.start + GRACE, slot.end - _SKEW
        return replace(turn, scales=slot.margin_scales(tiers), nearby=nearby, settled=settled)


def taken_by(policies: Collection[Policy]) -> tuple[list[str], list[str]]:
    """The market's keys and the tiers that any of these tables takes."""
    keys = {key for policy in policies for key in policy.table.config.usual_market}
    return sorted(keys), sorted({tier for policy in policies for tier in policy.table.tiers})


def _tier_under(policy: Policy, client: str, given: str | None) -> str | None:
    if given in policy.table.tiers:
        return given
    with suppress(RequestError):
        return policy.tier_of(client)
    return None


_NEEDED = (
    'is required, since the arm is "outside". Decide with your own pricer, and give '
    '{"accepted": true, "fill_price": …} or {"accepted": false, "reason": …}'
)
_UNWANTED = (
    'is only for the arm "outside" of a trial. If your own pricer made the quote, give "arm": '
    '"outside" too, within an hour of that trial. Post any other fill as an adjustment'
)
