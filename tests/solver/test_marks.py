"""Marks that are a mixture."""

import numpy as np
import pytest
from scipy.stats import logistic

from lastlook import Policy, solve
from lastlook_precompute.solver import laws
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import maximise
from lastlook_precompute.solver.model.search import Controls
from tests.models import MARKS, base_config
from tests.solver import oracle
from tests.solver.test_optimality import OPTIONS, SMALL
from tests.solver.test_tiers import smallest_bids

# A narrow cluster of adverse moves, which it may pay to reject whole or to accept whole.
TWO_PEAKS = {"mean_bp": (0, -0.8, 0), "sd_bp": (0, 0.03, 1), "weight": (0.5, 0.1, 0.4)}
TOLERANCES = np.arange(0, 5, 0.005)


def with_marks(marks, **changes):
    return base_config(**changes | {"toxicity_bp": 0, "toxicity_decay": 0, "marks": marks})


@pytest.mark.parametrize(
    ("protocol", "value", "reject_rate", "bids"),
    [
        ("symmetric", 4420.65, 0.0310, [0.3537, 0.5643, 0.6032, 0.5637]),
        ("unconstrained", 4426.58, 0.0345, [0.3514, 0.4969, 0.6007, 0.4963]),
    ],
)
def test_an_independent_solvers_values_are_met(protocol, value, reject_rate, bids):
    table = solve(with_marks(MARKS, protocol=protocol, inventory_limit=60))
    assert table.summary.value == pytest.approx(value, abs=0.01)
    assert table.summary.reject_rate == pytest.approx(reject_rate, abs=1e-4)
    assert smallest_bids(Policy(table)) == pytest.approx(bids, abs=2e-4)


def test_brute_force_finds_nothing_better_for_random_mixtures():
    random, several_peaks = np.random.default_rng(0), 0
    for case in range(90):
        count = random.integers(2, 6)
        marks = {
            "mean_bp": np.append(0, random.uniform(-1.2, 1.2, count)),
            "sd_bp": np.append(0, np.exp(random.uniform(np.log(0.02), np.log(0.8), count))),
            "weight": random.dirichlet(np.ones(count + 1)),
        }
        if case % 3 == 0:  # a cluster near the edge, and gains that a wide tolerance would keep
            marks["mean_bp"][1:3] = -random.uniform(0.4, 0.9), random.uniform(1, 2)
            marks["sd_bp"][1:3] = 0.02, 0.3
        demand = OPTIONS["logistic" if case % 4 > 1 else "plain"]
        protocol = ("symmetric", "unconstrained")[case % 2]
        config = with_marks(marks, **SMALL | demand, protocol=protocol)
        accept, kept = oracle.acceptance(config, 0, 0.0, TOLERANCES)
        marginal, jump = random.uniform(-1, 1), -random.uniform(0, 0.6)
        best = maximise(DeskModel.of(config), np.array([marginal]), np.array([jump]))
        for rung, size in enumerate(config.ladder.sizes):
            offsets = np.arange(-3, 4, 0.02)[:, None]
            payoff = size * ((offsets - marginal) * accept + kept) + jump * (1 - accept)
            heights = (oracle.requests_per_day(config, rung, offsets) * payoff).max(axis=0)
            controls = (values[rung].item() for values in best.controls[:2])
            found = oracle.income(config, rung, *controls, marginal, jump)
            assert found == pytest.approx((np.exp(best.log_rate) * best.payoff)[rung].item(), 1e-7)
            assert heights.max() * (1 - 1e-7) <= found < heights.max() * 1.002
            coarse = np.diff(heights[::10]) / heights.max()
            several_peaks += np.sum(np.diff(np.sign(coarse[abs(coarse) > 1e-3])) > 0) > 0

        edges = random.uniform(-0.3, 1.5, 8)  # as the spread guard asks
        search = DeskModel.of(config).search
        chosen = search.best_tolerance(Controls(edges, edges, edges), np.ones(8, bool))
        their_accept, their_kept = oracle.acceptance(config, 0, 0.0, chosen)
        most = (edges[:, None] * accept + kept).max(axis=1)
        assert (edges * their_accept + their_kept >= most - 1e-7).all()
    assert several_peaks >= 10


@pytest.mark.parametrize(
    ("marks", "changes"),
    [
        (TWO_PEAKS, {}),
        (MARKS, {"protocol": "firm"}),
        (MARKS, {"protocol": "unconstrained", **OPTIONS["logistic"], **OPTIONS["penalties"]}),
        (MARKS, {"half_life_s": 600, "min_spread_bp": 0.9}),
        (MARKS, {"max_reject_rate": 0.01}),
        (MARKS, {**OPTIONS["logistic"], "markout_bp": (0.2, 0.45)}),
    ],
)
def test_the_served_policy_earns_and_rejects_what_the_summary_says(marks, changes):
    table = solve(with_marks(marks, **SMALL | changes))
    worth, summary = oracle.Evaluation(Policy(table), degree=8), table.summary
    assert summary.value - summary.guard_cost == pytest.approx(worth.gain, rel=1e-4)
    assert summary.reject_rate == pytest.approx(worth.reject_rate, rel=0.01, abs=1e-9)
    assert summary.reject_rate <= changes.get("max_reject_rate", 1)


@pytest.mark.parametrize(("latency_ms", "toxicity_bp"), [(1000, 0.1), (10, 0), (10, 0.1)])
def test_one_component_is_the_normal_law(latency_ms, toxicity_bp):
    normal = base_config(**SMALL | {"latency_ms": latency_ms, "toxicity_bp": toxicity_bp})
    marks = {"mean_bp": -toxicity_bp, "sd_bp": 100 * (latency_ms / 86.4e6) ** 0.5, "weight": 1}
    states = 1.1, np.arange(-5, 6), np.linspace(0, 1, 11)
    expected, found = (
        Policy(solve(c)).quote_many(*states) for c in (normal, with_marks(marks, **SMALL))
    )
    for key in ("bid_offset_bp", "bid_tolerance_bp"):
        assert getattr(found, key) == pytest.approx(getattr(expected, key), abs=4e-4, nan_ok=True)


