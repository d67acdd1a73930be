"""The report, from Python and from the shell."""

import re
import shutil
import tomllib
from html import escape

import matplotlib
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from lastlook.config.file import EXAMPLE_PORTFOLIO
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.style import tier_label
from tests.figures.desks import NAMES, small, whole_desk, whole_report
from tests.models import small_portfolio

# Gold, in millions of ounces. In 15 ms its price never moves as far as a tolerance.
QUIET = """
tick = 0.01
protocol = "symmetric"
volatility_bp = 100
risk_aversion = 10
inventory_limit = 0.002
[ladder]
sizes = [0.0001, 0.0005]
requests_per_day = [8000, 3000]
price_sensitivity = [2.5, 2]
latency_ms = 15
toxicity_bp = 0.15
[reputation]
flow_decay = 0.5
"""


def titles(page):
    return re.findall("<h2>(.+?)</h2>", page)


def test_a_report_is_one_page_and_leaves_matplotlib_as_it_was(tmp_path):
    config = small({"toxicity_bp": 0.1}, name="<b>$x$</b>", reputation={"flow_decay": 0.1})
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict.copy(matplotlib.rcParams)
        result = lastlook.report(config.as_keys(), tmp_path / "new" / "page.html")
        assert dict.copy(matplotlib.rcParams) == before
    page = result.path.read_text()
    assert page == result.html
    assert "<h1>&lt;b&gt;$x$&lt;/b&gt;" in page
    assert re.findall(r'(?:src|srcset|href)="(\w+):', page) == ["data"] * 21
    assert result._repr_html_().count("<figcaption>") == 10
    assert not re.search(r"\b(nan|inf)\b", repr(result))
    assert result.as_dict()["summary"]["value"] == result.summary.value
    assert result.summary == lastlook.solve(config).summary
    for name in ("firm", "unconstrained", "symmetric"):
        spread_bp = lastlook.solve(config.replace(protocol=name)).summary.spread_bp
        assert f"<td>{name}</td><td>{spread_bp:.4f}</td>" in page


def test_a_model_without_rejections_gets_no_figure_of_them(tmp_path):
    (config := tmp_path / "gold.toml").write_text(QUIET)
    done = CliRunner().invoke(cli, ["report", str(config), "--out", str(out := tmp_path / "a")])
    assert done.output == f"Wrote {out}\n"
    page = out.read_text()
    assert [title for title in titles(page) if re.search("pread|score|tility", title)] == [
        "Spread against the score"
    ]
    assert "calibrate --marks fitted" in page
    captions = " ".join(re.findall("<figcaption>(.+?)</figcaption>", page))
    assert not re.search(r"%|rejections|rejected|\b0\.?0* bp·M", captions)


def test_a_whole_desk_shows_its_tiers_its_hedge_and_what_hedging_earns():
    result = whole_report()
    page, text = result.html, repr(result)
    firm, fast = map(escape, NAMES)
    assert {
        "Each tier&#x27;s ladder",
        "The hedge rate and its band",
        f"Payoff of one request: tier 2, {fast}",
        f"Quotes against inventory: tier 1, {firm}",
        "Spread and rejection against the size of the moves",
    } <= set(titles(page))
    assert "<b>" not in page
    assert "On 75% of requests the price has not moved" in page
    assert f"A position of up to {result.summary.hedge_band:g} M" in page
    one, two = result.summary.tiers.values()
    assert f"<td>1 M</td><td>{one.spread_bp:.3f}</td><td>{two.spread_bp:.3f} (" in page
    assert f"<td>{two.markout_cost:.0f}</td></tr>" in page
    earnings = re.search(r"desk earns (\S+) .* it earns (\S+), so", " ".join(text.split()))
    given, unhedged = (float(each.replace(",", "")) for each in earnings.groups())
    assert given == pytest.approx(result.summary.value, rel=1e-4)
    without = lastlook.solve(whole_desk().replace(hedging=None)).summary
    assert given > unhedged == pytest.approx(without.value, rel=1e-4)


