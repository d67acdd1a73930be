"""The models being served, kept in step with their folder."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from lastlook.config import model_key
from lastlook.errors import LastlookError, TableError
from lastlook.policy import Policy
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.folder import LoadedTable, TableFile, scan

POLL_S = 0.1

log = logging.getLogger(__name__)


class Registry:
    """Tables are read in a thread but swapped in on the event loop, so never within a handler."""

    def __init__(self, folder: Path) -> None:
        self.errors: dict[str, str] = {}  # by file name
        self.on_change: list[Callable[[], None]] = []  # called when the models may have changed
        self._folder = folder
        self._files: dict[str, TableFile] = {}
        self._tables: dict[str, LoadedTable] = {}  # by model key
        self._policies: dict[str, Policy] = {}  # by model key, and by exact name
        try:
            self._publish(scan(folder, {}))
        except OSError as error:
            raise LastlookError(
                f"{folder}: {error.strerror}. Name the folder that `lastlook solve --out` wrote to."
            ) from None

    @property
    def models(self) -> list[LoadedTable]:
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

    def require_sound(self) -> None:
        """At start, a bad file stops the server: there is no older table to serve in its place."""
        if self.errors:
            faults = (f"{self._folder / file}: {error}" for file, error in self.errors.items())
            raise TableError("\n".join(faults))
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
        serving = {(table.file, key) for key, table in self._tables.items()}
        claims = [
            (file.missing_since is not None, (name, key) not in serving, name, key, file.table)
            for name, file in files.items()
            if file.table is not None and (key := model_key(file.table.policy.name))
        ]
        # Of two files with one model, the one already serving wins, unless it is gone.
        tables: dict[str, LoadedTable] = {}
        for is_gone, _, name, key, table in sorted(claims):
            if (rival := tables.setdefault(key, table)) is not table and not is_gone:
                errors[name] = (
                    f"holds the model {table.policy.name}, and {rival.file} already holds "
                    f"{rival.policy.name}. Remove one file, or rename one model."
                )
        self._files, self._tables, self.errors = files, tables, dict(sorted(errors.items()))
        self._policies = {
            name: table.policy for key, table in tables.items() for name in (key, table.policy.name)
        }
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


def _facts(table: LoadedTable) -> dict[str, str]:
    return {"model": table.policy.name, "version": table.policy.version, "file": table.file}
