"""`lastlook.estimate_portfolio`: a portfolio's rates, volatilities and correlations from ticks."""

import logging
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import tomlkit
from numpy.typing import ArrayLike

from lastlook.config.file import load_config, pair_files, parse_portfolio, read_toml
from lastlook.config.model import Config, model_key
from lastlook.config.portfolio import PortfolioConfig, currencies_of
from lastlook.errors import LastlookError, LogError
from lastlook.tables.table import Floats
from lastlook.text.files import StrPath, atomic_write, would_replace
from lastlook_precompute.evidence import covariance as sampling
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.pairs import check_pair
from lastlook_precompute.logs import (
    DAY_NS,
    HOUR_NS,
    SECOND_NS,
    Log,
    ReadKeywords,
    ReadOptions,
    Times,
    check_outputs,
    read_ticks_by_pair,
    utc,
)
from lastlook_precompute.pages.page import Block
from lastlook_precompute.pages.result import Result

# By what ratio a pair's volatility may differ from the one that its currencies imply.
_MAX_RATIO = {"own ticks": 1.25, "config": 1.5}
_TO_CHECK = "Ticks cannot tell the limits or the risk aversion, so check them."

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioEstimate(Result):
    """What `estimate_portfolio` found."""

    config: PortfolioConfig  # give this to `lastlook.solve`
    toml: str
    step_s: float  # the length of the moves that were compared
    open_days: float  # the time in which all the pairs had ticks

    @property
    def title(self) -> str:
        return f"{self.config.name}: rates, volatilities and correlations"

    def as_dict(self) -> dict[str, Any]:
        keys = self.config.model_dump(mode="json", exclude={"pairs"})
        return keys | {"step_s": self.step_s, "open_days": self.open_days}

    def blocks(self, is_page: bool) -> Iterator[Block]:
        currencies, matrix = self.config.currencies, self.config.correlation_matrix
        yield f"From moves of {self.step_s:g} s, in {self.open_days:.3g} open days. {_TO_CHECK}"
        header = ["", f"rate ({self.config.home})", "volatility (bp)", "limit (M)", *currencies]
        rows = [
            [code, *(f"{value:g}" for value in (own.rate, own.volatility_bp, own.limit, *row))]
            for (code, own), row in zip(currencies.items(), matrix, strict=True)
        ]
        yield [header, *rows]


