"""From a request to start or stop a trial to its entry, and what its sender should know."""

from collections.abc import Mapping
from datetime import datetime
from secrets import token_hex

from msgspec.structs import asdict

from lastlook.config.model import model_key
from lastlook.config.variant import OUTSIDE
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books.arms import taken_by
from lastlook_service.books.bodies import ConflictError, TrialRequest
from lastlook_service.books.control_orders import end_time, utc
from lastlook_service.books.decide import UnknownBookError
from lastlook_service.books.journal import CONTROLS_BOOK, Trial
from lastlook_service.books.state import DeskState
from lastlook_service.books.trials import Trials, running

_SLOT_S, _PRICE_TEST_SLOT_S = 600, 60


def new_trial(
    state: DeskState,
    order: TrialRequest,
    main: Policy | None,
    variants: Mapping[str, Policy],
    now: datetime,
    actor: str | None,
) -> Trial:
    """The next entry of the controls' journal, with an empty hash."""
    trials = state.controls.trials.get(book := model_key(order.model), ())
    if main is None and not (order.stop and trials):
        raise UnknownBookError
    keys = {**asdict(order), "model": book, "until": now}
    trial = Trial(
        **keys, sequence=state.head(CONTROLS_BOOK).sequence + 1, time=now, actor=actor, hash=""
    )
    current = running(trials, now)
    if order.if_sequence is not None and trials and trials[-1].sequence > order.if_sequence:
        raise ConflictError("if_sequence", f"is before this model's last trial. {_state(current)}")
    if order.stop or main is None:
        for key in ("against", "shadow", "price_test", "slot_s", "until", "for_s"):
            if getattr(order, key):
                raise RequestError(key, "is not for a stop. Send the stop, and then a new trial")
        return trial
    _check_kind(order, main, variants)
    if (until := end_time(order, None, now)) is None:
        raise RequestError("until", "or `for_s` is required, since a trial must end by itself")
    if current:
        raise ConflictError("model", f'has a trial. {_state(current)}. End it with "stop": true')
    usual_s = _PRICE_TEST_SLOT_S if order.price_test else _SLOT_S
    trial.slot_s = None if order.shadow else order.slot_s or usual_s
    trial.keys, trial.tiers = taken_by([main, variants.get(order.against or "", main)])
    trial.until, trial.seed = until, token_hex(16)
    return trial


def trial_warning(
    trial: Trial, trials: Trials, main: Policy | None, variant: Policy | None, now: datetime
) -> str | None:
    """Why a stored start or stop may not do what its sender thinks."""
    current = running(trials, now)
    if (current and current.sequence) != (None if trial.stop else trial.sequence):
        return f"It has ended, or is not the latest. {_state(current)}."
    if main and variant and (further := _needs(variant) - _needs(main)):
        keys = " and ".join(sorted(further))
        return f"{trial.against} needs {keys}. Send that in both arms, or its slots get a 422."
    return None


def _needs(policy: Policy) -> set[str]:
    config = policy.table.config
    has_age = any(tier.max_quote_age_ms for tier in config.by_tier.values())
    has_own = {"tier": bool(config.tiers and not config.clients), "quote_age_ms": has_age}
    return {*config.usual_market, *filter(has_own.get, has_own)}


def _check_kind(order: TrialRequest, main: Policy, variants: Mapping[str, Policy]) -> None:
    if (order.against is None) == (order.price_test is None):
        raise RequestError("against", 'or `price_test` is required, but not both, unless "stop"')
    if order.shadow and order.against != OUTSIDE:
        raise RequestError("shadow", 'is only for "against": "outside"')
    if order.against not in (None, OUTSIDE, *variants):
        raise RequestError(
            "against",
            f"{order.against!r} is not a variant of {main.name} here. Give one of: "
            f"{', '.join([*variants, OUTSIDE])}; or write one with `lastlook solve --variant`",
        )


def _state(current: Trial | None) -> str:
    if current is None:
        return "No trial is running"
    kind = f"against {current.against}" if current.against else "a price test"
    return f"Trial {current.sequence}, {kind}, runs until {utc(current.until)}"
