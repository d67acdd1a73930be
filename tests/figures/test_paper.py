"""`lastlook paper`, against the figures of an independent solver."""

import re

from click.testing import CliRunner

from lastlook.cli import cli
from tests.solver.test_reference_values import ROWS, assert_close, numbers


def test_paper_command_prints_the_solved_table_and_draws_ten_figures(tmp_path):
    result = CliRunner().invoke(cli, ["paper", "--out", str(tmp_path)], catch_exceptions=False)
    lines = re.findall(r"^(?:firm|unconstrained|symmetric) .*", result.stdout, re.MULTILINE)
    for line, row in zip(lines, ROWS, strict=True):
        cells = re.sub(r"\(.*?\)†?", "", line).split()
        assert (cells[0], numbers(cells[1:3])) == (row[0], numbers(row[1:3]))
        assert_close(numbers(cells[3:]), numbers(row[3:8]))
        assert line.count("†") == (row[0] == "unconstrained" and row[2] != "0")
    images = [path.read_bytes() for path in tmp_path.iterdir()]
    assert len(set(images)) == 10
    assert all(image.startswith(b"\x89PNG") for image in images)
