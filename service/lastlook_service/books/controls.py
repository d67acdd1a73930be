"""The halts and widenings that stand, and what they mean for a client at a given time."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from copy import copy
from datetime import datetime
from itertools import chain, product
from operator import attrgetter

from msgspec.structs import replace

from lastlook.config.model import model_key
from lastlook.names import as_seen
from lastlook.policy import MAX_MARKUP_BP, check_markup
from lastlook_service.books.bodies import MAX_NAME_CHARACTERS, ControlRequest
from lastlook_service.books.journal import EARLIEST, LATEST, Control, Trial
from lastlook_service.books.trials import Trials, trials_after

_MAX_REMEMBERED_EFFECTS = 50_000  # for each book

Target = tuple[str | None, str | None, str | None]  # a book, a tier and a client; None means all


class Effects(dict[tuple[str | None, str | None], tuple[bool, float]]):
    """`effects[tier, client]` is `(halted, widen_bp)` in one book, until a control starts or ends.

    Answers are remembered, so that a quote costs the same however many controls are in force.
    """

    def __init__(
        self, controls: "StandingControls", book: str, now: datetime, as_format_3: bool = False
    ) -> None:
        """A server of store format 3 matched a halt to its client's exact name alone."""
        self._by_target, self._book, self._now = controls.by_target, book, now
        self._as_format_3 = as_format_3

    def __missing__(self, key: tuple[str | None, str | None]) -> tuple[bool, float]:
        (tier, client), halted, widen_bp = key, False, 0.0
        for target in product((self._book, None), (tier, None), (client and folded(client), None)):
            for control in self._by_target.get(target, ()):
                is_exact = control.rules == 1 and (self._as_format_3 or not control.halted)
                is_meant = not is_exact or control.client in (None, client)
                if is_meant and holds_at(control, self._now):
                    halted = halted or bool(control.halted)
                    widen_bp = max(widen_bp, control.widen_bp or 0.0)
        if len(self) >= _MAX_REMEMBERED_EFFECTS:
            self.clear()
        if len(tier or "") <= MAX_NAME_CHARACTERS:  # a caller's tier has not been checked yet
            self[key] = halted, widen_bp
        return halted, widen_bp


class StandingControls:
    """What a journal of controls leaves standing: in force, scheduled, or lately ended.

    Each control that stands is a halt or a widening, never both, so that each can end by itself.
    """

    def __init__(
        self, standing: Iterable[Control] = (), sequences: Iterable[tuple[Target, int]] = ()
    ) -> None:
        self.by_target: dict[Target, tuple[Control, ...]] = {}
        self.trials: dict[str, Trials] = {}  # by book
        self.sequences = dict(sequences)  # of the last control on each target, even a lift
        self.wide_halts = 0  # how many halts name no client
        self._edges: list[tuple[datetime, int, Target]] = []  # when each starts or ends, in order
        for control in standing:
            target = target_of(control)
            self._set(target, [*self.by_target.get(target, ()), control])
        self._look_at(EARLIEST)

    def __iter__(self) -> Iterator[Control]:
        return chain.from_iterable(self.by_target.values())

    def __eq__(self, other: object) -> bool:
        parts = attrgetter("by_target", "sequences", "trials")
        return isinstance(other, StandingControls) and parts(self) == parts(other)

    def copy(self) -> "StandingControls":
        twin = copy(self)
        twin.by_target, twin.sequences = self.by_target.copy(), self.sequences.copy()
        twin.trials, twin._edges = self.trials.copy(), self._edges.copy()
        twin._look_at(EARLIEST)
        return twin

    def apply(self, control: Control | Trial) -> None:
        if isinstance(control, Trial):
            self.trials[control.model] = trials_after(self.trials.get(control.model, ()), control)
            return
        target, now = target_of(control), control.time
        self._look_at(now)
        for passed in {edge[-1] for edge in self._edges[: self.edges_passed]}:
            self._set(passed, [each for each in self.by_target[passed] if now < end_of(each)])
        standing = self.by_target.get(target, ())
        if control.rules == 1:
            kept = [each for each in standing if each.client != control.client]
        else:
            kept = _halts_after([each for each in standing if each.halted], control)
            kept += _widenings_after([each for each in standing if not each.halted], control)
        if control.halted:
            kept.append(replace(control, widen_bp=0.0))
        if control.widen_bp:
            kept.append(replace(control, halted=False))
        self._set(target, [each for each in kept if now < end_of(each)])
        self.sequences[target] = control.sequence
        self._look_at(now)

    def effects(self, book: str, now: datetime) -> Effects:
        """This also brings `edges_passed` and `next_edge` up to `now`."""
        if not self._last_edge <= now < self.next_edge:
            self._look_at(now)
        if (effects := self._effects.get(book)) is None:
            effects = self._effects[book] = Effects(self, book, now)
        return effects

    def listed(self, now: datetime) -> tuple[list[Control], list[Control]]:
        """Those in force and those scheduled, oldest first, each with its target's sequence."""
        in_force: list[Control] = []
        scheduled: list[Control] = []
        for each in sorted(self, key=lambda control: control.sequence):
            if now < end_of(each):
                shown = replace(each, sequence=self.sequences[target_of(each)])
                (in_force if holds_at(each, now) else scheduled).append(shown)
        return in_force, scheduled

    def is_halted_by_loss(self, now: datetime) -> bool:
        on_everything = self.by_target.get((None, None, None), ())
        return any(each.lost and holds_at(each, now) for each in on_everything)

    def _look_at(self, now: datetime) -> None:
        """Find the span of time around `now` in which no control starts or ends."""
        edges = self._edges
        self.edges_passed = passed = bisect_right(edges, now, key=lambda edge: edge[0])
        self._last_edge = edges[passed - 1][0] if passed else EARLIEST
        self.next_edge = edges[passed][0] if passed < len(edges) else LATEST
        self._effects: dict[str, Effects] = {}

    def _set(self, target: Target, standing: list[Control]) -> None:
        former = self.by_target.pop(target, ())
        for edge in _edges_of(former):
            del self._edges[bisect_left(self._edges, edge)]
        for edge in _edges_of(standing):
            insort(self._edges, (*edge, target))
        if standing:
            self.by_target[target] = tuple(standing)
        if target[-1] is None:
            self.wide_halts += _count_halts(standing) - _count_halts(former)