def test_a_caption_describes_every_tier_in_its_chart():
    result = whole_report()
    (caption,) = re.findall("<figcaption>(As the score goes.+?)</figcaption>", result.html)
    firm, fast = map(escape, NAMES)
    flat_bp = next(iter(result.summary.tiers.values())).spread_bp
    assert f"tier 1 ({firm}) stays at {flat_bp:.2f} bp" in caption
    assert f"tier 2 ({fast}) goes from" in caption


def test_a_portfolios_report_shows_the_skews_and_the_value_together_and_apart(monkeypatch):
    table = small_portfolio()
    monkeypatch.setattr("lastlook_precompute.figures.portfolio._EVENTS_TIMES_TIERS", 1e6)
    result = lastlook.report(table.config)
    assert titles(result.html) == [
        "Which pairs move each other&#x27;s skew",
        "Value and risk, together and apart",
    ]
    text, (eurusd, usdjpy, eurjpy) = repr(result), table.tables
    skew = eurusd.shared_risk.position(eurjpy.shared_risk.after({}, 1)).priced_inventory
    assert re.search(rf"^EURUSD .*EURJPY \+{skew:.2f}", text, re.MULTILINE)
    dollar = usdjpy.shared_risk.position(eurjpy.shared_risk.after({}, 1 / 1.1)).priced_inventory
    assert re.search(rf"^USDJPY .*EURJPY \+{dollar:.2f}", text, re.MULTILINE)
    assert re.search(
        rf"^all +{table.summary.value:,.1f} +{table.summary.value_apart:,.1f}", text, re.MULTILINE
    )
    for row, value in (("together", table.summary.value), ("apart", table.summary.value_apart)):
        figures = re.search(rf"^{row} +(\S+) ± (\S+) +(\S+)$", text, re.MULTILINE).groups()
        mean, stderr, risk = (float(each.replace(",", "")) for each in figures)
        assert abs(mean - value) < 4 * stderr
        assert 0 < 0.5 * 0.002 * risk**2 < value


def test_a_legend_keeps_a_name_that_the_font_can_draw():
    assert [tier_label(1, name) for name in NAMES] == [f"1: {NAMES[0]}", "tier 1"]


def test_a_protocol_that_does_not_solve_is_left_out(monkeypatch):
    def fail(*_, **__):
        raise lastlook.SolveError("too hard")

    monkeypatch.setattr(Study, "vary", fail)
    text = repr(lastlook.report(small(protocol="firm", reputation={"half_life_s": 900})))
    assert "The symmetric protocol is left out: too hard" in text
    assert "does not cover half_life_s" in " ".join(text.split())


def test_a_failure_leaves_the_earlier_file_and_the_config_is_never_written_over(tmp_path):
    (config := tmp_path / "a.toml").write_text(QUIET)
    with pytest.raises(lastlook.LastlookError, match="is the config itself"):
        lastlook.report(config, config)
    with pytest.raises(lastlook.SolveError, match="converge"):
        lastlook.report(small({"latency_ms": 5e6}, protocol="unconstrained"), config)
    assert [path.read_text() for path in tmp_path.iterdir()] == [QUIET]


def test_a_portfolios_report_is_never_written_over_one_of_its_pairs(tmp_path):
    folder = shutil.copytree(EXAMPLE_PORTFOLIO.parent, tmp_path / "a")
    pair, keys = folder / "AUDNZD.toml", tomllib.loads(EXAMPLE_PORTFOLIO.read_text())
    keys["portfolio"]["pairs"] = [folder / name for name in keys["portfolio"]["pairs"]]
    for config in (folder / "Tasman.toml", keys):
        with pytest.raises(lastlook.LastlookError, match="is a pair's config"):
            lastlook.report(config, pair)
    assert pair.read_text() == EXAMPLE_PORTFOLIO.with_name(pair.name).read_text()