def estimate_portfolio(
    pairs: StrPath | Sequence[StrPath],
    ticks: Log | Mapping[str, Log],
    *,
    home: str | None = None,
    out: StrPath | None = None,
    **options: Unpack[ReadKeywords],
) -> PortfolioEstimate:
    """Estimate the currencies' rates, volatilities and correlations, and write a portfolio's file.

    Args:
        pairs: the pairs' config files. Or one portfolio's file, to estimate it again and keep its
            pairs, limits and risk aversion.
        ticks: a log in which a column or each file's name gives the pair, or a dict of logs by
            pair. A cross needs no ticks if other pairs link its currencies to the home one.
        home: the currency in which risk is measured. By default the portfolio's, or else "USD".
        out: the TOML file to write.
        options: how to read the ticks, as for `backtest`.

    Raises a `LastlookError` for ticks that cannot be read, or that leave a currency unknown.
    Warnings go to the `logging` module.

    Example:
        pairs = ["EURUSD.toml", "USDJPY.toml", "EURJPY.toml"]
        estimate = lastlook.estimate_portfolio(pairs, "ticks/", out="G3.toml")
        table = lastlook.solve(estimate.config)
    """
    files, last, kept = _files_and_kept(pairs)
    home = str(home or kept.get("home", "USD")).upper()
    if home != str(kept.get("home", home)).upper():
        raise LastlookError(f"the portfolio's home is {kept['home']}. Give the pairs' own files.")
    check_outputs(list(ticks.values()) if isinstance(ticks, Mapping) else [ticks], out=out)
    if would_replace(out, files):
        raise LastlookError(f"--out {out} is a pair's config. Name another TOML file.")
    configs = [load_config(file) for file in files]
    for config, file in zip(configs, files, strict=True):
        if len(model_key(config.name)) != 6:
            raise LastlookError(f"{file}: its name is {config.name!r}. Name it as EURUSD is.")
    paths = _read_paths(configs, ticks, ReadOptions.of(options))
    chains = _chains(configs, paths, home)
    used = {pair: paths[pair] for chain in chains.values() for pair in chain}
    starts, step_ns = _choose_intervals(used)

    moves = {pair: sampling.log_moves_bp(path, starts, step_ns) for pair, path in paths.items()}
    moves = {pair: each * np.sqrt(DAY_NS / step_ns) for pair, each in moves.items()}  # to a day
    by_currency = _by_currency(chains, [moves[pair] for pair in used], used)
    loadings = _by_currency(chains, sampling.loadings_bp([*used.values()], step_ns), used)
    end_ns = min(path.time_ns[-1] for path in used.values())
    rates = {
        code: float(np.prod([_mid_at(used[pair], end_ns) ** sign for pair, sign in chain.items()]))
        for code, chain in chains.items()
    }
    for config in configs:
        pair, (base, quote) = model_key(config.name), currencies_of(config.name)
        implied_bp = float(np.linalg.norm(loadings[base] - loadings[quote]))
        _check_volatility(pair, "config", config.volatility_bp, implied_bp)
        if pair in paths:
            _check_moves(pair, moves[pair], by_currency[base] - by_currency[quote])
            _check_price(pair, paths[pair], end_ns, rates[base] / rates[quote])

    # A portfolio's file keeps its order of currencies.
    loadings = {code: loadings[code] for code in kept.get("currencies", chains) if code != home}
    keys = _as_keys(configs, loadings, rates, kept) | {"home": home}
    path = Path(out or "portfolio")
    portfolio = parse_portfolio({"portfolio": keys | {"pairs": configs}}, path)
    if last:
        _check_against_last(last, portfolio)
    _warn_of_opposites(portfolio)
    step_s, steps = step_ns / SECOND_NS, sampling.independent_steps(starts)
    origin = f"Estimated from {steps:,} moves of {step_s:g} s, up to {utc(end_ns, 'm')} UTC."
    names = [Path(os.path.relpath(file, path.parent)).as_posix() for file in files]
    text = _as_toml(keys | {"pairs": names}, origin, steps)
    if out is not None:
        with atomic_write(out) as file_out:
            file_out.write(text.encode())
    return PortfolioEstimate(portfolio, text, step_s, steps * step_ns / DAY_NS)


def _files_and_kept(
    pairs: StrPath | Sequence[StrPath],
) -> tuple[list[Path], PortfolioConfig | None, dict[str, Any]]:
    """The pairs' files. If a portfolio's file was given, also it and the keys to keep."""
    given = [pairs] if isinstance(pairs, str | os.PathLike) else pairs
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise LastlookError("pairs must be the pairs' config files, or one portfolio's file.")
    files = [Path(path) for path in given]
    if len(files) > 1 or "portfolio" not in (keys := read_toml(files[0])):
        return files, None, {}
    portfolio = parse_portfolio(keys, files[0])
    kept = portfolio.model_dump(include={"home", "risk_aversion", "currencies"})
    kept |= {"name": portfolio.name} if "name" in keys["portfolio"] else {}
    return pair_files(files[0]), portfolio, kept


def _read_paths(
    configs: list[Config], ticks: Log | Mapping[str, Log], options: ReadOptions
) -> dict[str, MidPath]:
    """The paths of those pairs that have ticks."""
    tick_of = {model_key(config.name): config.tick for config in configs}
    paths: dict[str, MidPath] = {}
    for pair, own in read_ticks_by_pair(ticks, list(tick_of), options):
        check_pair(own, pair, tick_of[pair])
        if twins := [name for name, path in paths.items() if np.array_equal(path.mid, own.mid)]:
            log.warning("%s and %s have the same ticks. Give each pair's own.", twins[0], pair)
        paths[pair] = MidPath(own)
    return paths


