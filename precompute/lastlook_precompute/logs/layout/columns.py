"""Which column is which: by `--columns`, by a vendor's layout, or by the declared rules."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook_precompute.logs.layout.cells import as_word, translate
from lastlook_precompute.logs.layout.declared import (
    COLUMNS,
    LOGS,
    VENDORS,
    FindRule,
    any_header,
    means,
    mentions,
    pattern,
)
from lastlook_precompute.logs.layout.pairs import pair_of
from lastlook_precompute.logs.layout.sample import ColumnSample, fit
from lastlook_precompute.logs.layout.zones import find_zone
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS, ZONE_STEP_NS

_TICK_PRICES = {"bid", "ask", "mid", "side", "price"}


class Columns(dict[str, ColumnSample]):
    """A sheet's columns by their meaning. Those of `--columns` cannot be overruled."""

    def __init__(self, sheet_name: str, samples: list[ColumnSample], flags: Flags) -> None:
        self.sheet_name, self.samples, self.flags = sheet_name, samples, flags
        self.header = tuple(sample.label for sample in samples if sample.label)
        self.given: set[str] = set()  # the names in --columns, even those set to no column
        self.form: list[str] = []  # the names that the sheet must have

    def find(self, text: str) -> ColumnSample | None:
        """A column by its header, or by its place from 1."""
        if text.isdecimal() and 1 <= int(text) <= len(self.samples):
            return self.samples[int(text) - 1]
        named = [each for each in self.samples if each.label.strip().lower() == text.lower()]
        return named[0] if len(named) == 1 else None

    def free(self) -> list[ColumnSample]:
        return [sample for sample in self.samples if sample not in self.values()]

    def candidates(self, name: str) -> list[ColumnSample]:
        """The free columns that fit one of the name's rules, the best first."""
        ranks = {sample: rank for sample in self.free() if (rank := self._rank(name, sample))}
        return sorted(ranks, key=ranks.__getitem__)

    def has(self, name: str) -> bool:
        return name in self or (name not in self.given and bool(self.candidates(name)))

    def take(self, name: str, samples: Sequence[ColumnSample] | None = None) -> None:
        """Give `name` the first of `samples`, by default its candidates, unless it is settled."""
        if name in self or name in self.given:
            return
        samples = self.candidates(name) if samples is None else samples
        if samples[1:] and (name in self.form or COLUMNS[name].refuses_ties):
            first, second, rank = samples[0].label, samples[1].label, self._rank(name, samples[0])
            # `time` beside `time_ms` is no tie, since the finer one will be used.
            is_tie = first.lower() == second.lower() or "time" not in name
            if is_tie and rank and rank[2] and rank == self._rank(name, samples[1]):
                raise self.error(
                    f"has two columns for {name}, {first!r} and {second!r}. Choose one by its "
                    f"place, as in {self.flags.columns(f'{name}={samples[0].place + 1}')}."
                )
        if samples:
            self[name] = samples[0]

    def error(self, problem: str) -> LogError:
        return LogError(f"{self.sheet_name}: {problem}")

    def describe(self) -> str:
        if self.header:
            return f"its header is {', '.join(self.header)[:200]!r}"
        first = ", ".join(each.cells[0] or "" for each in self.samples if len(each.cells))
        return f"it has no header, and starts {first[:200]!r}"

    def _rank(self, name: str, sample: ColumnSample) -> tuple[bool, int, int] | None:
        """Lower is better. The last part is 0 for a rule that asks nothing of the header."""
        for number, rule in enumerate(COLUMNS[name].rules(self.flags.kind)):
            if self._passes(rule, sample):
                is_preferred = _has_distinct(sample, COLUMNS[name].prefers_distinct)
                return not is_preferred, number, -sample.fit(rule.header) if rule.header else 0
        return None

    def _passes(self, rule: FindRule, sample: ColumnSample) -> bool:
        return (
            (not rule.header or sample.fit(rule.header) > 0)
            and not (rule.unless and pattern(rule.unless).search(sample.label.lower()))
            and (not rule.all or all(map(pattern(rule.all).fullmatch, sample.words)))
            and (not rule.any or any(map(pattern(rule.any).fullmatch, sample.words)))
            and _has_distinct(sample, rule.distinct)
            and (not rule.holds or HOLDS[rule.holds](sample, self))
        )


