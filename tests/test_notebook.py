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
    # The example's desk is at its best prices already, and the mock's clients are similar.
    for fit in (names["fit"], names["refit"]):
        assert fit.config.market.follow == pytest.approx(0.8, abs=0.05)
        spreads_bp = [x["step"]["spread_proposed_bp"][0] for x in fit.estimates["tiers"].values()]
        assert spreads_bp == pytest.approx([1.25, 0.58], rel=0.12)
    assert names["refit"].estimates["open_days"] == pytest.approx(2.5, abs=0.02)
    assert [len(figure.axes[0].lines) for figure in drawn] == [4]


def test_a_table_and_a_quote_show_as_html_with_names_as_text():
    keys = base_config(inventory_limit=20, name="<b>").as_keys()
    table = lastlook.solve(keys | {"tiers": {"bank": {}, "corporate": {"protocol": "firm"}}})
    quote = lastlook.Policy(table).quote(1.08345, 20, 0, tier="bank")
    assert "<th>desk</th><th>bank</th><th>corporate</th>" in table._repr_html_()
    ask = quote.levels[0].ask
    assert f"<td>1</td>{'<td></td>' * 3}<td>{ask.price}</td>" in quote._repr_html_()
    assert "<b>" not in table._repr_html_() + quote._repr_html_()