def _chains(
    configs: list[Config], paths: dict[str, MidPath], home: str
) -> dict[str, dict[str, int]]:
    """For each currency, the pairs whose product is its rate, with a power of 1 or -1 for each.

    The shortest chain is taken, and then the one whose ticks are most frequent.
    """
    chains: dict[str, dict[str, int]] = {home: {}}
    wait_s = {pair: sampling.mean_wait_s(path) for pair, path in paths.items()}
    while links := [
        (len(chains[known]), wait_s[pair], new, known, pair, sign)
        for pair in paths
        for new, known, sign in ((pair[:3], pair[3:], 1), (pair[3:], pair[:3], -1))
        if known in chains and new not in chains
    ]:
        *_, new, known, pair, sign = min(links)
        chains[new] = chains[known] | {pair: sign}
    if unlinked := [c.name for c in configs if not chains.keys() >= {*currencies_of(c.name)}]:
        raise LogError(
            f"no ticks link {', '.join(unlinked)} to the home currency, {home}. There are ticks of "
            f"{', '.join(paths) or 'none of the pairs'}. Give the missing ticks, or another --home."
        )
    return chains


def _by_currency(
    chains: dict[str, dict[str, int]], rows: ArrayLike, pairs: Collection[str]
) -> dict[str, Floats]:
    """From a row of moves for each pair, each currency's moves against the home currency."""
    signs = np.array([[chain.get(pair, 0) for pair in pairs] for chain in chains.values()])
    return dict(zip(chains, signs @ np.asarray(rows), strict=True))


def _choose_intervals(paths: dict[str, MidPath]) -> tuple[Times, int]:
    starts, step_ns = sampling.common_intervals(paths.values())
    if (steps := sampling.independent_steps(starts)) < sampling.MIN_STEPS / 2:
        raise LogError(
            f"the ticks of {', '.join(paths)} share too little time to compare their moves. Give "
            "a day or more of each over the same period, and check --timezone."
        )
    if steps < 200:
        log.warning(
            "the ticks give only %d moves, so a correlation may be off by %.2f. Give more days.",
            *(steps, 2 / steps**0.5),
        )
    for pair, path in paths.items():
        if not sampling.log_moves_bp(path, starts, step_ns).any():
            raise LogError(f"the mid of {pair} never moves in its ticks. Give more of them.")
        wait_s = sampling.mean_wait_s(path)
        if (shrinks := wait_s * SECOND_NS / step_ns) > 2.5 / sampling.WAITS_PER_STEP:
            problem = "%s changes only every %.0f s, so its correlations may be %.0f%% too small."
            log.warning(problem, pair, wait_s, min(100 * shrinks, 100))
    for first, second, lag_s, day in sampling.lags_s([*paths.values()]):
        lag = f"{lag_s / 3600:+.3g} h" if abs(lag_s) > 3500 else f"{lag_s:+.0f} s"
        raise LogError(
            f"the ticks are not on one clock: {[*paths][second]} moves with {[*paths][first]} only "
            f"{lag} from it{f' on {day}' if day else ''}. Export them in one zone and with no "
            "delay, or state each file's zone in its times."
        )
    return starts, step_ns


def _check_against_last(before: PortfolioConfig, after: PortfolioConfig) -> None:
    """An inverted pair turns its currency's rate upside down, and reverses its correlations."""
    reversals = before.correlation_matrix * after.correlation_matrix
    for (code, last), products in zip(before.currencies.items(), reversals, strict=True):
        rate = after.currencies[code].rate
        moved, is_reversed = abs(np.log(rate / last.rate)), products.min() < -0.15
        change = f"{code} is at {rate:g} {after.home} in the ticks, and {last.rate:g} in the file"
        if abs(np.log(rate * last.rate)) < moved / 2 and moved > (0.02 if is_reversed else 0.1):
            raise LogError(
                f"a pair looks inverted: {change}. Give each pair's ticks as its name quotes it. "
                "If they are right, correct that rate in the portfolio's file."
            )
        if moved > 0.1:
            log.warning("%s. Check that no ticks are of another pair.", change)


def _warn_of_opposites(portfolio: PortfolioConfig) -> None:
    """A rate near 1 cannot show that it is inverted, but a strongly negative correlation can."""
    matrix, codes = portfolio.correlation_matrix, list(portfolio.currencies)
    if portfolio.home == "USD" and matrix.min() < -0.5:
        one, other = divmod(int(matrix.argmin()), len(codes))
        log.warning(
            "%s and %s have a correlation of %.2f, which is rare. Check that neither's ticks are "
            "inverted.",
            *(codes[one], codes[other], matrix.min()),
        )


