"""Every caption, against the lines that its figure really draws."""

import re

import numpy as np
import pytest

import lastlook
from lastlook_precompute.figures import sweeps
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate
from tests.figures.desks import MARKET, MARKS, gold_report, small, whole_desk, whole_report

NUMBER = r"(-?\d[\d,]*(?:\.\d+)?)( units|%| bp| M)?"
CLAIM = re.compile(
    rf"(?:goes from {NUMBER} to|starts and ends at|stays at) {NUMBER}"
    rf"(?:, with a peak of {NUMBER})?(?:(?:, with| and) a trough of {NUMBER})?"
)


def plates(start="", reports=(gold_report, whole_report)):
    blocks = (block for report in reports for block in report().contents)
    return [each for each in blocks if isinstance(each, Plate) and each.title.startswith(start)]


def curves(plate):
    """The x and y of each line of data. A line of reference has two points, on the axes' frame."""
    lines = (line for axes in plate.png.figure.axes for line in axes.lines)
    points = (line.get_xydata() for line in lines if line.get_transform() is line.axes.transData)
    return [xy[np.isfinite(xy[:, 1])].T for xy in points if np.isfinite(xy[:, 1]).any()]


def reads(text, unit, value):
    """Whether a number is `value`, to the digits that it shows."""
    value *= 1e6 if unit == " units" else 1
    error = 0.5 * 10.0 ** -len(text.partition(".")[2])
    if unit in (" units", " M"):  # three significant digits
        error = 0.005 * abs(value)
    return abs(float(text.replace(",", "")) - value) <= error + 1e-9


def is_true_of(claim, y):
    """An extreme that a claim leaves out must read the same as one of the ends."""
    first, last, peak, trough = zip(claim[::2], claim[1::2], strict=True)
    ends = [first if first[0] else last, last]
    return (
        reads(*ends[0], y[0])
        and reads(*ends[1], y[-1])
        and any(reads(*each, y.max()) for each in ([peak] if peak[0] else ends))
        and any(reads(*each, y.min()) for each in ([trough] if trough[0] else ends))
    )


def test_what_a_caption_says_of_a_curve_is_true_of_one_that_is_drawn():
    otherwise_checked = ("Payoff", "The value function", "Each tier's ladder")
    assert len({plate.title.partition(":")[0] for plate in plates()}) == 13
    for plate in plates():
        claims, drawn = CLAIM.findall(plate.caption), [y for _, y in curves(plate)]
        if plate.caption.startswith("As "):  # its first claim is of the x axis
            assert is_true_of(claims.pop(0), curves(plate)[0][0]), plate.title
        assert claims or plate.title.startswith(otherwise_checked), plate.title
        for claim in claims:
            assert any(is_true_of(claim, y) for y in drawn), (plate.title, claim)
        if plate.title.startswith(("Spread", "Quotes against the market", "The hedge", "Utility")):
            for y in (y for y in drawn if y.any()):
                assert any(is_true_of(claim, y) for claim in claims), plate.title


def test_a_caption_names_a_peak_or_a_trough_between_the_ends():
    spread_bp, rejected = [0.9, 0.7, 0.8, np.nan], [0.01, 0.107, 0.041, np.nan]
    sweep = sweeps.Sweep(
        "x", "", "x", np.arange(4.0), [Study.of(small())], np.array([[spread_bp, rejected]])
    )
    caption = sweep.plate().caption
    assert "from 0.90 bp to 0.80 bp, with a trough of 0.70 bp" in caption
    assert "from 1.0% to 4.1%, with a peak of 10.7%" in caption
    # Rejections that are rare at both ends are still told of.
    sweep.curves[0, 1, [0, 2]] = 0
    assert "starts and ends at 0.0%, with a peak of 10.7%" in sweep.plate().caption


def test_the_other_captions_are_true_too():
    for plate in plates("Payoff"):
        (x, gain), *_ = curves(plate)
        tolerance_bp = re.search(r"has moved (\S+) bp", plate.caption)[1]
        assert float(tolerance_bp) == pytest.approx(-x[gain != 0][0], abs=0.01)
    (plate,) = plates("Quotes against inventory", [gold_report])
    (_, exact), *_, (_, adiabatic), _ = curves(plate)
    assert f"by up to {abs(adiabatic - exact).max():.4f} bp" in plate.caption
    (plate,) = plates("The value function")
    costs = [float(each) for each in re.findall(r"costs (\S+) bp", plate.caption)]
    assert sum(costs) == pytest.approx(-plate.png.figure.axes[0].collections[0].zmin, rel=0.05)


def test_the_figure_of_widening_is_what_the_solved_table_quotes():
    (plate,) = plates("Quotes against the market", [whole_report])
    policy, summary = lastlook.Policy(lastlook.solve(whole_desk())), whole_report().summary
    for (name, own), (x, y) in zip(summary.tiers.items(), curves(plate), strict=False):
        for place in (0, 40, -1):
            quote = policy.quote(1.1, 0, own.stationary_score, market_spread_bp=x[place], tier=name)
            assert y[place] == pytest.approx(2 * quote.levels[0].bid.offset_bp)
        # With exponential demand the margin is 1/κ on each side.
        assert (x[-1], y[-1]) == pytest.approx((3, own.spread_bp + 2 * 0.8 * 4 / 3), abs=1e-3)
    assert "1.41 times as wide" in plates("Quotes against the market", [gold_report])[0].caption


def test_a_sweep_of_the_volatility_widens_as_the_table_does(monkeypatch):
    marks = MARKS | {"weight": [[0.9, 0.09, 0.01], [0.7, 0.2, 0.1]], "volatility_bp": [80, 120]}
    market = MARKET | {"volatility_power": 1}
    config = small(marks=marks, volatility_range_bp=[80, 120], market=market, protocol="firm")
    drawn = []
    monkeypatch.setattr(
        "lastlook_precompute.figures.report.contents", lambda own: drawn.append(own) or ()
    )
    lastlook.report(config)
    solved = [each.spread_bp for each in lastlook.solve(config).summaries]
    ends_bp = sweeps.against_moves(drawn).curves[0, 0, [0, -1]]
    assert ends_bp == pytest.approx([solved[0], solved[-1]], abs=1e-3)


def test_a_metals_sizes_are_shown_in_units():
    axes = plates("Quotes against inventory", [gold_report])[0].png.figure.axes[0]
    assert axes.get_xlabel() == "inventory (units)"
    assert axes.xaxis.get_major_formatter()(-6e-5) == "−60"
    assert not re.search(r"\de-\d|\b0(\.0*)? (M|bp·M)", repr(gold_report()))
