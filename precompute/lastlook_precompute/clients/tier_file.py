"""The clients file, which says what tier each client is in."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import polars as pl

from lastlook.config.tiers import MAX_NAME_BYTES, MAX_TIERS
from lastlook.errors import LogError
from lastlook.names import EVERYONE_ELSE
from lastlook.text.tabular import as_text
from lastlook_precompute.logs import as_name, name_of, read_cells, some_of

NO_NAME = "(no name)"  # the client of a request whose cell is empty
_COLUMNS = ("client", "tier")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,3})?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_RETYPED = re.compile(rf"(?i)(?=.*\d)([-\d.,:/%$ ()e]|{_MONTH})+|# .*")


@dataclass(frozen=True)
class ClientTiers:
    source: str  # the file's name, for messages
    tiers: dict[str, str]  # by client, in the file's order

    @property
    def names(self) -> list[str]:
        """The tiers, in the order in which the file first names them."""
        return list(dict.fromkeys(self.tiers.values()))

    def _match(self, clients: Sequence[str]) -> dict[str, str]:
        """The file's name for each of a log's clients that has a row."""
        rows = {client: client for client in clients if client in self.tiers}
        for spelling in (_as_typed, _as_a_spreadsheet_saves):
            missing, used = [client for client in clients if client not in rows], {*rows.values()}
            rows |= _unique_matches(
                missing, [name for name in self.tiers if name not in used], spelling
            )
        return rows

    def absent(self, clients: Sequence[str]) -> list[str]:
        """The file's clients who are not among a log's."""
        present = {*self._match(clients).values(), EVERYONE_ELSE}
        return [name for name in self.tiers if name not in present]

    def placed(self, clients: Sequence[str]) -> list[str | None]:
        """The tier of each of a log's clients, if the file gives it one."""
        rows = self._match(clients)
        return [self.tiers.get(rows.get(client, EVERYONE_ELSE)) for client in clients]

    def tiers_of(self, clients: Sequence[str]) -> list[str | None]:
        """The same, for clients who must all be placed."""
        tiers = self.placed(clients := [client or NO_NAME for client in clients])
        if missing := [client for client, tier in zip(clients, tiers, strict=True) if not tier]:
            raise LogError(
                f"{self.source}: has no row for {len(missing):,} of the requests' clients: "
                f"{some_of(missing)}. Add a row with each one's tier, or one row for the client "
                f"{EVERYONE_ELSE} to place all the others, or run `lastlook clients` on these logs."
            )
        return tiers


def as_csv(clients: pl.DataFrame, newcomers: str | None = None) -> bytes:
    if newcomers and EVERYONE_ELSE not in clients["client"]:
        last = pl.DataFrame({"client": EVERYONE_ELSE, "tier": newcomers})
        clients = pl.concat([clients, last], how="diagonal")
    names = pl.Series("client", [_kept_as_text(name) for name in clients["client"]])
    # With a point in every figure, no reader takes a column that starts with 1s for whole numbers.
    text = clients.with_columns(names).rename(as_text).write_csv(float_precision=9)
    # Excel reads a file as UTF-8 only if it starts with a byte order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _kept_as_text(name: str) -> str:
    """With an apostrophe, if a spreadsheet would run the name or retype it as a number or date."""
    is_retyped = _RETYPED.fullmatch(name) and not re.fullmatch(r"0|[1-9]\d{0,10}", name)
    return f"'{name}" if is_retyped and as_text(name) == name else as_text(name)


def _unguarded(cell: str) -> str:
    """The inverse of `_kept_as_text`."""
    return cell[1:] if cell[:1] == "'" and _RETYPED.fullmatch(cell[1:]) else as_name(cell)


def read_tiers(source: Any, encoding: str | None = None) -> ClientTiers:
    """From a file or a frame, a mapping of client to tier, or what `lastlook.clients` returned."""
    if hasattr(source, "newcomers"):
        source = source.tier_of | {EVERYONE_ELSE: source.newcomers}
    if isinstance(source, Mapping):
        name, pairs = "clients", enumerate(source.items(), 1)
        rows = [(f"entry {n}", str(client), str(tier or "")) for n, (client, tier) in pairs]
    elif isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        name, rows = name_of(source, "clients"), list(_read_rows(source, encoding))
    else:
        raise LogError(f"clients is {source!r:.60}. Give a file, a frame or a dict of tiers.")
    tiers: dict[str, str] = {}
    first_seen: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for where, client, tier in rows:
        known = spellings.setdefault(tier.casefold(), tier)  # `Benign` and `benign` are one tier
        if not client or not tier:
            problem = f"has no {'tier' if client else 'client'}. Fill it in, or delete the row."
        elif client in tiers:
            problem = f"names {client!r} again, after {first_seen[client]}. Keep one of the two."
        elif not tier.isprintable() or len(tier.encode()) > MAX_NAME_BYTES:
            problem = f"the tier {tier!r:.80} must be up to {MAX_NAME_BYTES} bytes of plain text."
        elif len(spellings) > MAX_TIERS:
            problem = f"{tier!r} is tier number {len(spellings)}. Use at most {MAX_TIERS} tiers."
        else:
            tiers[client], first_seen[client] = known, where
            continue
        raise LogError(f"{name}, {where}: {problem}")
    if not tiers:
        raise LogError(f"{name}: lists no client. Write one with `lastlook clients --out`.")
    return ClientTiers(name, tiers)


def _read_rows(source: Any, encoding: str | None) -> Iterator[tuple[str, str, str]]:
    """Each row's place in the file, its client and its tier."""
    for place, client, tier in read_cells(source, "clients", _COLUMNS, encoding):
        yield place, _unguarded(client), as_name(tier)


def _unique_matches(
    clients: list[str], names: list[str], spelling: Callable[[str], str]
) -> Iterator[tuple[str, str]]:
    """Pairs of a log's client and a file's name that are spelt alike, and like no other."""
    in_log, in_file = Counter(map(spelling, clients)), Counter(map(spelling, names))
    by_spelling = {spelling(name): name for name in names}
    for client in clients:
        if in_log[spelling(client)] == in_file[spelling(client)] == 1:
            yield client, by_spelling[spelling(client)]


def _as_typed(name: str) -> str:
    """Without the apostrophe that keeps a cell as text in a spreadsheet."""
    return unicodedata.normalize("NFKC", name).removeprefix("'").strip()


def _as_a_spreadsheet_saves(name: str) -> str:
    """What survives when 007 becomes 7, true becomes TRUE, or accents go to an old code page."""
    name = _as_typed(name).lower()
    if _NUMBER.fullmatch(name):
        return str(Decimal(name.replace(",", ".")).normalize())
    return re.sub(r"[^ -~]+", "?", name)
