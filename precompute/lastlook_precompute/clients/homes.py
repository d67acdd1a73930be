"""Where each client starts from: a tier of the previous file, or its last stream."""

from typing import NamedTuple

import numpy as np

from lastlook.config.tiers import MAX_TIERS
from lastlook_precompute.clients.figures import Outcomes
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.evidence.pricing.habits import usual

_SAME_PRICE = 1.05  # streams whose offsets are within this factor were not priced apart


class Homes(NamedTuple):
    of_client: Groups  # −1 for a client who has none
    names: list[str]  # the previous file's tiers. Streams have none, and are named afresh

    @property
    def total(self) -> int:
        return int(self.of_client.max()) + 1


def previous_tiers(previous: ClientTiers, clients: list[str]) -> Homes:
    tiers = previous.placed(clients)
    names = [name for name in previous.names if name in tiers]
    return Homes(np.array([names.index(tier) if tier else -1 for tier in tiers]), names)


def last_streams(outcomes: Outcomes, stream: Groups | None, clients: int) -> Homes:
    """Only the last quarter of the requests count, since earlier streams may have been replaced."""
    client, together = outcomes.flow.requests.client, Homes(np.zeros(clients, np.intp), [])
    if stream is None or client is None:
        return together
    recent, size = np.s_[-(len(client) + 3) // 4 :], outcomes.flow.requests.size
    last = np.full(clients, -1)
    last[client] = np.where(np.isin(stream, stream[recent]), stream, -1)
    asked_bp = (outcomes.edge_bp - outcomes.path_bp[0])[recent]
    is_small = size[recent] <= np.median(size[recent])
    offsets_bp = {
        code: usual(asked_bp[is_small & (stream[recent] == code)])
        for code in np.unique(last[last >= 0])
    }
    home, homes, first_bp = np.full(clients, -1), 0, np.nan
    for code in sorted(offsets_bp, key=lambda code: np.nan_to_num(offsets_bp[code], nan=np.inf)):
        if not offsets_bp[code] <= _SAME_PRICE * first_bp and homes < MAX_TIERS:
            homes, first_bp = homes + 1, offsets_bp[code]
        home[last == code] = homes - 1
    return Homes(home, []) if homes > 1 else together
