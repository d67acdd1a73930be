"""`lastlook solve`"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from lastlook.errors import ConfigError

if TYPE_CHECKING:
    from lastlook.config.model import Config
    from lastlook.config.portfolio import PortfolioConfig


@click.command("solve")
@click.argument("configs", metavar="CONFIG...", nargs=-1, required=True, type=Path)
@click.option("--out", required=True, type=Path, metavar="DIR", help="Folder for NAME.npz.")
@click.option(
    "--method",
    type=click.Choice(["exact", "adiabatic"]),
    default="exact",
    help="The HJB equation itself, or the paper's approximation.",
)
@click.option(
    "--variant", metavar="NAME", help="Write a second table beside the first, for a trial."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each config.")
def command(
    configs: tuple[Path, ...],
    out: Path,
    method: Literal["exact", "adiabatic"],
    variant: str | None,
    as_json: bool,
) -> None:
    """Solve each pair or portfolio, and write its table."""
    models = _load_all(configs, method)

    from lastlook.text.progress import working
    from lastlook_precompute.solver.results.result import SolveResult
    from lastlook_precompute.solver.solve import solve

    for config in models:
        with working(f"Solving {config.name}", in_logs=True):
            started = time.perf_counter()
            table = solve(config, method, variant=variant)
            seconds = time.perf_counter() - started
        table.save(path := out / table.file_name)
        click.echo(SolveResult(table, method, seconds).printed(as_json))
        if not as_json:
            click.echo(f"\nWrote {path}, version {table.version}\n")


def _load_all(paths: tuple[Path, ...], method: str) -> list["Config | PortfolioConfig"]:
    """Check every config before any work, so that a mistake in one writes no table."""
    from lastlook.config.file import load_any
    from lastlook.config.model import model_key
    from lastlook.tables.archive import file_name

    models = [load_any(path) for path in paths]

    from lastlook_precompute.solver.solve import check  # only now: SciPy takes a while to load

    seen: dict[str, Path] = {}
    for path, config in zip(paths, models, strict=True):
        names = {model_key(file_name(each)): each.name for each in (config, *config.pairs)}
        for key, name in names.items():
            if key in seen:
                raise ConfigError(
                    f'{path}: name = "{name}" is taken by {seen[key]}. Give each its own name, '
                    "and solve a pair either alone or in one portfolio."
                )
            seen[key] = path
        check(config, method, source=str(path))
    return models
