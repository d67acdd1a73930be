"""Whether a table and a tape belong together, and whether their backtest is too large."""

import logging

import numpy as np

from lastlook.config.model import Config
from lastlook.errors import LastlookError, RequestError
from lastlook.policy import Policy
from lastlook.tables.table import Table
from lastlook_precompute.backtest.crowd import Crowd
from lastlook_precompute.backtest.tape import Tape

MAX_REQUESTS = 20_000_000  # for each policy, over all runs
MAX_REQUESTS_A_RUN = 1_000_000
FAR = 1.5  # the ratio, either way, between the file's volatility or spread and the table's
SUSPECT_VOLATILITY = 5  # a larger ratio than quiet and busy days ever differ by

log = logging.getLogger(__name__)


def check_fit(table: Table, tape: Tape) -> None:
    config, lowest_mid = table.config, float(tape.mid.min())
    ladders = [tier.ladder for tier in config.by_tier.values()]
    advice = "Check that the table and the ticks are of the same pair."
    try:
        for mid in (lowest_mid, float(tape.mid.max())):
            Policy(table).quote(
                mid, 0, 0, tier=next(iter(table.by_tier)), **table.config.usual_market
            )
    except RequestError as error:
        raise LastlookError(f"{config.name} cannot price these ticks ({error}). {advice}") from None
    tick_bp = 1e4 * config.tick / lowest_mid
    if tick_bp * max(max(ladder.price_sensitivity) for ladder in ladders) > 8:
        raise LastlookError(
            f"{config.name}'s tick of {config.tick:g} is {tick_bp:.1f} bp at a mid of "
            f"{lowest_mid:g}, so rounding would swamp its quotes. {advice}"
        )
    open_ns = np.diff(tape.openings_ns, append=tape.end_ns)
    if open_ns.max() <= 1e6 * max(max(ladder.latency_ms) for ladder in ladders):
        raise LastlookError(
            f"the ticks are shorter than {config.name}'s latency. Check latency_ms and --time-unit."
        )


def check_size(crowd: Crowd, runs: int) -> None:
    events = crowd.expected_requests + crowd.expected_hedges
    if events > MAX_REQUESTS_A_RUN or runs * events > MAX_REQUESTS:
        noun = "requests and hedges" if crowd.expected_hedges else "requests"
        raise LastlookError(
            f"the backtest would hold {runs} runs of about {events:,.0f} {noun}, and the "
            f"limits are {MAX_REQUESTS_A_RUN:,} a run and {MAX_REQUESTS:,} in all. "
            "Use fewer runs, or split the file by date."
        )


def warn_of_volatility(table: Table, crowd: Crowd, unquoted_share: float) -> None:
    name, measured_bp = table.config.name, crowd.tape.volatility_bp
    low, high = table.volatility_bp[[0, -1]]
    # An axis is wide on purpose, so a likely misreading is judged against the usual volatility.
    usual_bp = table.config.volatility_bp
    is_far = max(low / measured_bp, measured_bp / high) > FAR
    is_suspect = is_far and max(usual_bp / measured_bp, measured_bp / usual_bp) > SUSPECT_VOLATILITY
    check = "how the file was read (its columns, --time-unit and --instrument)"
    if is_suspect:
        advice = (
            f"A gap this wide usually means that the file was misread. Check {check} and the "
            "units of volatility_bp before you trust any figure here."
        )
    else:
        advice = (
            f"Check {check}. If that is right, solve with a volatility_bp or a "
            "volatility_range_bp that suits the file."
        )
    if is_far:
        log.warning(
            "%s was solved for a volatility of %s bp a day, far from the file's %.1f. %s",
            *(name, f"{low:g} to {high:g}" if low < high else f"{low:g}", measured_bp, advice),
        )
    if unquoted_share:
        log.warning(
            "%s does not quote for %.1f%% of the time, when the trailing volatility is above its "
            "%g. It peaks at %.0f%s",
            *(name, 100 * unquoted_share, high, crowd.tape.trailing_bp.max()),
            "." if is_suspect else ": widen volatility_range_bp.",
        )


def warn_of_spread(config: Config, tape: Tape) -> None:
    median_bp, market = float(np.median(tape.spreads_bp)), config.market
    if market and not market.spread_bp / FAR <= median_bp <= market.spread_bp * FAR:
        log.warning(
            "%s takes the market's usual spread to be %g bp, far from the file's %.2f. Give ticks "
            "of the feed that it was calibrated on, or correct market.spread_bp.",
            *(config.name, market.spread_bp, median_bp),
        )


def warn_of_toxicity(table: Table, crowd: Crowd) -> None:
    clients, reach_bp = crowd.clients, np.array([tilt.most_toxicity_bp for tilt in crowd.tilts])
    if (short := reach_bp < 0.95 * crowd.toxicity_bp).any():
        column = int(short.argmax())
        tier = list(table.by_tier)[clients.tier[column]]
        log.warning(
            "%s: the mid moves too little within the latency for a toxicity of %.3g bp. Size %g%s "
            "gets %.3f bp, and its requests bunch on the largest moves.",
            *(table.config.name, crowd.toxicity_bp[column], clients.size[column]),
            *("" if tier is None else f" of tier {tier}", reach_bp[column]),
        )
