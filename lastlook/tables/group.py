"""A solved portfolio: each pair's table, in one file so that they all reload together."""

from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np
from pydantic_core import to_json

from lastlook.config.model import model_key
from lastlook.config.portfolio import PortfolioConfig
from lastlook.errors import TableError
from lastlook.tables import archive
from lastlook.tables.table import Table, table_file_name
from lastlook.text.files import StrPath, atomic_write


class PairSummary(msgspec.Struct, frozen=True):
    """A pair's value a day in the home currency, and the two keys that the portfolio set for it."""

    value: float
    value_apart: float
    risk_aversion: float
    inventory_limit: float


class PortfolioSummary(msgspec.Struct, frozen=True):
    """Values are in bp·M of the home currency a day, with the risk shared and with it apart."""

    value: float
    value_apart: float
    pairs: dict[str, PairSummary]
    curvature: tuple[tuple[float, ...], ...]  # A in V ≈ −y′Ay, by currency


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioTable:
    """What `lastlook.solve` returns for a portfolio. `Portfolio` prices from it."""

    config: PortfolioConfig
    tables: tuple[Table, ...]  # in the order of the config's pairs
    summary: PortfolioSummary

    def __post_init__(self) -> None:
        names = [model_key(table.config.name) for table in self.tables if table.shared_risk]
        if names != [model_key(pair.name) for pair in self.config.pairs]:
            raise TableError(f"the tables of {self.config.name} do not fit its pairs")

    def __repr__(self) -> str:
        return f"<PortfolioTable {self.config.name} {self.version}>"

    @cached_property
    def version(self) -> str:
        """A hash of the content. Each pair's table has a version of its own too."""
        return archive.checksum(self._arrays())[:16]

    @property
    def file_name(self) -> str:
        return table_file_name(self.config)

    def save(self, path: StrPath) -> None:
        """Write the portfolio to `path`, whole or not at all."""
        arrays = self._arrays()
        if sum(array.nbytes for array in arrays.values()) > archive.MAX_TABLE_BYTES:
            raise TableError(
                f"the tables of {self.config.name} are over the limit of 1 GB. "
                "Give its pairs fewer tiers or narrower volatility ranges."
            )
        with atomic_write(path) as file:
            archive.write(file, arrays)

    @staticmethod
    def load(path: StrPath) -> "PortfolioTable":
        """Read a portfolio's file and check it in full."""
        if isinstance(loaded := load_any_table(path), PortfolioTable):
            return loaded
        raise TableError(f"{path}: holds the one pair {loaded.config.name}. Use `Policy.load`.")

    def _arrays(self) -> archive.Arrays:
        pairs = (np.frombuffer(table.to_bytes(), np.uint8) for table in self.tables)
        return {
            "format_version": np.array(3),
            "config": np.array(to_json(self.config.as_keys()).decode()),
            "summaries": np.array(msgspec.json.encode(self.summary).decode()),
            **{f"pair_{number}": pair for number, pair in enumerate(pairs, 1)},
        }


def load_any_table(path: StrPath) -> Table | PortfolioTable:
    """Whichever of the two a file that `lastlook solve` wrote holds."""
    with archive.reading(path) as (arrays, checksum):
        if not archive.is_portfolio(arrays):
            return Table.from_arrays(arrays, checksum)
        config = PortfolioConfig.model_validate_json(str(arrays["config"]))
        tables = tuple(
            Table.from_bytes(arrays.pop(f"pair_{number}").tobytes(), pair.name)
            for number, pair in enumerate(config.pairs, 1)
        )
        summary = msgspec.json.decode(str(arrays["summaries"]), type=PortfolioSummary)
        portfolio = PortfolioTable(config, tables, summary)
    vars(portfolio)["version"] = checksum[:16]  # fills the cached property
    return portfolio