def count_names(flags: Flags, line: Sequence[str]) -> int:
    """How many wanted columns this line would name if it were the header."""
    if not all(label.isdigit() for label in line):  # a number is a FIX tag only if all cells are
        line = [label for label in line if not label[:1].isdigit()]
    given = {text.lower() for text in flags.options.named_columns.values() if text[:1].isalpha()}
    return sum(x.lower() in given or fit(any_header(flags.kind), x) > 0 for x in set(line))


def find_columns(found: Columns) -> None:
    """Fill in `found`. Refuses a sheet that lacks a column, or leaves one in doubt."""
    flags, log = found.flags, LOGS[found.flags.kind]
    _take_given(found)
    if flags.kind == "ticks" and not found.given:
        _take_vendors(found)
    _take_form(found)
    for name in log.optional.split():
        found.take(name)
    _take_time(found)
    if flags.kind == "ticks" and not found.keys() & {"bid", "ask", "mid"}:
        _take_unnamed_prices(found)
    if missing := [name for name in found.form if name not in found]:
        missing = [name for name in missing if not found.has(name)] or missing
        forms = " or ".join(f"`{form.replace(' ', ', ')}`" for form in log.forms[:2])
        raise found.error(
            f"has no column {', '.join(missing)}: {found.describe()}. It needs {forms}. Give "
            f"{flags.columns(','.join(f'{x}=…' for x in missing))}, by header or by place from 1."
        )
    if spare := (found.keys() - {*found.form, *log.optional.split()}) & _TICK_PRICES:
        raise LogError(f"--columns names {min(spare)}, which `{', '.join(found.form)}` lacks.")
    if flags.kind == "quotes" and "bid" in found.keys() - found.given:
        _refuse_second_prices(found)


def _take_given(found: Columns) -> None:
    flags, log, named = found.flags, LOGS[found.flags.kind], found.flags.options.named_columns
    for name in log.columns:
        key = f"{flags.kind}.{name}" if f"{flags.kind}.{name}" in named else name
        may_be_for_another_log = flags.shared and key == name
        if key not in named or (may_be_for_another_log and name in log.needs_prefix.split()):
            continue
        if (text := named[key]) and (sample := found.find(text)):
            found[name] = sample
        elif text and may_be_for_another_log and text.lower() not in map(str.lower, found.header):
            continue
        elif text:
            raise found.error(
                f"--columns {key}={text} is not one of its columns: {found.describe()}. Give a "
                "header, or a place from 1."
            )
        found.given.add(name)
        flags.used.add(f"columns {key}")
    if len(set(found.values())) < len(found):
        raise found.error("--columns gives one column two meanings.")


def _take_vendors(found: Columns) -> None:
    cells = (sample.cells.fill_null("") for sample in found.samples if not found.header)
    rows = [",".join(row) for row in zip(*map(list, cells), strict=True)]
    for vendor in VENDORS.values():
        has_rows = rows and all(re.fullmatch(vendor.rows, row) for row in rows)
        if has_rows or (vendor.header and all(map(found.find, vendor.header.split()))):
            found.update((n, x) for n, text in vendor.columns.items() if (x := found.find(text)))
            return


def _take_form(found: Columns) -> None:
    """The first form that the sheet has the columns for, leaving its time aside."""
    kind, spare = found.flags.kind, set(found.flags.spare)
    forms = choices = [form.split() for form in LOGS[kind].forms]
    sizes = [found["size"]] if "size" in found else found.candidates("size")[:1]
    if kind == "requests" and any(size.cells.str.starts_with("-").any() for size in sizes):
        spare.add("side")  # the sign of the size gives it
    if kind == "requests" and (found.has("filled_size") or found.has("last_size")):
        spare.add("accepted")
    if "last_size" in found and not sizes:  # each row's size is then a piece of its order
        found["size"] = found["last_size"]
    if kind == "ticks":
        if found.candidates("accepted") and found.candidates("quote_time"):
            raise found.error("is a log of requests. Give the market's ticks.")
        # Quotes may serve as ticks. Their bid and ask vary with the size, so prefer their mid.
        choices = [["time", "mid"]] * len(sizes) + forms
        choices = [form for form in choices if found.keys() & _TICK_PRICES <= set(form)]
    whole = (x for x in choices if all("?" in n or n in spare or found.has(n) for n in x[1:]))
    form = [name for name in next(whole, forms[0]) if name not in spare or found.has(name)]
    found.form = [name for name in form if "?" not in name]
    if kind != "ticks" or all(map(found.has, found.form[1:])):
        for name in form[1:]:
            found.take(name.removesuffix("?"))


