"""`lastlook paper`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from lastlook.tables.summary import Summary
    from lastlook_precompute.figures.paper import Published

_COLUMNS = "{:<14}{:>4}{:>6}{:>16}{:>17}{:>16}{:>9}{:>17}"
_DIFFERS = "†"
_NOTE = f"""\
{_DIFFERS} Differs by over 0.01 (0.1 for value). The paper cannot have used these four thresholds:
  they imply reject probabilities of 0.19, 0.10, 0.05 and 0.02, by Φ((θ − threshold)/ν), and it
  prints 0.22, 0.15, 0.10 and 0.06. Our thresholds give the ones that it prints."""


@click.command("paper")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Also redraw the ten figures here.",
)
def command(out: Path | None) -> None:
    """Solve the paper's Table 1, and print it beside the paper's."""
    from lastlook.text.files import atomic_write
    from lastlook.text.progress import working
    from lastlook_precompute.figures import paper
    from lastlook_precompute.solver.threads import one_blas_thread

    if out:
        out.mkdir(parents=True, exist_ok=True)  # fail before the work, not after
    click.echo(
        "Table 1 of arXiv 2603.07752: ours, then (the paper's). Smallest size, no inventory,\n"
        f"stationary score R*; latency 1 s, horizon {paper.HORIZON_DAYS} day.\n"
    )
    headings = ("spread bp", "tolerance bp", "rejection", "R*", "value bp·M")
    click.echo(_COLUMNS.format("protocol", "θ", "ρ_g", *headings))
    with one_blas_thread():
        for row in paper.TABLE_1:
            click.echo(_line(row, paper.solve_row(row)))
        click.echo(f"\n{_NOTE}")
        if not out:
            return
        with working("Drawing the figures"):
            plates = list(paper.figures())
    for stem, plate in plates:
        with atomic_write(path := out / f"{stem}.png") as file:
            file.write(plate.png)
        click.echo(f"\n{path}\n{click.wrap_text(plate.caption, 96, '  ', '  ')}")


def _line(row: "Published", ours: "Summary") -> str:
    return _COLUMNS.format(
        row.protocol,
        f"{row.toxicity_bp:.1f}",
        f"{row.flow_decay:.2f}",
        _beside(ours.spread_bp, row.spread_bp),
        _beside(ours.tolerance_bp, row.tolerance_bp),
        _beside(ours.reject_probability, row.reject_probability),
        f"{ours.stationary_score:.4f}",
        _beside(ours.value, row.value, decimals=1),
    ).rstrip()


def _beside(ours: float | None, theirs: float | None, decimals: int = 2) -> str:
    if ours is None or theirs is None:
        return "– "
    mark = _DIFFERS if abs(ours - theirs) > 10**-decimals else " "
    return f"{ours:.{2 * decimals}f} ({theirs:.{decimals}f}){mark}"
