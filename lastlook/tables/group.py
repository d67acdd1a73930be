"""A solved portfolio, whose pairs share one file so that they reload together."""

from dataclasses import dataclass, replace

import msgspec
import numpy as np

from lastlook.config.model import model_key
from lastlook.config.portfolio import PortfolioConfig
from lastlook.errors import TableError
from lastlook.tables import archive
from lastlook.tables.summary import PortfolioSummary
from lastlook.tables.table import Table
from lastlook.text.files import StrPath


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioTable(archive.PairGroup):
    """What `lastlook.solve` returns for a portfolio. Each pair's table has its own version."""

    config: PortfolioConfig
    tables: tuple[Table, ...]  # in the order of the config's pairs
    summary: PortfolioSummary

    def __post_init__(self) -> None:
        vars(self)["variant"] = self.tables[0].variant if self.tables else None
        names = [model_key(table.config.name) for table in self.tables if table.shared_risk]
        if names != [model_key(pair.name) for pair in self.config.pairs]:
            raise TableError(f"the tables of {self.config.name} do not fit its pairs")

    def _make_arrays(self) -> archive.Arrays:
        config, summary = archive.as_json(self.config.as_keys()), archive.as_json(self.summary)
        return {"config": config, "summaries": summary}

    def _contents(self) -> archive.Arrays:
        """The pairs' files are made afresh each time, so as not to hold every table twice."""
        pairs = (np.frombuffer(table.to_bytes(), np.uint8) for table in self.tables)
        contents = self._arrays | {f"pair_{number}": pair for number, pair in enumerate(pairs, 1)}
        if sum(array.nbytes for array in contents.values()) > archive.MAX_TABLE_BYTES:
            raise TableError(
                f"the tables of {self.config.name} are over the limit of 1 GB. "
                "Give its pairs fewer tiers or narrower volatility ranges."
            )
        return contents


AnyTable = Table | PortfolioTable


def as_variant(table: AnyTable, name: str) -> AnyTable:
    if isinstance(table, Table):
        return replace(table, variant=name)
    return replace(table, tables=tuple(replace(pair, variant=name) for pair in table.tables))


def load_any_table(source: StrPath | AnyTable) -> AnyTable:
    """Whichever of the two a file that `lastlook solve` wrote holds."""
    if isinstance(source, AnyTable):
        return source
    with archive.reading(source) as (arrays, checksum):
        if not archive.is_portfolio(arrays):
            return Table.from_arrays(arrays, checksum)
        config = PortfolioConfig.model_validate_json(str(arrays["config"]))
        tables = tuple(
            Table.from_bytes(arrays.pop(f"pair_{number}").tobytes(), pair.name)
            for number, pair in enumerate(config.pairs, 1)
        )
        summary = msgspec.json.decode(str(arrays["summaries"]), type=PortfolioSummary)
        return PortfolioTable(config, tables, summary).as_loaded(arrays, checksum)