def _take_time(found: Columns) -> None:
    """The finest time of the event, with its date if it has none of its own."""
    named = [sample for sample in found.candidates("time") if sample.kind != "date"]
    if not found.has("date"):
        named.sort(key=lambda sample: sample.is_undated)
    found.take("time", named)
    if "time" not in found:  # if the named cells are not times, parsing will say so
        found.take("time", _unnamed_times(found) or found.candidates("time"))
    if "time" not in found:
        return
    if found["time"].is_undated:
        dates = [sample for sample in found.free() if sample.kind == "date"]
        found.take("date")
        found.take("date", [x for x in dates if not mentions("later_date", x.label)])
    for name in sorted({"quote_time", "time"} & found.keys() - found.given):
        _take_finer(found, name)
    if found["time"].step_ns >= SECOND_NS:
        found.take("fraction", [x for x in found.free() if _is_fraction(found, x)])
    if found.flags.kind in ("quotes", "requests") and "time" not in found.given:
        _take_time_of_event(found)


def _unnamed_times(found: Columns) -> list[ColumnSample]:
    """The columns of the fullest kind of time. Refuses several, unless they are on one clock."""
    for kind in ("moment", "clock", "epoch", *["count"] * (not found.header)):
        times = [sample for sample in found.free() if sample.kind == kind]
        if times := [sample for sample in times if _runs_like_time(sample)] or times:
            break
    starts_ns = [sample.times_ns[0] for sample in times if len(sample.times_ns)]
    # An id can look like an epoch or a count, so several such columns must agree.
    disagree = kind == "epoch" and (len(starts_ns) < len(times) or np.ptp(starts_ns or 0) > DAY_NS)
    if times[1:] and (disagree or (kind == "count" and _runs_like_time(times[0]))):
        *titles, last = (sample.title for sample in times)
        raise found.error(
            f"columns {', '.join(titles)} and {last} could each be the time. Choose one, as in "
            f"{found.flags.columns(f'time={last}')}."
        )
    # Of two unnamed times in a request, either could be its arrival and the other its decision.
    return [] if times[1:] and found.flags.kind == "requests" else times


def _runs_like_time(sample: ColumnSample) -> bool:
    """Whether the numbers keep rising or falling, and not in steps of one as row numbers do."""
    steps = np.diff(sample.numbers[~np.isnan(sample.numbers)])
    is_one_way = abs(np.sign(steps).sum()) > 0.8 * np.count_nonzero(steps) >= 8
    return bool(is_one_way and np.median(np.abs(steps)) != 1)


def _take_finer(found: Columns, name: str) -> None:
    """In place of whole seconds, take a column that has the same times more finely."""
    own = found[name]
    for other in found.free() if own.step_ns >= SECOND_NS else ():
        loses_date = other.is_undated and own.kind == "epoch"
        is_finer = 0 < other.step_ns < own.step_ns and not loses_date
        if is_finer and np.abs(_lead_ns(own, other)).max() < own.step_ns:
            _replace_time(found, name, other)
            return


