"""`report`: one page on a user's model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct

from lastlook.config.file import load_any, pair_files
from lastlook.config.model import Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.errors import LastlookError
from lastlook.tables.summary import PortfolioSummary, Summary
from lastlook.text.files import StrPath, would_replace
from lastlook_precompute.figures.contents import contents
from lastlook_precompute.figures.portfolio import portfolio_contents
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Block
from lastlook_precompute.pages.result import Result, with_page
from lastlook_precompute.solver.pair import check_solvable
from lastlook_precompute.solver.portfolio import solve_portfolio
from lastlook_precompute.solver.results.portfolio_advice import portfolio_advice
from lastlook_precompute.solver.tabulation.volatility_axis import with_default_ceilings
from lastlook_precompute.solver.threads import one_blas_thread


class Report(Result, Struct, frozen=True, eq=False):
    """A finished report. A notebook shows it as the page, and `print` gives its text and tables."""

    title: str
    summary: Summary | PortfolioSummary  # of the model as it is given, at its own volatility
    path: Path | None  # where the page was written
    contents: tuple[Block, ...]

    json_keys = ("title", "summary")

    def blocks(self, is_page: bool) -> tuple[Block, ...]:
        return self.contents


def report(
    config: StrPath | Mapping[str, Any] | Config | PortfolioConfig, out: StrPath | None = None
) -> Report:
    """Solve a pair or a portfolio, and draw it on one page.

    Args:
        config: the path of a TOML file, or a dict of the same keys, as `solve` takes it.
        out: the HTML file to write. It is written whole or not at all.

    Raises:
        ConfigError, SolveError: where `solve` would.

    Example:
        print(lastlook.report("examples/USDCAD.toml", "report.html"))
    """
    model, path = load_any(config), None if out is None else Path(out)
    if would_replace(path, [config]):
        raise LastlookError(f"cannot write {path}: it is the config itself. Name a new file.")
    if would_replace(path, pair_files(config)):
        raise LastlookError(f"cannot write {path}: it is a pair's config. Name a new file.")
    return with_page(path, lambda: _draw(model, path))


@one_blas_thread()
def _draw(model: Config | PortfolioConfig, path: Path | None) -> Report:
    if isinstance(model, PortfolioConfig):
        solved = solve_portfolio(model)
        blocks = tuple(portfolio_contents(solved.table, portfolio_advice(solved)))
        return Report(f"{model.name}: one risk across pairs", solved.table.summary, path, blocks)
    check_solvable(model, "exact", source=model.name)
    own = Study.of(with_default_ceilings(model))
    title = f"{model.name}: quotes and last look"
    return Report(title, own.solved.summary, path, tuple(contents(own)))
