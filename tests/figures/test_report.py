"""The report, from Python and from the shell."""

import re

import matplotlib
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from tests.models import base_config

SMALL = base_config(name="<b>$x$</b>", inventory_limit=25)


def test_a_report_is_one_page_and_leaves_matplotlib_as_it_was(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict.copy(matplotlib.rcParams)
        result = lastlook.report(SMALL.as_keys(), tmp_path / "new" / "page.html")
        assert dict.copy(matplotlib.rcParams) == before
    page = result.path.read_text()
    assert page == result.html
    assert "<h1>&lt;b&gt;$x$&lt;/b&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 12
    assert all(f"<td>{name}</td>" in page for name in ("firm", "unconstrained", "symmetric"))
    assert result.summary == lastlook.solve(SMALL).summary
    assert f"{result.summary.spread_bp:.3f}" in repr(result)
    assert result._repr_html_().count("<img") == 11


def test_the_command_never_writes_over_the_config(tmp_path):
    (config := tmp_path / "a.toml").write_text(
        text := (lastlook.config_file.EXAMPLES / "EURUSD.toml").read_text()
    )
    done = CliRunner().invoke(cli, ["report", str(config), "--out", str(config)])
    assert "is the config itself" in done.stderr + str(done.exception)
    assert config.read_text() == text
