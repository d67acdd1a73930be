"""The replay against the simulator, a cash account, and itself without its shortcuts."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook import LastlookError, Policy, TrailingVolatility
from lastlook.config.sections import Hedging, Marks, ReferenceMarket
from lastlook_precompute.backtest import backtest, crowd, dealer, hedger
from lastlook_precompute.backtest.crowd import Crowd
from lastlook_precompute.backtest.figures import RunMean
from lastlook_precompute.backtest.ledger import add_up
from lastlook_precompute.backtest.prediction import predict
from lastlook_precompute.backtest.rivals import solve_rivals
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.backtest.tilt import AverageMarks, DemandTilt, LatencyMoves
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import Ticks
from tests.backtest.markets import SECOND_NS, gaussian_ticks, jumpy_ticks, ticks_of, with_spreads
from tests.models import base_config, base_table
from tests.simulation.desks import HEDGING, MARKS, ruled_table

OPTIONS = {
    "protocol": "unconstrained",
    "latency_ms": (500, 1000, 1000, 1500, 2000),
    "toxicity_bp": 0.25,
    "toxicity_decay": 0.8,
    "demand": "logistic",
    "half_demand_bp": 0.1,
    "half_life_s": 900,
    "reject_penalty": 0.05,
    "score_penalty": 300,
    "markout_bp": (0.3, 0.2, 0.2, 0.1, 0.1),
}
ONE_SIZE = {"sizes": (1,), "requests_per_day": 4000, "price_sensitivity": 3, "latency_ms": 1000}
ONE_SIZE |= {"toxicity_bp": 0, "toxicity_decay": 0}
AXIS = {"volatility_bp": 60, "volatility_range_bp": (50, 80), "inventory_limit": 30}
AXIS["hedging"] = Hedging(**HEDGING | {"cost_bp": 0.02})
FOLLOWING = AXIS | {"risk_aversion": 0.02, "markout_bp": 0.3}
FOLLOWING["market"] = ReferenceMarket(spread_bp=1, follow=0.9, volatility_power=1, halt_multiple=9)


def crowd_of(table, ticks):
    return Crowd(table, Tape(MidPath(ticks), table.config))


def events_of(table, ticks, runs=1):
    crowd, events = crowd_of(table, ticks), []
    trader = dealer.Dealer(table, crowd)
    for run in range(runs):
        trader.start(seed=0, run=run)
        for period in crowd.periods(seed=0, run=run):
            trader.trade(period)
        events += trader.events
    return events


@pytest.mark.parametrize("changes", [{}, OPTIONS], ids=["base", "options"])
def test_on_gaussian_ticks_the_replay_is_the_model(changes, caplog):
    table, hours, runs = base_table(tick=1e-6, **changes), 12, 12
    caplog.clear()
    result = backtest(table, gaussian_ticks(hours), runs=runs, fixed_tolerance_bp=0.6)
    model = lastlook.simulate(table, paths=1000, hours=hours)
    ours, ledger = result.policies["optimal"], result.ledgers["optimal"]

    assert not caplog.records
    assert result.volatility_bp == pytest.approx(100, rel=0.06)
    assert result.predicted_reject_rate == pytest.approx(table.summary.reject_rate)
    rate = model.reject_rate
    assert abs(result.reject_rate - rate) < 4 * math.sqrt(rate / (runs * ours.requests.mean))
    assert abs(ours.requests.mean - model.requests / 1000) < 4 * ours.requests.stderr
    gains, truth = (ledger.objective - ledger.revaluation)[:, -1], model.values - model.revaluations
    assert abs(gains.mean() - truth.mean()) < 4 * truth.std() / math.sqrt(runs)
    assert ours.risk.mean == pytest.approx(model.revaluations.std(), rel=0.15)
    assert result.policies["firm"].reject_rate == RunMean(0, 0)
    assert (ours.improvement.mean > 0) == (table.config.protocol == "symmetric")


def test_the_ledger_is_a_cash_account_of_the_policys_decisions(monkeypatch):
    table, ticks, calls = base_table(inventory_limit=25), gaussian_ticks(3), []

    class Recorder:
        def __init__(self, served):
            self.policy = Policy(served)
            self.quote, self.table = self.policy.quote, served

        def validate(self, side, size, *arguments, **options):
            decision = self.policy.validate(side, size, *arguments, **options)
            if self.policy.table is table:
                calls.append((size if side == "bid" else -size, decision))
            return decision

    monkeypatch.setattr(dealer, "Policy", Recorder)
    ours = backtest(table, ticks, runs=2, fixed_tolerance_bp=0.6).policies["optimal"]
    fills = [(quantity, d.fill_price) for quantity, d in calls if d.accepted]
    profit = sum(quantity * (ticks.mid[-1] - price) for quantity, price in fills)
    # The ledger takes each bp of the mid at the time, and the mid stays within 1% of its start.
    assert 2 * ours.profit.mean == pytest.approx(1e4 * profit / ticks.mid[0], rel=0.01)
    assert 2 * ours.requests.mean == len(calls)
    assert ours.reject_rate.mean == sum(d.reason == "slippage" for _, d in calls) / len(calls) > 0
    improvement = sum(abs(quantity) * d.improvement_bp for quantity, d in calls)
    assert 2 * ours.improvement.mean == pytest.approx(improvement)
    assert all(price == round(price, 5) for _, price in fills)
    assert max(abs(d.inventory) for _, d in calls) <= 25


def test_clients_hit_the_quote_of_one_latency_ago(monkeypatch):
    """The latency is so long that other trades often move the inventory and score within it."""
    table, ticks, hits = base_table(latency_ms=20_000, smoothing=0.1), gaussian_ticks(6), []
    policy = Policy(table)

    class Recorder:
        def __init__(self, served):
            self.table = served

        def quote(self, mid, inventory, score, volatility_bp, **options):
            self.shown = mid, inventory, score
            return policy.quote(*self.shown, **options)

        def validate(self, side, size, price, *arguments, **options):
            level = policy.quote(*self.shown).levels[table.config.ladder.sizes.index(size)]
            assert price == getattr(level, side).price
            hits.append(self.shown)
            return policy.validate(side, size, price, *arguments, **options)

    monkeypatch.setattr(dealer, "Policy", Recorder)
    events = events_of(table, ticks)
    time_ns = np.array([event.time_ns for event in events])
    states = np.array([(0, 0), *((event.inventory, event.score) for event in events)])
    quote_ns = time_ns - 20 * SECOND_NS
    then = states[np.searchsorted(time_ns, quote_ns, side="right")]
    assert np.array_equal(hits, np.c_[MidPath(ticks).at(quote_ns), then])
    assert (then != states[:-1]).sum(axis=0).min() > 20


@pytest.mark.parametrize("changes", [{"risk_aversion": 0.03}, OPTIONS, AXIS, FOLLOWING, None])
def test_dismissing_candidates_without_a_quote_loses_none(changes, monkeypatch):
    table = base_table(**changes) if changes else ruled_table()
    ticks = with_spreads(gaussian_ticks(1, 60), np.random.default_rng(0).lognormal(0, 1, 720))
    monkeypatch.setattr(dealer, "FIRST_LAYER", 0)
    monkeypatch.setattr(crowd, "FIRST_LAYER", 0)
    monkeypatch.setattr(dealer, "MAX_LAYER", 6)
    monkeypatch.setattr(crowd, "_PERIOD_REQUESTS", 20)
    quick, ceilings = events_of(table, ticks, runs=2), dealer._ceilings
    monkeypatch.setattr(dealer, "_ceilings", lambda *arguments: ceilings(*arguments) + 1e9)
    assert len(quick) > 50
    assert events_of(table, ticks, runs=2) == quick


@pytest.mark.parametrize("demand", [{}, {"demand": "logistic", "half_demand_bp": 0.1}])
def test_one_candidates_demand_is_the_simulators(demand):
    clients = crowd_of(base_table(protocol="firm", **demand), gaussian_ticks(1))
    for column, offset_bp, width, score in [(0, 0.4, 1, 0), (3, -0.7, 2.5, 0.3), (9, 6, 0.5, 1)]:
        ours = dealer._Column(clients, [None], column).demand(0, offset_bp, width, score)
        assert ours == pytest.approx(clients.clients.intensity(column, offset_bp / width, score))


def test_hedging_is_skipped_only_where_the_table_would_not_hedge():
    table = base_table(**AXIS)
    volatilities_bp = np.random.default_rng(0).uniform(50, np.repeat([55, 65, 80], 60))
    bands = hedger._bands(table, volatilities_bp).repeat(60)
    rates = map(Policy(table).hedge, bands, volatilities_bp)
    assert not any(rate.millions_per_minute for rate in rates)
    assert bands[0] > bands[-1] > 0


def test_rivals_meet_the_same_clients():
    """A tolerance that is never reached is a firm quote, and must trade exactly like one."""
    ticks = gaussian_ticks(2)
    first, again, other = (
        backtest(base_table(), ticks, runs=3, fixed_tolerance_bp=5, seed=seed) for seed in (0, 0, 1)
    )
    firm, fixed = first.policies["firm"], first.policies["fixed_tolerance"]
    assert (firm.profit, firm.requests) == (fixed.profit, fixed.requests)
    assert first.as_dict() == again.as_dict() != other.as_dict()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("toxicity_bp", [0, 0.03, 0.1])
def test_on_fat_tails_the_tilt_keeps_the_rate_and_gives_the_toxicity(sign, toxicity_bp):
    ticks = jumpy_ticks(24)
    tape, latency_ns = Tape(MidPath(ticks), base_config()), SECOND_NS * 7 // 10
    tilt = DemandTilt(LatencyMoves(tape, latency_ns), sign, toxicity_bp, np.full(2, toxicity_bp))
    time_ns, _ = tilt.draw(200_000, (0, tape.end_ns), np.random.default_rng(0))
    now, stale = (MidPath(ticks).at(time_ns - ago) for ago in (0, latency_ns))
    marks_bp = sign * 1e4 * np.log(now / stale)
    assert abs(time_ns.size - 200_000 * tape.days) < 4 * math.sqrt(200_000)
    assert marks_bp.mean() == pytest.approx(-toxicity_bp, abs=0.002)
    assert np.unique(time_ns // SECOND_NS, return_counts=True)[1].max() < 0.002 * time_ns.size


@pytest.mark.parametrize(("past_bp", "keener"), [(0.1, 5), (0.4, 100), (0.7, 500)])
def test_the_tilt_takes_its_tail_from_a_law_of_marks(past_bp, keener):
    """The law is that of clients who pounce on any move past a threshold."""
    ticks = jumpy_ticks(48)
    tape, moves_bp = Tape(MidPath(ticks), base_config()), 1e4 * np.diff(np.log(ticks.mid))
    marks_bp, counts = np.unique(moves_bp.round(2), return_counts=True)
    weights = counts * np.where(marks_bp < -past_bp, keener, 1)
    law = AverageMarks(marks_bp, 0 * marks_bp, weights / weights.sum())

    def error(*marks):
        moves = LatencyMoves(tape, SECOND_NS // 2)
        tilt = DemandTilt(moves, 1, law.toxicity_bp, np.full(2, law.toxicity_bp), *marks)
        time_ns, _ = tilt.draw(100_000, (0, tape.end_ns), np.random.default_rng(0))
        drawn_bp = moves_bp[MidPath(ticks).index_at(time_ns) - 1]
        assert drawn_bp.mean() == pytest.approx(-law.toxicity_bp, rel=0.05)
        return abs(np.log(np.mean(drawn_bp < -0.7) / law.weight[marks_bp < -0.7].sum()))

    assert error(law) < min(np.log(1.3), error())


@pytest.mark.parametrize(
    ("mean_bp", "risk_aversion", "busier"),
    [(MARKS["mean_bp"], 0.001, "volatile"), ((0, 0, 0), 3, "calm")],
    ids=["toxic clients ask more in volatile hours", "wide quotes get fewer requests"],
)
def test_the_prediction_weights_each_moment_by_its_requests(mean_bp, risk_aversion, busier):
    rows = {"weight": [[0.9, 0.09, 0.01], [0.6, 0.25, 0.15]], "volatility_bp": [20, 40]}
    axis = {"volatility_bp": 30, "volatility_range_bp": (20, 45), "inventory_limit": 2}
    marks = Marks(**MARKS | rows | {"mean_bp": mean_bp})
    table = base_table(**ONE_SIZE | axis, marks=marks, risk_aversion=risk_aversion)
    ticks, trailing = gaussian_ticks(24, (15, 35), step_s=1), TrailingVolatility(30)
    live_bp = list(map(trailing.update, ticks.time_ns / SECOND_NS, ticks.mid))
    solved = np.interp(live_bp, table.volatility_bp, [s.reject_rate for s in table.summaries])
    predicted, _ = predict(table, crowd_of(table, ticks))
    asked_ns = [event.time_ns for event in events_of(table, ticks, runs=6)]
    assert predicted == pytest.approx(
        solved[MidPath(ticks).index_at(np.array(asked_ns))].mean(), rel=0.04
    )
    assert {"volatile": 1, "calm": -1}[busier] * (predicted / solved.mean() - 1) > 0.05


def test_a_markout_is_charged_once_where_the_ticks_already_drift_after_requests():
    """Half of each move comes again 5 s later, so toxic clients have a mark-out in these ticks."""
    moves_bp = 0.3 * np.random.default_rng(0).standard_normal(12 * 3600)
    ticks = ticks_of(moves_bp + 0.5 * np.roll(moves_bp, 5), step_s=1)
    table = base_table(protocol="firm", toxicity_bp=0.3, markout_bp=0.25, inventory_limit=40)
    crowd, events = crowd_of(table, ticks), events_of(table, ticks)
    level_bp = 1e4 * np.log(ticks.mid)
    slope = np.polyfit(np.diff(level_bp)[:-60], level_bp[61:] - level_bp[1:-60], 1)[0]
    assert 0.3 < slope < 0.6  # what the next minute adds for each bp of the last second
    assert np.mean(crowd.tape_markout_bp) == pytest.approx(0.3 * slope, abs=0.01)

    times_ns = np.array([0, crowd.tape.end_ns])
    ledger, totals = add_up(events, table.config, crowd.tape, times_ns)
    edge, markout_cost, volume = (totals[key].item() for key in ("edge", "markout_cost", "volume"))
    fills = np.diff([0] + [event.inventory for event in events])
    to_the_end = ticks.mid[-1] / MidPath(ticks).at(np.array([each.time_ns for each in events]))
    cash = edge + 1e4 * fills @ np.log(to_the_end)
    profit = ledger.objective[-1] + 0.5 * 0.001 * ledger.variance[-1]
    assert markout_cost == pytest.approx(0.25 * volume)
    assert (cash - profit) / volume == pytest.approx(0.25 - 0.3 * slope, abs=0.01)


def test_under_halt_a_request_that_arrives_above_the_axis_is_rejected():
    ticks, keys = gaussian_ticks(2, (20, 300)), {"latency_ms": 120_000, "protocol": "firm"}
    keys |= {"volatility_bp": 60, "volatility_range_bp": (50, 65), "inventory_limit": 200}
    refusing = base_table(**ONE_SIZE | keys)
    halting = replace(refusing, config=refusing.config.replace(above_volatility_range="halt"))
    tape, events = Tape(MidPath(ticks), halting.config), events_of(halting, ticks, runs=2)
    time_ns = np.array([event.time_ns for event in events])
    assert (tape.market_at(time_ns - 120 * SECOND_NS).volatility_bp <= 65).all()
    above = tape.market_at(time_ns).volatility_bp > 65
    assert [event.other_rejections for event in events] == above.tolist()
    assert above.sum() > 3
    answered = [event for event in events if not event.other_rejections]
    assert events_of(refusing, ticks, runs=2) == answered


def test_no_policy_fills_closer_to_the_mid_than_min_offset_bp(tmp_path):
    table = base_table(min_offset_bp=0.6, toxicity_bp=0, latency_ms=1, tick=1e-7)
    assert base_table().summary.spread_bp < 2 * 0.6
    lastlook.simulate(table, paths=1, hours=2, logs=tmp_path)
    quotes = pl.read_csv(tmp_path / "quotes.csv")
    assert (1e4 * (1 - quotes["bid"] / quotes["mid"])).min() == pytest.approx(0.6, abs=1e-4)
    ticks = gaussian_ticks(2)
    rivals = solve_rivals(table.config, 0.5, np.zeros(1))
    for policy in (table, *rivals.values()):
        fills = [each for each in events_of(policy, ticks) if each.volume and not each.adverse_bp]
        assert min(fill.edge / fill.volume for fill in fills) == pytest.approx(0.6, abs=1e-3)


def test_a_weekend_and_its_jump_do_not_count():
    ticks, table = gaussian_ticks(2), base_table(protocol="firm")
    later = np.arange(ticks.mid.size) >= 7200
    parted = Ticks(ticks.time_ns + later * 48 * 3600 * SECOND_NS, ticks.mid * (1 + 0.005 * later))
    whole, figures = (backtest(table, each, runs=4) for each in (ticks, parted))
    assert figures.hours == pytest.approx(2, abs=0.001)
    ours, truth = figures.policies["optimal"], whole.policies["optimal"]
    assert ours.risk.mean == pytest.approx(truth.risk.mean, rel=0.3)
    assert ours.requests.mean == pytest.approx(truth.requests.mean, rel=0.1)
    assert ours.toxicity_bp.mean == pytest.approx(0.1, abs=0.05)
    assert np.abs(np.diff(Tape(MidPath(parted), table.config).level_bp)).max() < 2


def test_the_trailing_volatility_follows_and_never_looks_ahead():
    config = base_config(volatility_bp=50)
    calm, wild = (Tape(MidPath(gaussian_ticks(8, (20, late))), config) for late in (20, 200))
    before = calm.steps_ns < 4 * 3600 * SECOND_NS
    assert calm.trailing_bp[0] == 50
    assert wild.trailing_bp[before] == pytest.approx(calm.trailing_bp[before])
    assert calm.trailing_bp[100:].mean() == pytest.approx(20, rel=0.1)
    assert wild.trailing_bp[-200:].mean() == pytest.approx(200, rel=0.15)


def test_an_axis_is_fed_and_nothing_is_quoted_above_it(caplog):
    result = backtest(base_table(**AXIS), gaussian_ticks(4, (20, 300)), runs=2)
    assert result.unquoted_share == pytest.approx(0.5, abs=0.02)
    assert "widen volatility_range_bp" in caplog.text
    band = base_table(**AXIS).summaries[-1].hedge_band
    calm, wild = (result.times_hours > 0.2) & (result.times_hours < 2), result.times_hours > 2.2
    assert (result.table_volatilities_bp[calm] == 50).all()
    for name, ledger in result.ledgers.items():
        # The plain rule's one spread is wide for the smallest size, which is most of the requests.
        assert np.ptp(ledger.requests[:, calm], axis=1).min() > (50 if name == "plain" else 100)
        assert not np.ptp(ledger.requests[:, wild], axis=1).any()
        assert (np.diff(np.abs(ledger.inventory[:, wild])) <= 0).all()  # it only hedges
        assert np.abs(ledger.inventory[:, -1]).max() <= band


@pytest.mark.parametrize(("volatility_bp", "is_plausible"), [(3, False), (40, True), (1000, False)])
def test_a_far_volatility_is_first_doubted(volatility_bp, is_plausible, caplog):
    backtest(base_table(protocol="firm"), gaussian_ticks(1, volatility_bp), runs=2)
    assert "solved for a volatility of 100 bp a day, far from the file's" in caplog.text
    assert "Check how the file was read" in caplog.text
    assert ("solve with" in caplog.text) == is_plausible
    assert ("moves too little within the latency" in caplog.text) == (volatility_bp == 3)


def test_stale_quotes_are_not_counted_as_slippage():
    table = base_table(protocol="firm", max_quote_age_ms=900)
    ours = backtest(table, gaussian_ticks(1), runs=2).policies["optimal"]
    assert ours.other_rejections == ours.requests
    assert ours.reject_rate.mean == ours.profit.mean == 0


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"runs": 1}, "runs must be a whole number from 2"),
        ({}, {"seed": -1}, "seed must be"),
        ({}, {"fixed_tolerance_bp": float("nan")}, "fixed tolerance must be"),
        ({"protocol": "firm"}, {"fixed_tolerance_bp": 0.5}, "take no tolerance"),
        ({"tick": 0.001}, {}, "same pair"),
        ({"tick": 0.1}, {}, "cannot price these ticks"),
        ({"protocol": "firm", "latency_ms": 1e7}, {}, "shorter than EURUSD's latency"),
        ({"protocol": "firm", "requests_per_day": 1e6}, {"runs": 1000}, "Use fewer runs"),
    ],
)
def test_a_wrong_or_huge_backtest_is_refused(changes, arguments, message):
    with pytest.raises(LastlookError, match=message):
        backtest(base_table(**changes), gaussian_ticks(1), **arguments)
