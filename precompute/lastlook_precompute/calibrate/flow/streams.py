"""Sorts the requests into tiers, and finds the quotes that each tier's clients were shown.

A *stream* is the quotes of one tier in the logs. Usually each tier to be fitted saw one stream. But
a clients file regroups the clients, and a new tier's clients may then have seen several.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.hours import OpenHours, desk_hours
from lastlook_precompute.logs import BID, LogError, QuoteLog, Quotes, Requests, Rung

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stream:
    quotes: Quotes
    hours: OpenHours
    requests: Requests  # those that answered these quotes


@dataclass(frozen=True)
class TierLogs:
    requests: Requests
    streams: list[Stream]  # with this tier's requests alone, the busiest stream first


def sort_into_tiers(
    quotes: QuoteLog,
    requests: Requests,
    clients: ClientTiers | None,
    like: Config | None,
    only_tier: str | None,
) -> dict[str | None, TierLogs]:
    """Each tier's logs, in the order of `like`, whose first tier leads the summary."""
    known = [name for name in like.by_tier if name] if like else []
    if clients:
        tiers = _by_clients_file(quotes, requests, clients, only_tier)
        known, expected = [name for name in known if name in tiers], clients.names
    else:
        names: list[str | None] = [*sorted(requests.tiers)] or [None]
        streams = _streams(quotes, requests, {name: requests.of_tier(name) for name in names})
        tiers = {name: TierLogs(each.requests, [each]) for name, each in streams.items()}
        expected = [*known, *quotes.tier_names]
    unasked = [name for name in dict.fromkeys(expected) if name not in tiers]
    if unasked and None not in tiers and not only_tier:
        log.warning("left out the tiers with no requests in the logs: %s.", ", ".join(unasked))
    return {name: tiers[name] for name in [*known, *tiers] if name in tiers}


def _by_clients_file(
    quotes: QuoteLog, requests: Requests, clients: ClientTiers, only_tier: str | None
) -> dict[str | None, TierLogs]:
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
    streams = _streams(quotes, requests, _by_stream(quotes, requests)).values()
    tiers: dict[str | None, TierLogs] = {}
    for name in [only_tier] if only_tier else names:
        is_member = tier_of == name
        parts = (
            replace(s, requests=s.requests.only(is_member[s.requests.client])) for s in streams
        )
        seen = [part for part in parts if len(part.requests.size)]
        seen.sort(key=lambda part: -len(part.requests.size))
        tiers[name] = TierLogs(requests.only(is_member[requests.client]), seen)
    return tiers


def _by_stream(quotes: QuoteLog, requests: Requests) -> dict[str | None, Requests]:
    """Without a `tier` column, a client saw the stream whose prices its requests are nearest to."""
    if len(quotes.by_tier) < 2:
        return {None: requests}
    if requests.tiers:
        return dict(requests.tiers.items())
    assert requests.client is not None
    gaps, sign = [], np.where(requests.side == BID, 1, -1)
    for own in quotes.by_tier.values():
        offset_bp, mid = quotes_in_force(own, requests)
        gap_bp = np.abs(sign * (1 - requests.price / mid) * 1e4 - offset_bp)
        gaps.append(np.bincount(requests.client, np.fmin(gap_bp, 1)))  # no quote counts as 1 bp
    stream = np.argmin(gaps, axis=0)[requests.client]
    names = enumerate(quotes.by_tier)
    return {name: requests.only(stream == n) for n, name in names if n in stream}


def quotes_in_force(quotes: Quotes, requests: Requests) -> tuple[NDArray[np.float32], Floats]:
    """The offset and the mid of the quote that each request answered, or NaN if there was none.

    As in the service, a size between two on the ladder counts as the larger one.
    """
    rung_of = np.searchsorted([rung.size for rung in quotes.rungs], requests.size)
    offset_bp, mid = np.full(len(rung_of), np.nan, np.float32), np.full(len(rung_of), np.nan)
    for number, rung in enumerate(quotes.rungs):
        own = np.flatnonzero((rung_of == number) & (requests.quote_time_ns >= rung.time_ns[0]))
        row = np.searchsorted(rung.time_ns, requests.quote_time_ns[own], side="right") - 1
        offset_bp[own], mid[own] = rung.offset_bp[requests.side[own], row], rung.mid[row]
    return offset_bp, mid


def _streams(
    quotes: QuoteLog, requests: Requests, answers: dict[str | None, Requests]
) -> dict[str | None, Stream]:
    shown = {name: quotes.of_tier(name) for name in answers}
    sizes = sorted({rung.size for own in shown.values() for rung in own.rungs})
    # The requests of all tiers show when the desk was open, however quiet one tier is.
    distinct = {id(own): own for own in shown.values()}
    hours = {key: desk_hours(own.time_ns, requests.quote_time_ns) for key, own in distinct.items()}
    return {
        name: Stream(_with_sizes(own, sizes), hours[id(own)], answers[name])
        for name, own in shown.items()
    }


def _with_sizes(quotes: Quotes, sizes: list[float]) -> Quotes:
    """Tiers share one ladder, so a size that this stream lacks gets a rung with no price."""
    rungs, unquoted = {rung.size: rung for rung in quotes.rungs}, np.full((2, 1), np.nan, "f4")
    first = quotes.mids.time_ns[:1], quotes.mids.mid[:1]
    whole = (rungs.get(size) or Rung(size, *first, unquoted) for size in sizes)
    return replace(quotes, rungs=tuple(whole))