def _take_time_of_event(found: Columns) -> None:
    """A plain `timestamp` may say when the row was logged, beside the earlier time of the event."""
    own, flags, event = found["time"], found.flags, f"<time_of_{found.flags.kind}>"
    if own.fit(event) or not own.step_ns:
        return
    others = [x for x in found.free() if 0 < x.step_ns <= max(own.step_ns, 10**6)]
    earlier = [x for x in others if np.mean(_lead_ns(own, x) < 0) <= 0.1 and _lead_ms(own, x) > 0]
    if named := [other for other in earlier if other.fit(event)]:
        _replace_time(found, "time", named[0])
    elif "quote_time" in found and found["quote_time"].step_ns:
        latency_ms = _lead_ms(own, found["quote_time"])
        for other in (x for x in earlier if not mentions("before_arrival", x.label)):
            if max(latency_ms / 50, 1) < (ms := _lead_ms(own, other)) < latency_ms:
                choices = [flags.columns(f"time={each.title}") for each in (other, own)]
                raise found.error(
                    f"has a second time, {other.title!r}, about {ms:.0f} ms before {own.title!r}. "
                    f"Say which is the request's arrival, with {choices[0]} or {choices[1]}."
                )


def _replace_time(found: Columns, name: str, other: ColumnSample) -> None:
    own, found[name] = found[name], other
    if name == "time" and other.is_undated and not own.is_undated:
        found.take("date", [own])


def _lead_ns(own: ColumnSample, other: ColumnSample) -> NDArray[np.int64]:
    """By how much another column of times comes before this one, whatever their zones."""
    half = ZONE_STEP_NS // 2
    return np.mod(own.times_ns - other.times_ns + half, ZONE_STEP_NS) - half


def _lead_ms(own: ColumnSample, other: ColumnSample) -> float:
    return float(np.median(_lead_ns(own, other))) / 1e6


