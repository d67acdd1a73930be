"""A tier of clients: the keys that it may set for itself, and how it inherits the others.

Inheritance works on plain keys, as TOML gives them, before they are validated.
"""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lastlook.config.protocols import PROTOCOLS
from lastlook.config.sections import (
    TOXICITY_BESIDE_MARKS,
    TOXICITY_KEYS,
    KeyConflictError,
    Ladder,
    Marks,
    NonNegative,
    Number,
    Positive,
    Reputation,
    Section,
    SignedBp,
    lowercase,
)

MAX_TIERS = 16
MAX_NAME_BYTES = 64
SECTIONS = ("ladder", "reputation", "marks")
SHARED = "is shared by all tiers; set it once, outside [tiers]"

Keys = Mapping[str, Any]


def _known_protocol(name: str) -> str:
    if name not in PROTOCOLS:
        raise ValueError(f"must be one of {', '.join(PROTOCOLS)}")
    return name


class TierKeys(Section):
    """The keys that may differ from one tier to the next. The ladder's sizes may not."""

    protocol: Annotated[str, BeforeValidator(lowercase), AfterValidator(_known_protocol)] = Field(
        description='a protocol in quotes, such as "symmetric"'
    )
    max_reject_rate: Annotated[Number, Field(ge=1e-6, le=1)] | None = Field(
        None, description='a share, such as 0.05 for 5%; for none, use protocol = "firm"'
    )
    min_spread_bp: NonNegative = Field(0.0, description="the tightest spread in bp, such as 0.1")
    min_offset_bp: SignedBp | None = Field(
        None, description="the closest that a side may come to the mid in bp, such as 0"
    )
    max_quote_age_ms: Positive | None = Field(
        None, description="the oldest quote that may be hit in milliseconds, such as 2000"
    )
    ladder: Ladder = Field(description="a [ladder] section")
    reputation: Reputation = Field(Reputation(), description="a [reputation] section")
    marks: Marks | None = Field(None, description="a [marks] section")

    @model_validator(mode="after")
    def _has_one_law_of_marks(self) -> Self:
        for key in TOXICITY_KEYS:
            if self.marks and any(getattr(self.ladder, key)):
                raise KeyConflictError(("ladder", key), TOXICITY_BESIDE_MARKS)
        return self


TIER_KEYS = tuple(TierKeys.model_fields)


def inherit(keys: Keys, shared: Collection[str]) -> dict[str, Any]:
    """Each tier's keys in full, by name. A desk without tiers has one, whose name is empty."""
    top = {key: value for key, value in keys.items() if key in TIER_KEYS}
    if (tiers := keys.get("tiers")) is None:
        return {"": top}
    if not isinstance(tiers, Mapping) or not 1 <= len(tiers) <= MAX_TIERS:
        raise KeyConflictError("tiers", f"must hold from 1 to {MAX_TIERS} tiers")
    ladder = top.get("ladder")
    if top.get("marks") is not None and isinstance(ladder, Mapping):
        for key in TOXICITY_KEYS:
            if key in ladder:
                raise KeyConflictError(("ladder", key), TOXICITY_BESIDE_MARKS)
    for name, own in tiers.items():
        _check(name, own, shared)
    return {name: _merge(top, own) for name, own in tiers.items()}


def restate(tiers: Mapping[str, Keys]) -> dict[str, Any]:
    """Join desks of one tier each: the shared keys once, and each tier's own under its name."""
    first = next(iter(tiers.values()))
    own = {
        name: {key: keys[key] for key in TIER_KEYS if key in keys}
        | {"ladder": _without(keys["ladder"], "sizes")}
        for name, keys in tiers.items()
    }
    sizes = first["ladder"]["sizes"]
    return {**_without(first, *TIER_KEYS), "ladder": {"sizes": sizes}, "tiers": own}


def _check(name: object, own: object, shared: Collection[str]) -> None:
    is_name = isinstance(name, str) and name.isprintable() and name == name.strip()
    if not (isinstance(name, str) and is_name and 0 < len(name.encode()) <= MAX_NAME_BYTES):
        raise KeyConflictError(
            "tiers",
            f"has the name {name!r:.80}; use 1 to {MAX_NAME_BYTES} bytes of printable text, "
            "with no space at either end",
        )
    if not isinstance(own, Mapping):
        raise KeyConflictError("tiers", f"holds {name}, which is not a section")
    for key in own:
        if key in shared:
            raise KeyConflictError(("tiers", name, key), SHARED)
    if "sizes" in _section(own, "ladder"):
        raise KeyConflictError(("tiers", name, "ladder", "sizes"), SHARED)


def _merge(top: Keys, own: Keys) -> dict[str, Any]:
    """A tier's keys over the top level's, less those inherited keys that its own contradict."""
    inherited = {name: _section(top, name) for name in SECTIONS}
    ladder, marks = _section(own, "ladder"), _section(own, "marks")
    merged = {**top, **own}
    if marks:
        inherited["ladder"] = _without(inherited["ladder"], *TOXICITY_KEYS)
    elif any(key in ladder for key in TOXICITY_KEYS) and "marks" not in own:
        merged.pop("marks", None)
    if "demand" in ladder and str(ladder["demand"]).strip().lower() != "logistic":
        inherited["ladder"] = _without(inherited["ladder"], "half_demand_bp")
    if "weight" in marks and not _has_rows(marks["weight"]):
        inherited["marks"] = _without(inherited["marks"], "volatility_bp")
    for name in SECTIONS:
        if isinstance(merged.get(name), Mapping):
            merged[name] = {**inherited[name], **_section(own, name)}
    return merged


def _has_rows(weight: Any) -> bool:
    return (
        hasattr(weight, "__len__")
        and len(weight) > 1
        and all(hasattr(row, "__len__") for row in weight)
    )


def _section(keys: Keys, name: str) -> Keys:
    section = keys.get(name)
    return section if isinstance(section, Mapping) else {}


def _without(keys: Keys, *names: str) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in names}
