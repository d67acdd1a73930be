"""The models being served, kept in step with their folder."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from lastlook.config.model import model_key
from lastlook.errors import LastlookError, TableError
from lastlook.policy import Policy
from lastlook.portfolio import Portfolio
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.folder import LoadedTable, TableFile, scan
from lastlook_service.tables.variants import mismatch, within_limits

POLL_S = 0.1

log = logging.getLogger(__name__)


class Registry:
    """Tables are read in a thread but swapped in on the event loop, so never within a handler."""

    def __init__(self, folder: Path) -> None:
        self.errors: dict[str, str] = {}  # by file name
        self.on_change: list[Callable[[], None]] = []  # called when the models may have changed
        self.portfolios: dict[str, Portfolio] = {}  # by the model key of its name
        self.variants: dict[str, dict[str, Policy]] = {}  # by model key, and then by name
        self._folder = folder
        self._files: dict[str, TableFile] = {}
        self._tables: dict[str, LoadedTable] = {}  # by model key, or KEY/VARIANT
        self._policies: dict[str, Policy] = {}  # by model key, and by exact name
        try:
            self._publish(scan(folder, {}))
        except OSError as error:
            raise LastlookError(
                f"{folder}: {error.strerror}. Name the folder that `lastlook solve --out` wrote to."
            ) from None

    @property
    def models(self) -> list[LoadedTable]:
        return [table for table in self.tables if not table.variant]

    @property
    def tables(self) -> list[LoadedTable]:
        """The models and their variants."""
        return [table for _, table in sorted(self._tables.items())]

    def get(self, name: str) -> Policy | None:
        """The model's policy now, if it has one."""
        return self._policies.get(name) or self._policies.get(model_key(name))

    def find(self, name: str) -> Policy:
        """The model's policy now. Raises a 404 that lists the models."""
        policy = self._policies.get(name) or self.get(name)
        if policy is None:
            raise self.unknown(name)
        return policy

    def unknown(self, name: str) -> ProblemError:
        names = [table.policy.name for table in self.models]
        detail = f"{name[:100]!r} is not served here. The models are: {', '.join(names)}"
        return ProblemError(404, detail, field="model", models=names)

    def why_unserved(self, variant: str) -> str:
        """What is wrong with any file of a variant of this name, as further sentences."""
        names = (name for name in self.errors if name.endswith(f".{variant}.npz"))
        return "".join(f". {name} {self.errors[name].rstrip('.')}" for name in names)

    def require_sound(self) -> None:
        """At start, a bad file stops the server: there is no older table to serve in its place.

        A variant that does not suit its model is only refused, since the main table can serve.
        """
        variants = {
            table.file for file in self._files.values() for table in file.tables if table.variant
        }
        errors = {f: e for f, e in self.errors.items() if not (self._tables and f in variants)}
        if errors:
            raise TableError("\n".join(f"{self._folder / f}: {e}" for f, e in errors.items()))
        if not self._tables:
            raise LastlookError(
                f"{self._folder} holds no tables (*.npz). "
                f"Write some with `lastlook solve CONFIG --out {self._folder}`."
            )

    async def watch(self) -> None:
        """Follow the folder until cancelled."""
        self._log_changes({}, {})
        while True:
            await asyncio.sleep(POLL_S)
            tables, errors = self._tables, self.errors
            try:
                self._publish(await asyncio.to_thread(scan, self._folder, self._files))
            except Exception as error:  # whatever it is, keep serving and keep watching
                cause = getattr(error, "strerror", None) or type(error).__name__
                self.errors = {**errors, ".": f"the folder cannot be read: {cause}."}
            self._log_changes(tables, errors)

    def _publish(self, files: dict[str, TableFile]) -> None:
        if files == self._files and "." not in self.errors:
            return
        errors = {name: file.error for name, file in files.items() if file.error}
        served: dict[str, tuple[LoadedTable, ...]] = {}
        for table in self._tables.values():
            served[table.file] = (*served.get(table.file, ()), table)

        def priority(name: str) -> tuple[bool, bool, bool, str]:
            """Of two files with one model, the one already serving it wins, unless it is gone."""
            is_variant = all(each.variant for each in (*files[name].tables, *served.get(name, ())))
            is_new = not _by_key(files[name].tables).keys() <= _by_key(served.get(name, ())).keys()
            return is_variant, files[name].missing_since is not None, is_new, name

        tables: dict[str, LoadedTable] = {}
        for name in sorted(files, key=priority):
            if not (clash := _clash(files[name].tables, tables)):
                tables |= _by_key(files[name].tables)
            elif files[name].missing_since is None:
                errors[name] = clash
                if not _clash(served.get(name, ()), tables):
                    tables |= _by_key(served.get(name, ()))
        self._files, self._tables, self.errors = files, tables, dict(sorted(errors.items()))
        models = {key: table for key, table in tables.items() if not table.variant}
        portfolios = (table.portfolio for table in models.values() if table.portfolio)
        self.portfolios = {model_key(portfolio.name): portfolio for portfolio in portfolios}
        self._policies = {
            name: table.policy for key, table in models.items() for name in (key, table.policy.name)
        }
        self.variants.clear()  # the books hold this very dict
        for table in tables.values():
            if table.variant:
                main = models[key := model_key(table.policy.name)]
                self.variants.setdefault(key, {})[table.variant] = within_limits(table, main)
        for listener in self.on_change:
            listener()

    def _log_changes(self, tables: dict[str, LoadedTable], errors: dict[str, str]) -> None:
        for key, table in self._tables.items():
            if key not in tables or tables[key].policy is not table.policy:
                log.info("table loaded", extra=_facts(table))
        for key in tables.keys() - self._tables.keys():
            log.info("table removed", extra=_facts(tables[key]))
        for file, error in self.errors.items() - errors.items():
            log.error("table refused", extra={"file": file, "error": error})


def _by_key(tables: tuple[LoadedTable, ...]) -> dict[str, LoadedTable]:
    return {
        model_key(table.policy.name) + (f"/{table.variant}" if table.variant else ""): table
        for table in tables
    }


def _clash(new: tuple[LoadedTable, ...], tables: dict[str, LoadedTable]) -> str | None:
    """Why a file's models cannot be served beside `tables`, if they cannot."""
    for key, table in _by_key(new).items():
        if table.variant and (problem := mismatch(table, tables.get(model_key(table.policy.name)))):
            return f"holds the variant {table.variant!r} of {table.policy.name}, {problem}."
        if rival := tables.get(key):
            if table.variant:
                return f"holds the variant {table.variant!r}, as {rival.file} does. Remove one."
            is_shared = table.portfolio or rival.portfolio
            fix = "take the pair out of the portfolio" if is_shared else "rename one model"
            return (
                f"holds the model {_described(table)}, and {rival.file} already holds "
                f"{_described(rival)}. Remove one file, or {fix}."
            )
    if new and (portfolio := new[0].portfolio) and not new[0].variant:
        for rival in tables.values():
            if rival.portfolio and model_key(rival.portfolio.name) == model_key(portfolio.name):
                return f"holds a portfolio {portfolio.name}, as {rival.file} does. Rename one."
    return None


def _described(table: LoadedTable) -> str:
    where = f" in the portfolio {table.portfolio.name}" if table.portfolio else ""
    return table.policy.name + where


def _facts(table: LoadedTable) -> dict[str, str]:
    facts = {"model": table.policy.name, "version": table.policy.version, "file": table.file}
    return facts | ({"variant": table.variant} if table.variant else {})
