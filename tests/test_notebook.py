"""The worked example runs, and results show as tables in a notebook."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lastlook
from tests.models import base_config

EXAMPLE = Path(__file__).parents[1] / "examples/from_logs_to_quotes.py"


def test_the_example_goes_from_logs_to_a_server_and_back(monkeypatch):
    plt.switch_backend("agg")
    drawn = []
    monkeypatch.setattr(plt, "show", lambda: (drawn.append(plt.gcf()), plt.close()))
    monkeypatch.delenv("LASTLOOK_TOKEN", raising=False)
    names = runpy.run_path(str(EXAMPLE))
    for fit, slope, markout_bp in [(names["fit"], 3.0, 0.4), (names["refit"], 1.5, 0.3)]:
        benign, informed = (tier["ladder"][0] for tier in fit.estimates["tiers"].values())
        assert benign["price_sensitivity"]["value"] == pytest.approx(slope, abs=0.4)
        assert informed["markout_bp"]["value"] == pytest.approx(markout_bp, abs=0.15)
    assert [len(figure.axes[0].lines) for figure in drawn] == [4]


def test_a_table_and_a_quote_show_as_html_with_names_as_text():
    keys = base_config(inventory_limit=20, name="<b>").as_keys()
    table = lastlook.solve(keys | {"tiers": {"bank": {}, "corporate": {"protocol": "firm"}}})
    quote = lastlook.Policy(table).quote(1.08345, 20, 0, tier="bank")
    assert "<th>desk</th><th>bank</th><th>corporate</th>" in table._repr_html_()
    ask = quote.levels[0].ask
    assert f"<td>1</td>{'<td></td>' * 3}<td>{ask.price}</td>" in quote._repr_html_()
    assert "<b>" not in table._repr_html_() + quote._repr_html_()
