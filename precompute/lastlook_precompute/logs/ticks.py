"""The market's mid through time."""

import logging
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs.columns import read_columns
from lastlook_precompute.logs.options import Log, LogError, ReadOptions, RowError
from lastlook_precompute.logs.source import list_files

SPIKE = 0.01  # a mid this far from its neighbours, which agree, is a bad print
MAX_JUMP = 0.25

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ticks:
    """Usable mids in order of time. Crossed and zero ticks are left out; locked ones are kept."""

    time_ns: NDArray[np.int64]
    mid: NDArray[np.float64]
    crossed: int = 0
    locked: int = 0
    zero: int = 0  # or empty
    instrument: str | None = None
    reading: str = ""

    def index_at(self, time_ns: NDArray[np.int64]) -> NDArray[np.intp]:
        """The last tick at or before each time, or -1 before the first."""
        return np.searchsorted(self.time_ns, time_ns, side="right") - 1

    def check_pair(self, name: str) -> None:
        """Refuse ticks that say they are of another pair than the model of this name."""
        if self.instrument and len(self.instrument) == len(name) == 6 and self.instrument != name:
            raise LogError(f"the ticks are of {self.instrument}, and the table of {name}.")

    def check_latency(self, latency_ms: float) -> None:
        """Warn if the times are too coarse to show a move within this latency."""
        if (step_ms := np.gcd.reduce(np.diff(self.time_ns)) / 1e6) > latency_ms > 0:
            log.warning(
                "times to %g ms are too coarse for a latency of %g ms.", step_ms, latency_ms
            )


def read_ticks(source: Log | Ticks, options: ReadOptions | None = None) -> Ticks:
    """Read `time, bid, ask` or `time, mid`, with or without a header, and warn of bad ticks."""
    if isinstance(source, Ticks):
        return source
    (path,) = list_files(source)
    forms = [("time", "bid", "ask"), ("time", "mid")]
    columns = read_columns(path, forms, options or ReadOptions(), header_optional=True)
    time, line = columns.arrays["time"], columns.arrays["line"]
    bid, ask = (columns.arrays.get(side, columns.arrays.get("mid")) for side in ("bid", "ask"))
    assert bid is not None
    assert ask is not None
    zero = ~((bid > 0) & (ask > 0))
    crossed = ~zero & (bid > ask)
    locked = ~zero & (bid == ask) & (bid is not ask)
    counts = report_oddities(path, line, crossed=crossed, locked=locked, zero=zero)
    if np.count_nonzero(ask > 1.1 * bid) > len(ask) / 2:
        raise LogError(f"{path}: most asks are far above their bids. Check which column is which.")
    usable = ~(zero | crossed)
    mid = (bid + ask)[usable] / 2
    sound = sound_mids(path, mid, line[usable])
    return Ticks(time[usable][sound], mid[sound], *counts, columns.instrument)


def report_oddities(
    path: Path,
    line: NDArray[np.uint32],
    *,
    crossed: NDArray[np.bool_],
    locked: NDArray[np.bool_],
    zero: NDArray[np.bool_],
) -> tuple[int, int, int]:
    """Count and report crossed, locked and zero rows, and refuse a file of little else."""
    if np.count_nonzero(crossed) > len(line) / 2:
        raise LogError(f"{path}: most bids are above their asks. Check which column is which.")
    if (zero | crossed).all():
        raise LogError(f"{path}: every row is crossed or has a zero or empty price.")
    kinds = {"crossed (left out)": crossed, "locked (kept)": locked, "zero (left out)": zero}
    found = [
        f"{np.count_nonzero(rows):,} {kind} from line {line[rows].min()}"
        for kind, rows in kinds.items()
        if rows.any()
    ]
    if found:
        log.warning("%s: of %s rows, %s.", path, f"{len(line):,}", "; ".join(found))
    return int(crossed.sum()), int(locked.sum()), int(zero.sum())


def sound_mids(path: Path, mid: NDArray[np.float64], line: NDArray[np.uint32]) -> NDArray[np.bool_]:
    """Which mids are not isolated bad prints. Refuses what is not one instrument's price."""
    sound = np.ones(len(mid), dtype=bool)
    jumps = _jumps(mid, SPIKE)
    if not len(jumps):
        return sound
    if len(jumps) > 10 + len(mid) / 100:
        raise RowError(
            path,
            line[jumps[0]],
            f"the mid jumps by over {SPIKE:.0%} here and {len(jumps) - 1:,} more times, as if the "
            "file held several instruments. Keep one, or add a `symbol` column and --instrument.",
        )
    # A ladder repeats one bad print for each size, so a spike is a run of equal mids.
    for start, end in pairwise(jumps):
        returns = abs(mid[end] / mid[start - 1] - 1) < SPIKE
        if returns and sound[start - 1] and (mid[start:end] == mid[start]).all():
            sound[start:end] = False
    if len(leaps := _jumps(mid[sound], MAX_JUMP)):
        before, after = mid[sound][leaps[0] - 1 : leaps[0] + 1]
        problem = f"the mid jumps from {before:g} to {after:g}. Correct or remove the wrong rows."
        raise RowError(path, line[sound][leaps[0]], problem)
    if spikes := np.count_nonzero(~sound):
        log.warning(
            "%s: left out %d rows whose mid jumps by over 1%% and straight back, from line %d.",
            *(path, spikes, line[~sound].min()),
        )
    return sound


def _jumps(mid: NDArray[np.float64], size: float) -> NDArray[np.intp]:
    ratio = mid[1:] / mid[:-1]
    return np.flatnonzero((ratio > 1 + size) | (ratio < 1 / (1 + size))) + 1
