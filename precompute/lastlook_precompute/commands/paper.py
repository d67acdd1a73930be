"""`lastlook paper`"""

from pathlib import Path

import click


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
    with one_blas_thread():
        click.echo(paper.table_1())
        if not out:
            return
        with working("Drawing the figures"):
            plates = list(paper.figures())
    for stem, plate in plates:
        with atomic_write(path := out / f"{stem}.png") as file:
            file.write(plate.png)
        click.echo(f"\n{path}\n{click.wrap_text(plate.caption, 96, '  ', '  ')}")