def _is_fraction(found: Columns, sample: ColumnSample) -> bool:
    """Whether a column holds fractions of a second.

    If its header does not say so, its values must span the second, and rise within each.
    """
    time, ns = found["time"], sample.numbers * sample.fraction_ns
    if not ((ns >= 0) & (ns < time.step_ns)).all():
        return False
    steps = np.diff(ns)[np.diff(time.times_ns) == 0]
    fills, rises = len(set(ns * 20 // time.step_ns)) >= 19, len(steps) >= 5 and min(steps) > 0
    return sample in found.candidates("fraction") or bool(fills and rises)


def _take_unnamed_prices(found: Columns) -> None:
    """For ticks: a side and a price, a lone price that stands for the mid, or a bid and an ask."""
    if "price" in found:
        if "side" not in found:
            found.form, found["mid"] = ["time", "mid"], found.pop("price")
        return
    prices, flags = _prices(found), found.flags
    if len(prices) >= 4:
        raise found.error(
            f"has four or more prices in a row, as bars or order books do: {found.describe()}. "
            f"Name the best prices with {flags.columns('bid=…,ask=…')}, or a bar's close with "
            f"{flags.columns('mid=…')}."
        )
    if len(prices) > 1 and not found.header and "side" not in found:
        rows = np.array(list(prices.values()))
        rows = rows[:, (rows > 0).all(axis=0)]
        lowest, *_, highest = np.argsort(rows.sum(axis=1), kind="stable")
        is_between = (rows >= rows[lowest]) & (rows <= rows[highest])
        if len(prices) == 2 or is_between.sum() >= 0.95 * rows.size:  # as a last trade or a mid is
            found.update(bid=list(prices)[lowest], ask=list(prices)[highest])
    elif prices and found.has("side"):
        found.take("price", list(prices))
        _take_form(found)
    elif len(prices) == 1:
        (price,), sides = prices, found.candidates("bid") + found.candidates("ask")
        if not found.header or price in sides + found.candidates("price"):
            found.form, found["mid"] = ["time", "mid"], price
        if price in sides:
            flags.warn(
                f"{found.sheet_name}: has one side only, {price.label!r}, taken for the mid."
            )


def _prices(found: Columns) -> dict[ColumnSample, NDArray[np.float64]]:
    """Prices have decimals, move both ways in small steps, and stay together. Volumes do not."""
    symbols = found["instrument"].cells if "instrument" in found else None
    one_pair = slice(None) if symbols is None else symbols.eq_missing(symbols.first()).to_numpy()
    columns = {c: x[x > 0] for c in found.free() if ((x := c.numbers[one_pair]) > 0).any()}
    for is_like_price in (
        lambda x: (x % 1).any(),
        lambda x: np.count_nonzero(np.abs(np.diff(np.log(x))) > 0.01) <= len(x) / 10,
        lambda x: (np.diff(x) <= 0).any() or len(x) < 20,
    ):
        columns = {sample: x for sample, x in columns.items() if is_like_price(x)} or columns
    most_varied = max(columns.values(), key=lambda x: len(set(x)), default=np.ones(1))
    return {
        sample: sample.numbers[one_pair]
        for sample, x in columns.items()
        if abs(np.log(np.median(x) / np.median(most_varied))) < 0.25
        and (len(set(x)) > 1 or len(set(most_varied)) < 5)
    }


def _refuse_second_prices(found: Columns) -> None:
    """Refuse quotes with another bid and ask, unless the headers say which are the desk's."""
    if found["bid"].fit("<ours>.*"):
        return
    mid, sides = found["mid"].numbers, {}  # from -1 for always below the mid, to 1
    for sample in (x for x in found.free() if not mentions("of_the_market", x.label)):
        near = (sample.numbers - mid)[np.abs(sample.numbers - mid) < mid / 50]
        if len(near) > np.count_nonzero(mid > 0) / 4:
            sides[sample.title] = np.sign(near).mean()
    bid, *others = sorted(sides, key=sides.__getitem__) or [""]
    if others and ("bid" in bid.lower() or min(-sides[bid], sides[others[-1]]) > 0.6):
        second = f"bid={bid},ask={others[-1]}"
        first = f"bid={found['bid'].title},ask={found['ask'].title}"
        raise found.error(
            f"has a second pair of prices, {bid!r} and {others[-1]!r}. Name the pair that the desk "
            f"quoted, with {found.flags.columns(second)} or {found.flags.columns(first)}."
        )


def _has_distinct(sample: ColumnSample, bounds: tuple[int, int] | None) -> bool:
    return not bounds or bounds[0] <= len(sample.words) <= bounds[1]


def _holds_pairs(sample: ColumnSample, _: Columns) -> bool:
    cells = set(sample.cells.to_list())
    symbols = [text for text in cells if text and not re.search(r"\d{3}", text)]
    return sum(pair_of(text) is not None for text in symbols) > len(cells) / 3


def _holds_sizes_of_a_book(sample: ColumnSample, found: Columns) -> bool:
    """In a book, a size of 0 is at a price that an earlier row gave a size."""
    if "price" not in found or len(sample.words) <= 2:
        return False
    book = pl.DataFrame({"price": found["price"].numbers, "size": sample.numbers})
    zeros = book.with_columns(before=pl.col("size").shift().over("price")).filter(size=0)
    return (zeros["before"] > 0).sum() > max(0.8 * zeros.height, 20)


def _holds_amounts_filled(sample: ColumnSample, found: Columns) -> bool:
    """Such a column has 0 for each rejection, and for each fill its size or a part of it."""
    if "size" not in found or "accepted" not in found or "last_size" in found:
        return False
    dialect = COLUMNS["accepted"].dialect(found["accepted"].label)
    words = [as_word(translate(cell or "", dialect)) for cell in found["accepted"].cells]
    share = np.nan_to_num(np.abs(sample.numbers) / np.abs(found["size"].numbers).clip(1e-9))
    filled, rejected = (share[[means(x, word) for word in words]] for x in ("filled", "rejected"))
    if rejected.any() or not ((filled > 0) & (filled <= 1)).all():
        return False
    return bool(np.count_nonzero(filled == 1) > max(len(filled) / 4, 5) and share.min() < 1)


HOLDS: dict[str, Callable[[ColumnSample, Columns], bool]] = {
    "pairs": _holds_pairs,
    "sizes of a book": _holds_sizes_of_a_book,
    "the amounts filled": _holds_amounts_filled,
    "the only amounts": lambda _, found: not found.keys() & {"filled_size", "last_size"},
    "zones": lambda sample, _: None not in map(find_zone, sample.cells.drop_nulls()),
    # Pauses in quoting last a while, so a flag that keeps changing means something else.
    "a steady flag": lambda sample, _: len(sample.cells.rle()) <= max(len(sample.cells) / 3, 3),
}
