"""Choosing a sheet's columns: by `--columns`, then by their names, then by what they hold."""

import re
from collections.abc import Sequence

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.columns.choose_extras import choose_extras
from lastlook_precompute.logs.columns.choose_prices import TICK_PRICES, choose_prices, price_columns
from lastlook_precompute.logs.columns.choose_times import choose_times
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.pairs import pair_of
from lastlook_precompute.logs.sheets.sheet import Sheet

FORMS: dict[str, list[tuple[str, ...]]] = {
    "quotes": [("time", "mid", "size", "bid", "ask"), ("time", "mid", "size", "side", "price")],
    "requests": [("time", "quote_time", "side", "size", "price", "accepted")],
    "ticks": [("time", "bid", "ask"), ("time", "mid"), ("time", "side", "price")],
}


def count_names(flags: Flags, line: Sequence[str]) -> int:
    """How many of the wanted columns this line would name if it were the header."""
    wanted = {name for form in FORMS[flags.kind] for name in form}
    given = {text.lower() for text in flags.options.named_columns().values() if text[:1].isalpha()}
    if not all(label.isdigit() for label in line):  # a number is a FIX tag only if all cells are
        line = [label for label in line if not label[:1].isdigit()]
    known = {place for name in wanted for place in names.find(name, line)[:1]} if line else set()
    return len(known | {place for place, label in enumerate(line) if label.lower() in given})


def choose_columns(sheet: Sheet, flags: Flags) -> Choice:
    """Raises LogError if a column is missing."""
    choice = Choice(sheet, flags)
    places, forms = choice.places, _forms(choice)
    for name in ("zone", "instrument"):
        choice.take_named(name)
    if flags.kind != "ticks":
        choice.take_named("tier")
        whole = (form for form in forms if all(n in places or choice.named(n) for n in form[1:]))
        for name in next(whole, forms[0])[1:]:
            choice.take_named(name)
    choose_extras(choice)
    choice.take("instrument", [p for p in choice.free() if _holds_pairs(sheet.sample[p])])
    choose_times(choice)
    if flags.kind == "ticks":
        choose_prices(choice)
    form = next((form for form in forms if places.keys() >= set(form)), ())
    if not form:
        raise LogError(f"{sheet.name}: {_explain_missing(choice)}")
    if spare := (places.keys() - set(form)) & set(TICK_PRICES):
        raise LogError(f"--columns names {min(spare)}, which `{', '.join(form)}` does not have.")
    choice.places = {name: places[name] for name in (*form, *places)}
    return choice


def _forms(choice: Choice) -> list[tuple[str, ...]]:
    """The sets of columns that this sheet may have, the fullest first."""
    forms = FORMS[choice.flags.kind]
    if choice.flags.kind != "requests":
        return forms
    sizes = [choice.places["size"]] if "size" in choice.places else choice.named("size")[:1]
    is_signed = any(choice.sheet.sample[place].str.starts_with("-").any() for place in sizes)
    for name in ["quote_time"] * (not choice.flags.needs_quote_time) + ["side"] * is_signed:
        forms = forms + [tuple(other for other in form if other != name) for form in forms]
    return forms


def _holds_pairs(sample: pl.Series) -> bool:
    symbols = [text for text in sample.drop_nulls().unique() if not re.search(r"\d{3}", text)]
    return sum(pair_of(text) is not None for text in symbols) > sample.n_unique() / 3


def _explain_missing(choice: Choice) -> str:
    flags, forms = choice.flags, FORMS[choice.flags.kind]
    if flags.kind == "ticks" and len(price_columns(choice)) >= 4:
        return (
            f"has four or more prices in a row, as bars or order books do: {choice.describe()}. "
            f"Name the best prices with {flags.columns('bid=…,ask=…')}, or a bar's close with "
            f"{flags.columns('mid=…')}."
        )
    absent = ([x for x in form if x not in choice.places and not choice.named(x)] for form in forms)
    missing = next(absent) or ["time"]
    if "time" not in choice.places and ["time"] in absent:
        missing = ["time"]
    wanted = " or ".join(f"`{', '.join(form)}`" for form in forms[:2])
    return (
        f"has no column {', '.join(missing)}: {choice.describe()}. It needs {wanted}. Give "
        f"{flags.columns(','.join(f'{x}=…' for x in missing))}, by header or by place from 1."
    )