def test_a_price_that_never_moves_is_never_rejected():
    still = solve(with_marks({"mean_bp": 0, "sd_bp": 0, "weight": 1}, **SMALL | {"flow_decay": 0}))
    firm = solve(base_config(**SMALL | {"flow_decay": 0, "toxicity_bp": 0}, protocol="firm"))
    assert still.summary.reject_rate == 0
    assert still.offset_bp == pytest.approx(firm.offset_bp, abs=1e-6)


def test_the_volatility_axis_follows_the_rows_of_weights():
    rows = {"volatility_bp": (50, 110), "weight": ((0.9, 0.09, 0.01), (0.5, 0.35, 0.15))}
    config = with_marks(MARKS | rows, **SMALL, volatility_range_bp=(40, 130))
    policy, scores = Policy(solve(config)), np.linspace(0, 1, 7)
    for volatility, share in ((43, 0), (74, np.log(74 / 50) / np.log(110 / 50)), (121, 1)):
        weight = np.array([1 - share, share]) @ rows["weight"]
        fresh = Policy(
            solve(with_marks(MARKS | {"weight": weight}, **SMALL, volatility_bp=volatility))
        )
        found, expected = (
            policy.quote_many(1.1, 2, scores, volatility),
            fresh.quote_many(1.1, 2, scores),
        )
        assert found.ask_offset_bp == pytest.approx(expected.ask_offset_bp, abs=0.005)
        assert found.ask_tolerance_bp == pytest.approx(expected.ask_tolerance_bp, abs=0.005)


def test_solve_points_to_fitted_marks_when_it_predicts_next_to_no_rejections(caplog):
    for changes in ({}, {"protocol": "firm"}, {"toxicity_bp": 0, "marks": MARKS}):
        solve(base_config(**SMALL | {"latency_ms": 10} | changes))
    solve(base_config(**SMALL))
    assert caplog.text.count("next to no rejections") == caplog.text.count("--marks fitted") == 1


def test_a_law_of_little_but_losses_is_solved_with_advice_that_works(caplog):
    losses = {
        "mean_bp": (0, 0.014, -0.805, -1.065),
        "sd_bp": (0, 0.121, 0.14, 0.595),
        "weight": (0.004, 0.022, 0.29, 0.684),
    }
    keen = {
        "price_sensitivity": (3.52, 2.97, 2.51, 1.4, 1),
        "requests_per_day": (3240, 1170, 915, 402, 100),
    }
    config = with_marks(losses, **keen, volatility_bp=320, inventory_limit=60)
    solve(config)
    assert "Set max_reject_rate" in caplog.text
    caplog.clear()
    assert solve(config.replace(max_reject_rate=0.05)).summary.reject_rate <= 0.05
    assert "leaps" not in caplog.text


def test_a_policy_that_leaps_with_the_score_earns_what_a_fine_markov_chain_does(caplog):
    """These clients hit stale quotes. Past some score it pays to give up on their goodwill."""
    stale = {"mean_bp": (0, -0.49, -0.91), "sd_bp": (0, 0.13, 0.54), "weight": (0.15, 0.75, 0.1)}
    keys = {"sizes": 1, "requests_per_day": 800, "price_sensitivity": 5.5, "latency_ms": 500}
    config = with_marks(stale, **keys, markout_bp=0, risk_aversion=1e-9, flow_decay=0.8)
    table = solve(config)
    assert "leaps" in caplog.text
    scores, value, offsets, tolerances = oracle.optimum_by_score(config)
    assert table.summary.value == pytest.approx(value, rel=0.002)
    ladders = Policy(table).quote_many(1.1, 0, scores)
    away = np.abs(scores - scores[np.abs(np.diff(tolerances)).argmax()]) > 0.15
    assert ladders.bid_offset_bp[away, 0] == pytest.approx(offsets[away], abs=0.01)
    assert ladders.bid_tolerance_bp[away, 0] == pytest.approx(tolerances[away], abs=0.015)


LOGISTIC_LAW = """
import numpy as np
from scipy.special import expit
from lastlook_precompute.solver.laws import Tail

class Logistic:
    mean, sd, decay, has_one_peak = -0.1, 0.2 * np.pi / 3**0.5, 0.0, False
    at_offset = of_sizes = lambda self, _: self

    def tail(self, move):
        x = (self.mean - move) / 0.2
        return Tail(expit(x), 0.2 * np.logaddexp(0, x), expit(x) * expit(-x) / 0.2)

    def odds(self, move):
        return self.tail(move).probability / self.tail(-move).density

    def knots(self):
        return np.linspace(0, 7, 71)

def from_config(config, volatility_bp):
    return Logistic() if config.name == "logistic" else None
"""


def test_a_new_law_is_one_file(tmp_path, monkeypatch):
    (tmp_path / "logistic.py").write_text(LOGISTIC_LAW)
    monkeypatch.setattr(laws, "__path__", [*laws.__path__, str(tmp_path)])
    monkeypatch.setattr(laws, "_modules", laws._modules.__wrapped__)
    summary = solve(base_config(**SMALL, name="logistic", protocol="unconstrained")).summary
    truth = logistic.cdf(-summary.tolerance_bp, loc=-0.1, scale=0.2)
    assert 0.05 < summary.reject_probability == pytest.approx(truth)
