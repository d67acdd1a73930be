"""What a tier of clients inherits from the top of a config, worked on keys as TOML gives them."""

from collections.abc import Collection, Mapping
from typing import Any

from lastlook.sections import TOXICITY_BESIDE_MARKS, TOXICITY_KEYS, KeyConflictError

MAX_TIERS = 16
MAX_NAME_BYTES = 64
SECTIONS = ("ladder", "reputation", "marks")
TIER_KEYS = ("protocol", "max_reject_rate", "min_spread_bp", "max_quote_age_ms", *SECTIONS)
SHARED = "is shared by all tiers; set it once, outside [tiers]"

Keys = Mapping[str, Any]


def inherit(keys: Keys, known: Collection[str]) -> dict[str, Any]:
    """The first tier's keys in full, with every tier's in full under "tiers"."""
    top = {key: value for key, value in keys.items() if key != "tiers"}
    tiers = keys["tiers"]
    if not isinstance(tiers, Mapping) or not 1 <= len(tiers) <= MAX_TIERS:
        raise KeyConflictError("tiers", f"must hold from 1 to {MAX_TIERS} tiers")
    ladder = top.get("ladder")
    if top.get("marks") is not None and isinstance(ladder, Mapping):
        for key in TOXICITY_KEYS:
            if key in ladder:
                raise KeyConflictError(("ladder", key), TOXICITY_BESIDE_MARKS)
    for name, own in tiers.items():
        _check(name, own, known)
    whole = {name: _merge(top, own) for name, own in tiers.items()}
    return {**next(iter(whole.values())), "tiers": whole}


def restate(tiers: Mapping[str, Keys]) -> dict[str, Any]:
    """The inverse of `inherit`: the shared keys once, and each tier's own under its name."""
    first = next(iter(tiers.values()))
    own = {
        name: {key: keys[key] for key in TIER_KEYS if key in keys}
        | {"ladder": _without(keys["ladder"], "sizes")}
        for name, keys in tiers.items()
    }
    sizes = first["ladder"]["sizes"]
    return {**_without(first, *TIER_KEYS), "ladder": {"sizes": sizes}, "tiers": own}


def _check(name: object, own: object, known: Collection[str]) -> None:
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
        if key in known and key not in TIER_KEYS:
            raise KeyConflictError(("tiers", name, key), SHARED)
    if "sizes" in _section(own, "ladder"):
        raise KeyConflictError(("tiers", name, "ladder", "sizes"), SHARED)


def _merge(top: Keys, own: Keys) -> dict[str, Any]:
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
