"""From a request for a control to its entry: what is refused, and what its sender should know."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from msgspec.structs import asdict

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.policy import Policy, check_markup
from lastlook_service.books.bodies import ConflictError, ControlRequest, TrialRequest
from lastlook_service.books.controls import (
    StandingControls,
    end_of,
    folded,
    holds_at,
    start_of,
    target_of,
)
from lastlook_service.books.journal import CONTROLS_BOOK, EPOCH, LATEST, Control
from lastlook_service.books.state import DeskState

MAX_CONTROLS = 10_000
_MAX_DESCRIBED = 5
_FURTHEST = LATEST.replace(year=9000)  # leaves room to add `for_s`, in any zone


def new_control(
    state: DeskState,
    order: ControlRequest,
    served: Iterable[Policy],
    now: datetime,
    actor: str | None,
) -> Control:
    """The next entry of the controls' journal, with an empty hash."""
    if order.halted is None and order.widen_bp is None:
        problem = "is missing. Give true to halt, false to resume, or give widen_bp"
        raise RequestError("halted", problem)
    check_markup("widen_bp", order.widen_bp or 0.0)
    controls, last = state.controls, state.head(CONTROLS_BOOK).sequence
    control = Control(**asdict(order), sequence=last + 1, time=now, actor=actor, rules=2, hash="")
    control.model, control.until = target_of(order)[0], end_time(order, order.start, now)
    if control.until and not (order.halted or order.widen_bp):
        problem = "is not for a lift. To lift at a later time, give `from`"
        raise RequestError("for_s" if order.for_s else "until", problem)
    is_new_target = target_of(control) not in controls.by_target
    if is_new_target:  # a target with controls is not checked, since its table may have gone
        control.tier = _served_tier(order, list(served))
    changed_at = controls.sequences.get(target_of(control), 0)
    if order.if_sequence is not None and not changed_at <= order.if_sequence <= last:
        problem = f"is {order.if_sequence}, but this target's sequence is now {changed_at}"
        raise ConflictError("if_sequence", f"{problem}. {_standing(controls, control, now)}")
    if (order.halted or order.widen_bp) and (order.start or (order.client and is_new_target)):
        _check_room(controls, "from" if order.start else "client", now)
    return control


def check_halt_stands(controls: StandingControls, first: Control, now: datetime) -> None:
    """Refuse the retry of a halt that no longer holds, since a 200 would say that it did."""
    start, end = start_of(first, now), end_of(first)
    halts = [each for each in controls.by_target.get(target_of(first), ()) if each.halted]
    if not (now < end and any(holds_at(each, start) and end <= end_of(each) for each in halts)):
        raise ConflictError(
            "request_id",
            f"is that of halt {first.sequence}, which has ended or been lifted. "
            f"{_standing(controls, first, now)}. To halt again, send a new request_id",
        )


def warning_for(state: DeskState, control: Control, now: datetime) -> str | None:
    """Why a stored control may not do what its sender thinks."""
    controls, target, warnings = state.controls, target_of(control), []
    if control.client and not _has_traded(state, control.client):
        warnings.append(f"No client {control.client!r} has traded. Check its spelling.")
    is_outdated = controls.sequences.get(target) != control.sequence or end_of(control) <= now
    leaves_scheduled = not control.start and any(
        control.halted is False if each.halted else control.widen_bp == 0
        for each in controls.by_target.get(target, ())
        if now < start_of(each, now)
    )
    if is_outdated and not control.halted:
        warnings.append(f"It has ended, or is not the latest. {_standing(controls, control, now)}.")
    elif leaves_scheduled:
        warnings.append(f"{_standing(controls, control, now)}. To cancel one, give its `from`.")
    return " ".join(warnings) or None


def _has_traded(state: DeskState, client: str) -> bool:
    books = state.scores.values()
    if any(client in each for each in books):
        return True
    return folded(client) in map(folded, set().union(*books))


def _standing(controls: StandingControls, control: Control, now: datetime) -> str:
    """What is in force or scheduled on a control's target, in words."""
    standing = [c for c in controls.by_target.get(target_of(control), ()) if now < end_of(c)]
    if not standing:
        return "Nothing is in force on this target"
    standing.sort(key=lambda each: (start_of(each, now), not each.halted))
    described = "; ".join(_describe(each, now) for each in standing[:_MAX_DESCRIBED])
    return f"This target has {described}" + "; and more" * (len(standing) > _MAX_DESCRIBED)


def _describe(control: Control, now: datetime) -> str:
    start = start_of(control, now)
    words = [
        "a halt" if control.halted else f"a widening of {control.widen_bp:g} bp",
        f"scheduled from {utc(start)}" if now < start else "in force",
        f"until {utc(control.until) if control.until else 'it is lifted'}",
        control.actor and f"by {control.actor}",
        control.note and f"({control.note[:200]})",
    ]
    return " ".join(filter(None, words))


def end_time(
    order: ControlRequest | TrialRequest, start: datetime | None, now: datetime
) -> datetime | None:
    if order.until and order.for_s:
        raise RequestError("for_s", "and `until` both say when it ends. Give one")
    for field, time in (("from", start), ("until", order.until)):
        if time and not EPOCH < time < _FURTHEST:
            raise RequestError(field, "is too far from now. Check its year, or leave it out")
    start = start or now
    end = start + timedelta(seconds=order.for_s) if order.for_s else order.until
    if end and end <= max(start, now):
        when = "after `from`" if now < start else f"in the future, and it is now {utc(now)}"
        raise RequestError("for_s" if order.for_s else "until", f"must end it {when}")
    return end


def _check_room(controls: StandingControls, field: str, now: datetime) -> None:
    may_be_full = sum(map(len, controls.by_target.values())) >= MAX_CONTROLS  # a quick first count
    if may_be_full and sum(now < end_of(each) for each in controls) >= MAX_CONTROLS:
        raise RequestError(
            field,
            f"cannot get a control, since {MAX_CONTROLS:,} are in force or scheduled, which is "
            "the limit. Lift some, or set one now for a whole tier or model",
        )


def _served_tier(order: ControlRequest, policies: list[Policy]) -> str | None:
    """The tier as the tables spell it. A wrong name would leave the desk thinking it had halted."""
    if order.model is not None:
        names = ", ".join(dict.fromkeys(policy.name for policy in policies))
        policies = [each for each in policies if model_key(each.name) == model_key(order.model)]
        if not policies:
            problem = f"{order.model!r} is not served here. Leave it out for all, or give one of"
            raise RequestError("model", f"{problem}: {names}")
    tiers = dict.fromkeys(name for each in policies for name in each.table.by_tier if name)
    if order.tier is None or order.tier in tiers:
        return order.tier
    if len(alike := [name for name in tiers if folded(name) == folded(order.tier)]) == 1:
        return alike[0]
    fix = f"The tiers are: {', '.join(tiers)}" if tiers else "There are none, so leave it out"
    owner = policies[0].name if order.model else "any model"
    raise RequestError("tier", f"{order.tier!r} is not a tier of {owner}. {fix}")


def utc(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")
