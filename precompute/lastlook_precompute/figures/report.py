"""`report`: one page on a user's model."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from lastlook.config import Config
from lastlook.config_file import as_config
from lastlook.errors import LastlookError
from lastlook.files import StrPath, atomic_write
from lastlook.table import Summary
from lastlook_precompute.figures.contents import contents
from lastlook_precompute.figures.page import Block, render_article, render_page, render_text
from lastlook_precompute.figures.study import Study
from lastlook_precompute.solver.solve import check_solvable, one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A model, drawn. A notebook shows the whole page, and `print` its words and tables."""

    title: str
    summary: Summary  # of the model as it is given, at its own volatility
    path: Path | None  # where the page was written
    _blocks: tuple[Block, ...]

    @property
    def html(self) -> str:
        return render_page(self.title, self._blocks).decode()

    def __repr__(self) -> str:
        return render_text(self.title, self._blocks)

    def _repr_html_(self) -> str:
        return render_article(self.title, self._blocks)


def report(config: StrPath | Mapping[str, Any] | Config, out: StrPath | None = None) -> Report:
    """Draw a model, given as `solve` takes it, and write the page to `out`, whole or not at all.

    Raises `ConfigError` or `SolveError` where `solve` would.
    """
    model, path = as_config(config), None if out is None else Path(out)
    if path and path.exists() and isinstance(config, str | PathLike) and path.samefile(config):
        raise LastlookError(f"cannot write {path}: it is the config itself. Name a new file.")
    check_solvable(model, "exact", source=model.name)
    with atomic_write(path) if path else nullcontext() as file, one_blas_thread():
        own = Study.of(model.replace(volatility_range_bp=None))
        title, blocks = f"{model.name}: quotes and last look", tuple(contents(own))
        if file:
            file.write(render_page(title, blocks))
    return Report(title, own.solved.summary, path, blocks)
