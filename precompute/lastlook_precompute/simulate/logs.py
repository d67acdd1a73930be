"""One path as a desk would have logged it: quotes.csv, requests.csv and ticks.csv."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Floats
from lastlook.text.files import check_replaceable, replacing_own
from lastlook.text.tabular import as_text
from lastlook_precompute.simulate.clients import Indices
from lastlook_precompute.simulate.history import REQUEST, History
from lastlook_precompute.simulate.mid_path import US_PER_DAY, RequestMoves, mid_path_bp
from lastlook_precompute.simulate.moving_market import STEP_US, spread_ratios, trade

FILES = ("quotes.csv", "requests.csv", "ticks.csv")
MAX_LOG_ROWS = 20_000_000
START = np.datetime64("2024-01-01T00:00:00", "us")
START_MID_TICKS = 110_000  # 1.1 on a tick of 0.00001, and 110 on a yen pair's
EXTRA_DECIMALS = 4  # beyond the tick's, since rounded prices would bias a fitted price sensitivity
CLIENTS_A_TIER = 10
_QUOTE_EVERY_US = 60_000_000  # a ladder is also logged this often, so that a decaying score shows
_LEAST_QUIET_SHARE = 0.1  # of the variance, kept between requests however large their moves are


def check_logs(path: History, folder: Path, tick_every_us: int) -> None:
    """Refuse before the run, if the logs would be too large or would replace other files."""
    requests, hedges = (path.end_us / US_PER_DAY * each for each in path.desk.events_per_day())
    ladders = 2 * requests + hedges + _heartbeats(path).size
    rows = path.end_us / tick_every_us + 3 * requests + ladders * path.latency_us.size / 2
    if rows > MAX_LOG_ROWS:
        raise LastlookError(
            f"the logs would hold about {rows:.2g} rows, and the limit is {MAX_LOG_ROWS:,}. "
            "Use fewer hours."
        )
    check_replaceable(folder, FILES, "simulate")


def write_logs(path: History, folder: Path, tick_every_us: int, seed: int) -> None:
    """All three files, or none."""
    import polars as pl  # slow to load, and most runs write no logs

    decimals = max(0, math.ceil(-math.log10(path.config.tick))) + EXTRA_DECIMALS
    files = _files(path, tick_every_us, np.random.default_rng(seed))
    with replacing_own(folder, FILES, "simulate") as drafts:
        for columns, draft in zip(files, drafts, strict=True):
            frame = pl.DataFrame(columns, nan_to_null=True)
            frame = frame.with_columns(pl.selectors.string().replace("", None))
            frame = frame.with_columns(pl.selectors.by_name("size", require_all=False).cast(str))
            if not path.config.tiers:
                frame = frame.drop("tier", strict=False)
            frame.write_csv(
                draft, datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ", float_precision=decimals
            )


def _files(path: History, tick_every_us: int, random: np.random.Generator) -> list[dict[str, Any]]:
    config, clients, market = path.config, path.desk.clients, path.config.market
    widths = spreads_bp = np.ones(path.end_us // STEP_US + 1)
    if market:
        spreads_bp = market.spread_bp * spread_ratios(widths.size, random)
        trade(path, spreads_bp, widths := market.width(spreads_bp), random)
    requests = np.array(path.requests, REQUEST)
    time, column, accepted = requests["time"], requests["column"], requests["reason"] == ""
    quote_time, sign = time - path.latency_us[column], clients.sign[column]
    after_bp = -sign * clients.markout_bp[column]
    moves = RequestMoves(quote_time, time, sign * requests["mark_bp"], after_bp)

    changes = [time for time, _, _ in path.states]
    ladder_time = np.unique(np.concatenate([_heartbeats(path), quote_time, changes, [path.end_us]]))
    step = ladder_time // STEP_US
    prices, scores = path.ladders(ladder_time, spreads_bp[step] if market else None)
    drift_bp_a_day = _drift_bp_a_day(path, prices, scores, widths[step])
    expected_bp = np.cumsum(drift_bp_a_day[:-1] * np.diff(ladder_time) / US_PER_DAY)
    regular = np.arange(0, path.end_us, tick_every_us)
    tick_time = np.union1d(ladder_time, regular[moves.is_outside_latency(regular)])
    move_bp = mid_path_bp(
        tick_time,
        moves,
        np.interp(tick_time, ladder_time, np.append(0, expected_bp)),
        _quiet_volatility_bp(path, column, moves),
        random,
    )
    mid = START_MID_TICKS * config.tick * np.exp(1e-4 * move_bp)
    ticks = {"mid": mid}
    if market:
        half = 5e-5 * spreads_bp[tick_time // STEP_US]
        ticks = {"bid": mid * (1 - half), "ask": mid * (1 + half)}

    ladder_mid = mid[tick_time.searchsorted(ladder_time)]
    # A batch quotes at a request's arrival, so its side may have had no price one latency earlier.
    seen = ladder_time.searchsorted(quote_time)
    price = prices[seen, column]
    price = ladder_mid[seen] * np.where(np.isnan(price), requests["price"], price)
    fill_price = price * (1 + 1e-4 * sign * (requests["mark_bp"] - requests["kept_bp"]))
    sizes, names = config.sizes, np.array([as_text(name or "") for name in config.by_tier])
    bids, asks = (ladder_mid[:, None] * prices).reshape(-1, 2, len(sizes)).swapaxes(0, 1)
    quotes = {
        "time": START + ladder_time.repeat(names.size * len(sizes)),
        "mid": ladder_mid.repeat(names.size * len(sizes)),
        "size": np.tile(sizes, ladder_time.size * names.size),
        "bid": bids.ravel(),
        "ask": asks.ravel(),
        "tier": np.tile(names.repeat(len(sizes)), ladder_time.size),
    }
    asked = {
        "time": START + time,
        "quote_time": START + quote_time,
        "side": np.where(sign > 0, "bid", "ask"),
        "size": clients.size[column],
        "price": price,
        "accepted": accepted,
        "tier": names[clients.tier[column]],
        "client": _client_names(clients.tier[column], names.size, random),
        "reason": requests["reason"].copy(),
        "fill_price": np.where(accepted, fill_price, np.nan),
    }
    return [quotes, asked, {"time": START + tick_time, **ticks}]


def _heartbeats(path: History) -> Indices:
    return np.arange(0, path.end_us, STEP_US if path.config.market else _QUOTE_EVERY_US)


def _drift_bp_a_day(path: History, prices: Floats, scores: Floats, width: Floats) -> Floats:
    """How fast the requests that each ladder attracts should move the mid."""
    clients, column = path.desk.clients, np.arange(prices.shape[1])
    offset_bp, quoted = np.nan_to_num(1e4 * clients.sign * (1 - prices)), ~np.isnan(prices)
    per_day = clients.intensity(column, offset_bp / width[:, None], scores) * quoted
    loss_bp = clients.toxicity(column, offset_bp) + clients.markout_bp
    return np.asarray((per_day * (path.desk.marks.mean_bp - loss_bp)) @ clients.sign)


def _quiet_volatility_bp(path: History, column: Indices, moves: RequestMoves) -> float:
    """The volatility between requests that, with their moves, gives the config's in all."""
    desk, clients, volatility_bp = path.desk, path.desk.clients, path.config.volatility_bp
    has_marks = np.array([bool(tier.marks) for tier in clients.tiers])[clients.tier[column]]
    replaced = np.sum(desk.marks.brownian_sd_bp[column[has_marks]] ** 2)
    added = np.sum(moves.before_bp[has_marks] ** 2) + np.sum(moves.after_bp**2)
    whole = volatility_bp**2 * path.end_us / US_PER_DAY
    share = (whole - added) / max(whole - replaced, whole / 2)
    return volatility_bp * math.sqrt(max(share, _LEAST_QUIET_SHARE))


def _client_names(tier: Indices, tiers: int, random: np.random.Generator) -> NDArray[np.str_]:
    """A client for each request. A tier has the same clients in every run, some far busier."""
    shares = 1 / np.arange(2, CLIENTS_A_TIER + 2)
    rank = random.choice(CLIENTS_A_TIER, tier.size, p=shares / shares.sum())
    names = np.array([f"client-{number + 1:02}" for number in range(tiers * CLIENTS_A_TIER)])
    return np.asarray(names[rank * tiers + tier])