def _halts_after(halts: list[Control], control: Control) -> list[Control]:
    """What a control leaves of its target's halts. A halt drops only those that it outlasts."""
    if control.halted is None:
        return halts
    if not control.halted:
        return _lifted(halts, control)
    start = start_of(control, control.time)
    return [
        each
        for each in halts
        if start_of(each, control.time) != start or end_of(each) > end_of(control) or each.lost
    ]


def _widenings_after(widenings: list[Control], control: Control) -> list[Control]:
    """A widening replaces those in force, but a scheduled one only that with the same start."""
    if control.widen_bp is None:
        return widenings
    if control.widen_bp and control.start:
        return [each for each in widenings if each.start != control.start]
    return _lifted(widenings, control)


def _lifted(standing: list[Control], lift: Control) -> list[Control]:
    """A lift cancels what was scheduled for its own start, or else ends what then holds."""
    if lift.start and any(each.start == lift.start for each in standing):
        return [each for each in standing if each.start != lift.start]
    end = start_of(lift, lift.time)
    return [replace(each, until=end) if holds_at(each, end) else each for each in standing]


def _count_halts(controls: Iterable[Control]) -> int:
    return sum(bool(control.halted) for control in controls)


def _edges_of(controls: Iterable[Control]) -> list[tuple[datetime, int]]:
    return [(time, c.sequence) for c in controls for time in (c.start, c.until) if time]


def start_of(control: Control, now: datetime) -> datetime:
    """When it starts, or `now` if it has."""
    return max(control.start or now, now)


def end_of(control: Control) -> datetime:
    return control.until or LATEST


def holds_at(control: Control, time: datetime) -> bool:
    return (control.start or EARLIEST) <= time < end_of(control)


def target_of(control: Control | ControlRequest) -> Target:
    model, client = control.model, control.client
    return model and model_key(model), control.tier, client and folded(client)


def folded(name: str) -> str:
    """One spelling for a name, whatever its case, spaces or Unicode form."""
    return as_seen(as_seen(name).casefold())


def widened(markup_bp: float, widen_bp: float) -> float:
    """The markup to give a policy: the caller's own, plus that of the controls."""
    if not widen_bp:
        return markup_bp
    total_bp = check_markup("markup_bp", markup_bp) + widen_bp
    return total_bp if total_bp < MAX_MARKUP_BP else MAX_MARKUP_BP
