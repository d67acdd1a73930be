"""Sorts the requests into the tiers to be fitted: by a clients file, or by their `tier` column."""

import logging

import numpy as np

from lastlook_precompute.calibrate.assumptions import Brief
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.streams import rows_by_tier
from lastlook_precompute.logs import LogError, Mask, QuoteLog, Requests

log = logging.getLogger(__name__)


def sort_into_tiers(quotes: QuoteLog, requests: Requests, brief: Brief) -> dict[str | None, Mask]:
    """Each tier's rows. The tiers of the like config come first, in its order."""
    known = [name for name in brief.like.tiers if name]
    if brief.clients:
        tiers = _by_clients_file(requests, brief.clients, brief.only_tier)
    else:
        tiers = rows_by_tier(requests)
        unasked = [
            name for name in dict.fromkeys([*known, *quotes.tier_names]) if name not in tiers
        ]
        if unasked and None not in tiers and not brief.only_tier:
            log.warning("left out the tiers with no requests in the logs: %s.", ", ".join(unasked))
        if None in tiers:
            quotes.of_tier(None)  # which refuses quotes of several tiers
    return {name: tiers[name] for name in [*known, *tiers] if name in tiers}


def _by_clients_file(
    requests: Requests, clients: ClientTiers, only_tier: str | None
) -> dict[str | None, Mask]:
    if requests.client is None:
        raise LogError(
            "--clients needs a `client` column in the requests. If it has another header, give "
            "--columns client=HEADER."
        )
    asking = np.flatnonzero(np.bincount(requests.client))
    tier_of = np.full(len(requests.clients), None, object)
    tier_of[asking] = clients.tiers_of([requests.clients[code] for code in asking])
    names = [name for name in clients.names if name in tier_of]
    if only_tier and only_tier not in names:
        raise LogError(
            f"{clients.source} puts none of the requests' clients in {only_tier!r}. "
            f"Give --tier one of {', '.join(names)}."
        )
    # A tier with no requests stays, since the table must still quote its clients.
    wanted = [only_tier] if only_tier else clients.names
    return {name: (tier_of == name)[requests.client] for name in wanted}
