"""The controls in force, and what they mean for a client: a halt, a widening, or nothing."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import product
from operator import itemgetter

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.policy import MAX_MARKUP_BP, Policy, check_markup
from lastlook_service.books.bodies import ControlRequest
from lastlook_service.books.journal import Control

MAX_CONTROLS = 10_000
_MAX_REMEMBERED_EFFECTS = 50_000  # for each book
_EARLIEST, _LATEST = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)

Target = tuple[str | None, str | None, str | None]  # a book, a tier and a client; None means all


class Effects(dict[tuple[str | None, str | None], tuple[bool, float]]):
    """`effects[tier, client]` is `(halted, widen_bp)` in one book, until a control starts or ends.

    Answers are remembered, so that a quote costs the same however many controls are in force.
    """

    def __init__(self, controls: "ControlsInForce", book: str, now: datetime) -> None:
        self._by_target, self._book, self._now = controls.by_target, book, now

    def __missing__(self, key: tuple[str | None, str | None]) -> tuple[bool, float]:
        halted, widen_bp = False, 0.0
        for target in product((self._book, None), (key[0], None), (key[1], None)):
            if (control := self._by_target.get(target)) and _lasts(control, self._now):
                halted, widen_bp = halted or control.halted, max(widen_bp, control.widen_bp)
        if len(self) >= _MAX_REMEMBERED_EFFECTS:
            self.clear()
        self[key] = halted, widen_bp
        return halted, widen_bp


class ControlsInForce:
    """The controls that a journal leaves standing, oldest first."""

    def __init__(self, standing: Iterable[Control] = ()) -> None:
        self.by_target = {
            target_of(control): control for control in standing
        }  # some may have ended
        self._ends = sorted((c.until, c.sequence, t) for t, c in self.by_target.items() if c.until)
        self._look_at(_EARLIEST)

    def copy(self) -> "ControlsInForce":
        twin = ControlsInForce()
        twin.by_target, twin._ends = self.by_target.copy(), self._ends.copy()
        twin._look_at(_EARLIEST)
        return twin

    def apply(self, control: Control) -> None:
        target = target_of(control)
        self._remove(target)
        while self._ends and self._ends[0][0] <= control.time:
            self._remove(self._ends[0][2])
        if control.halted or control.widen_bp:
            self.by_target[target] = control
            if control.until:
                insort(self._ends, (control.until, control.sequence, target))
        self._look_at(control.time)

    def effects(self, book: str, now: datetime) -> Effects:
        """This also brings `ended` and `next_end` up to `now`."""
        if not self._last_end <= now < self.next_end:
            self._look_at(now)
        if (effects := self._effects.get(book)) is None:
            effects = self._effects[book] = Effects(self, book, now)
        return effects

    def in_force(self, now: datetime) -> list[Control]:
        return [control for control in self.by_target.values() if _lasts(control, now)]

    def check(self, order: ControlRequest, served: Iterable[Policy], now: datetime) -> None:
        """Refuse a new control that is a mistake."""
        if order.halted is None and order.widen_bp is None:
            problem = "is missing. Give true to halt, false to resume, or give widen_bp"
            raise RequestError("halted", problem)
        check_markup("widen_bp", order.widen_bp or 0.0)
        if order.until and not now < order.until < _LATEST:
            too_early = f"must be in the future, and it is now {now:%Y-%m-%dT%H:%M:%SZ}"
            problem = too_early if order.until <= now else "is too far ahead"
            fix = "Leave it out for a control that lasts until it is lifted"
            raise RequestError("until", f"{problem}. {fix}")
        if target_of(order) in self.by_target:
            return  # it can be changed or lifted even if its model or tier has gone
        _check_served(order, list(served))
        self._look_at(now)
        is_full = len(self.by_target) - self.ended >= MAX_CONTROLS
        if is_full and order.client and (order.halted or order.widen_bp):
            raise RequestError(
                "client",
                f"cannot get a control, since {MAX_CONTROLS:,} are in force, which is the "
                "limit. Lift some, or set one for a whole tier or model",
            )

    def _look_at(self, now: datetime) -> None:
        """Find the span of time around `now` in which no control ends."""
        ends = self._ends
        self.ended = bisect_right(ends, now, key=itemgetter(0))
        self._last_end = ends[self.ended - 1][0] if self.ended else _EARLIEST
        self.next_end = ends[self.ended][0] if self.ended < len(ends) else _LATEST
        self._effects: dict[str, Effects] = {}

    def _remove(self, target: Target) -> None:
        if (control := self.by_target.pop(target, None)) and control.until:
            del self._ends[bisect_left(self._ends, (control.until, control.sequence))]


def target_of(control: Control | ControlRequest) -> Target:
    model = None if control.model is None else model_key(control.model)
    return model, control.tier, control.client


def widened(markup_bp: float, widen_bp: float) -> float:
    """The markup to give a policy: the caller's own, plus that of the controls."""
    if not widen_bp:
        return markup_bp
    total_bp = check_markup("markup_bp", markup_bp) + widen_bp
    return total_bp if total_bp < MAX_MARKUP_BP else MAX_MARKUP_BP


def _lasts(control: Control, now: datetime) -> bool:
    return control.until is None or now < control.until


def _check_served(order: ControlRequest, policies: list[Policy]) -> None:
    """A misspelt name would otherwise leave the desk believing that it had halted."""
    if order.model is not None:
        names = ", ".join(policy.name for policy in policies)
        policies = [each for each in policies if model_key(each.name) == model_key(order.model)]
        if not policies:
            problem = f"{order.model!r} is not served here. Leave it out for all, or give one of"
            raise RequestError("model", f"{problem}: {names}")
    tiers = dict.fromkeys(name for each in policies for name in each.table.by_tier if name)
    if order.tier is not None and order.tier not in tiers:
        fix = f"The tiers are: {', '.join(tiers)}" if tiers else "There are none, so leave it out"
        owner = policies[0].name if order.model else "any model"
        raise RequestError("tier", f"{order.tier!r} is not a tier of {owner}. {fix}")
