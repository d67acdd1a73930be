"""Times that are numbers: epochs, counts from midnight, and clocks such as 090002."""

import re

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.cells import null_outside
from lastlook_precompute.logs.columns.names import NS_PER_UNIT
from lastlook_precompute.logs.columns.spellings import EPOCH_SECONDS
from lastlook_precompute.logs.timing import SECOND_NS

SPREADSHEET_DAY_OF_1970 = 25_569
_DOTNET_TICK_OF_1970 = 621_355_968 * 10**9  # in steps of 100 ns from the year 1


class CountParser:
    """Converts numbers to nanoseconds. Their unit is decided on the first block."""

    def __init__(self, name: str, unit: str | None, is_epoch: bool) -> None:
        self._name = name
        self._unit = unit
        self._is_epoch = is_epoch
        self.how = ""  # the unit in words, once it is decided

    @property
    def is_wall_clock(self) -> bool:
        """Whether the numbers are dates and times in some zone, and not a count from 1970 UTC."""
        return self._unit in ("days", ".NET ticks")

    def __call__(self, cells: pl.Series) -> pl.Series:
        is_float = cells.dtype.is_float()
        whole = None if is_float else cells.cast(pl.Int64, strict=False)
        if whole is None or whole.null_count() > cells.null_count():
            cells, whole = cells.cast(pl.String).str.replace(",", ".", literal=True), None
        numbers = (cells if whole is None else whole).cast(pl.Float64, strict=False)
        if not self.how:
            self._choose_unit(cells.drop_nulls(), numbers.drop_nulls())
        if self._unit == "days":
            times = ((numbers - SPREADSHEET_DAY_OF_1970) * 86_400_000).round()
            return null_outside(times, times / 1e3, *EPOCH_SECONDS).cast(pl.Int64) * 10**6
        scale = NS_PER_UNIT.get(self._unit or "", 1)
        times = _exactly(cells, numbers, scale) if whole is None else whole * scale
        if self._unit == ".NET ticks":
            times -= _DOTNET_TICK_OF_1970
            return null_outside(times, times / 1e7, *EPOCH_SECONDS) * 100
        if is_float:  # a float holds an epoch only to a quarter of a microsecond
            times = (times + 500) // 1000 * 1000
        if self.how == "as HHMMSS":
            clock = times // SECOND_NS
            times = null_outside(times, _is_hhmmss(clock).cast(pl.Int8), 1, 1)
            times -= (clock // 10_000 * 2400 + clock // 100 * 40) * SECOND_NS
        first, last = EPOCH_SECONDS
        return null_outside(times, numbers * (scale / 1e9), first * self._is_epoch, last)

    def _choose_unit(self, cells: pl.Series, numbers: pl.Series) -> None:
        given, first, example = self._unit, numbers.head(1), cells[0]
        if not given and cells.head(1000).cast(pl.String).str.contains(r"^\d\.?\d{0,5}[eE]").all():
            raise LogError(
                f"{self._name}: its times are rounded to six digits, such as {example}. "
                "Export it again without opening it in a spreadsheet."
            )
        # Such numbers are .NET ticks. As nanoseconds they would mean 1990, which is implausible.
        if given == "days" or (not given and first.is_between(6.3e17, 6.5e17).any()):
            self._unit = given or ".NET ticks"
            self.how = f"in {self._unit}"
            return
        for unit in [given] if given else NS_PER_UNIT:
            seconds = numbers * (NS_PER_UNIT[unit] / 1e9)
            if given and (seconds.head(1) > EPOCH_SECONDS[1]).any():
                raise LogError(
                    f"{self._name}: with --time-unit {unit}, time {example} is after the year "
                    "2099. Give a smaller unit, or leave the flag out."
                )
            is_clock = not self._is_epoch and _shows_hhmmss(seconds, str(example), unit)
            if given or is_clock or seconds.is_between(*EPOCH_SECONDS).sum() > len(seconds) / 2:
                self._unit, self.how = unit, "as HHMMSS" if is_clock else f"in {unit}"
                return
        raise LogError(
            f"{self._name}: its times are numbers whose size does not show their unit, such as "
            f"{example}. Give --time-unit s, ms, us or ns, or days for a spreadsheet's day numbers."
        )


def _exactly(cells: pl.Series, numbers: pl.Series, scale: int) -> pl.Series:
    """A float holds only 16 digits, so the whole part and the fraction are read apart."""
    whole, fraction = cells.str.extract_groups(r"^(\d+)(\.\d+)?$").struct.unnest()
    times = whole.cast(pl.Int64, strict=False) * scale
    times += (fraction.cast(pl.Float64).fill_null(0) * scale).round().cast(pl.Int64)
    rounded = (numbers * scale).round().cast(pl.Int64, strict=False)  # for exponents
    return times.zip_with(times.is_not_null(), rounded)


def _is_hhmmss(clock: pl.Series) -> pl.Series:
    return (clock % 100 < 60) & (clock % 10_000 < 6000) & (clock < 240_000)


def _shows_hhmmss(seconds: pl.Series, example: str, unit: str) -> bool:
    """Whether the numbers are HHMMSS. Unlike a count of seconds, those never end in 60 to 99."""
    clock = seconds.cast(pl.Int64, strict=False).drop_nulls().unique()
    if clock.is_empty() or _is_hhmmss(clock).sum() < 0.99 * len(clock):
        return False
    digits = 5 + len(str(SECOND_NS // NS_PER_UNIT[unit]))
    padded = re.fullmatch(rf"0\d{{{digits - 1}}}(\.\d+)?", example)
    minutes, seconds_seen = (clock // 100).n_unique(), (clock % 100).n_unique()
    return (minutes >= 4 and seconds_seen >= 20) or bool(padded and minutes >= 2 <= seconds_seen)