def _check_moves(pair: str, own_bp: Floats, implied_bp: Floats) -> None:
    measured = np.flatnonzero(~np.isnan(own_bp))
    if sampling.independent_steps(measured) >= 10:
        own, implied = (np.sqrt(np.mean(moves[measured] ** 2)) for moves in (own_bp, implied_bp))
        _check_volatility(pair, "own ticks", own, implied)


def _check_volatility(pair: str, source: str, own_bp: float, implied_bp: float) -> None:
    if max(own_bp, implied_bp) > _MAX_RATIO[source] * min(own_bp, implied_bp):
        log.warning(
            "%s has a volatility of %.3g bp in its %s, but its two currencies imply %.3g bp, by "
            "which its risk will be priced. Check its %s.",
            *(pair, own_bp, source, implied_bp, source),
        )


def _check_price(pair: str, path: MidPath, time_ns: int, implied: float) -> None:
    is_current = path.time_ns[0] <= time_ns <= path.time_ns[-1] + HOUR_NS
    if is_current and abs((own := _mid_at(path, time_ns)) / implied - 1) > 0.02:
        raise LogError(
            f"{pair} is at {own:.5g} in its ticks, but its two currencies imply {implied:.5g}. "
            "Check that each file holds the pair that it names, and not its inverse."
        )


def _as_keys(
    configs: list[Config],
    loadings_bp: dict[str, Floats],
    rates: dict[str, float],
    kept: dict[str, Any],
) -> dict[str, Any]:
    """Limits and risk aversion are kept, or else converted from those of the pairs."""
    base_rates = {c.name: rates[currencies_of(c.name)[0]] for c in configs}
    codes, currencies = list(loadings_bp), {}
    matrix, decimals = _correlations(np.array(list(loadings_bp.values())))
    for code, loadings in loadings_bp.items():
        own = [config for config in configs if code in currencies_of(config.name)]
        limit = _rounded(max(c.inventory_limit * base_rates[c.name] for c in own) / rates[code], 3)
        currencies[code] = {
            "rate": _rounded(rates[code], 5),
            "volatility_bp": _rounded(float(np.linalg.norm(loadings)), decimals - 1),
            "limit": kept["currencies"][code]["limit"] if kept else limit,
        }
    risk_aversion = float(np.median([c.risk_aversion / base_rates[c.name] for c in configs]))
    return {"risk_aversion": _rounded(risk_aversion, 3), **kept} | {
        "currencies": currencies,
        "correlation": {
            code: dict(zip(codes[row + 1 :], matrix[row, row + 1 :].tolist(), strict=True))
            for row, code in enumerate(codes[:-1])
        },
    }


def _correlations(loadings: Floats) -> tuple[Floats, int]:
    """Rounded, and shrunk just enough that every mix of the currencies still has some risk.

    Also returns the decimals kept. A peg needs more, since its cross is a small difference.
    """
    loadings = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    exact, identity = loadings @ loadings.T, np.eye(len(loadings))
    decimals = max(4, int(np.ceil(2 - np.log10(max(np.linalg.eigvalsh(exact)[0], 1e-5)))))
    shrinkage = least = 0.1 ** (decimals + 1)
    while True:
        matrix = (exact + shrinkage * (identity - exact)).round(decimals)
        if np.linalg.eigvalsh(matrix)[0] >= least:
            return matrix, decimals
        shrinkage *= 2


def _as_toml(keys: dict[str, Any], origin: str, steps: int) -> str:
    portfolio = tomlkit.table()
    settings = ("name", "pairs", "home", "risk_aversion")
    portfolio.update({key: keys[key] for key in settings if key in keys})
    comments = {
        "currencies": f"rate in {keys['home']}; limit in millions of the currency itself",
        "correlation": f"each has a standard error of about (1 - ρ²) × {steps**-0.5:.2g}",
    }
    for name, comment in comments.items():
        section = tomlkit.table()
        section.comment(comment)
        for code, row in keys[name].items():
            section[code] = tomlkit.inline_table()
            section[code].update(row)
        portfolio[name] = section
    return f"# {origin}\n# {_TO_CHECK}\n{tomlkit.dumps({'portfolio': portfolio})}"


def _mid_at(path: MidPath, time_ns: int) -> float:
    return float(path.at(np.array([time_ns]))[0])


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
