"""What a variant must share with its model's main table, since both trade on one book."""

from lastlook.policy import Policy
from lastlook_service.tables.folder import LoadedTable


def mismatch(variant: LoadedTable, main: LoadedTable | None) -> str | None:
    """What keeps a variant from being served, and the fix."""
    if main is None:
        return (
            "which has no main table here. Give its config the `name` of a model that is served, "
            "or solve it without --variant"
        )
    found, needed = _shared(variant.policy), _shared(main.policy)
    for what in needed:
        if found.get(what) != needed[what]:
            return (
                f"with {what} {found.get(what)}, where {main.file} has {needed[what]}. "
                "Solve it with the same, or remove it"
            )
    return None


def within_limits(variant: LoadedTable, main: LoadedTable) -> Policy:
    """The variant's policy, held to each of the main table's limits that is tighter."""
    table = variant.policy.table
    limits = main.policy.table.limits.items()
    tighter = {name: limit for name, limit in limits if limit < table.limits[name]}
    return Policy(table, tighter) if tighter else variant.policy


def _shared(policy: Policy) -> dict[str, object]:
    config, risk = policy.table.config, policy.shared_risk
    keys: dict[str, object] = {"the portfolio": risk.portfolio if risk else "none"}
    if risk:
        rates = ", ".join(f"{code} {rate!r}" for code, rate in risk.rates.items())
        keys |= {"the pairs": ", ".join(risk.pairs), "the rates": f"{rates} in {risk.home}"}
    return keys | {"the tick": config.tick, "the sizes": list(config.sizes)}
