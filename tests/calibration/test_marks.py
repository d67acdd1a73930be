"""The fitted law of marks against laws that are known, and against what `Policy` rejects."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr

import lastlook
from lastlook.config.sections import Marks
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.marks.law import fit_law, fit_marks, refit_law
from lastlook_precompute.calibrate.marks.live_weights import marks_vary, weigh
from lastlook_precompute.calibrate.marks.sample import Sample, sample_marks
from lastlook_precompute.calibrate.output.wording import marks_verdict
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import Ticks
from lastlook_precompute.solver.threads import one_blas_thread
from tests.evidence.flows import flow_of, ns
from tests.models import base_config, base_table

DAY_NS = 86_400 * 10**9
TICK_BP = 0.1
FAT = Marks(mean_bp=[0, -0.05, -0.6], sd_bp=[0, 0.2, 0.7], weight=[0.75, 0.19, 0.06])


@pytest.fixture(autouse=True)
def _one_thread():
    with one_blas_thread():
        yield


def sample_of(move_bp, days=10, volatility_bp=30.0, offset_bp=0.4, rung=0):
    """Requests that met these moves, each at its own volatility in place of a measured one."""
    count, wait_ns = len(move_bp), 5 * 10**8
    quote_ns = np.arange(count) * (days * DAY_NS // count)
    tick_ns = np.c_[quote_ns, quote_ns + wait_ns].ravel()
    mid = (np.c_[np.ones(count), 1 + move_bp / 1e4] * np.linspace([1], [2], count)).ravel()
    flow = flow_of(MidPath(Ticks(tick_ns, mid)), quote_ns + wait_ns, 1, wait_ns, rung, offset_bp)
    trailing = SimpleNamespace(at=lambda time_ns: np.broadcast_to(volatility_bp, time_ns.shape))
    market = SimpleNamespace(trailing=trailing, tick_bp=TICK_BP)
    return Sample(flow, market, None, np.full(count, move_bp.mean()), np.full(5, 0.07))


def draw(random, marks, volatility_bp):
    chance = random.random((len(volatility_bp), 1))
    part = (chance > marks.weights_at(volatility_bp).cumsum(axis=1)[:, :-1]).sum(axis=1)
    return random.normal(np.take(marks.mean_bp, part), np.take(marks.sd_bp, part))


def past(marks, move_bp, volatility_bp=30):
    """The chance of an adverse move past each of these."""
    standard = (-np.c_[move_bp] - marks.mean_bp) / np.maximum(marks.sd_bp, 1e-9)
    return ndtr(standard) @ marks.weights_at(volatility_bp)


@pytest.mark.parametrize(
    "truth", [FAT, Marks(mean_bp=[0, 0.3, -1.2], sd_bp=[0, 0.15, 0.2], weight=[0.5, 0.4, 0.1])]
)
def test_a_known_mixture_is_recovered(truth):
    move_bp = draw(np.random.default_rng(0), truth, np.ones(100_000))
    sample = sample_of(move_bp, rung=np.arange(100_000) % 5)
    law = fit_law(sample, "auto", None)
    assert (law.doubt, law.marks.volatility_bp, len(law.marks.sd_bp)) == (None, None, 3)
    assert law.marks.weight[0] == pytest.approx(truth.weight[0], abs=0.005)
    assert law.marks.mean_bp == pytest.approx(truth.mean_bp, abs=0.04)
    assert past(law.marks, [0.3, 0.8, 1.4]) == pytest.approx(past(truth, [0.3, 0.8, 1.4]), rel=0.1)
    assert not marks_vary(sample)


def test_a_far_peak_is_not_dropped_as_freaks():
    move_bp = np.random.default_rng(0).choice([-0.2, 0.2, -9], 10_000, p=[0.49, 0.49, 0.02])
    assert past(fit_marks(sample_of(move_bp)).marks, 4) == pytest.approx(0.02, rel=0.2)


def test_weights_follow_volatility_and_a_thin_row_borrows():
    rows_bp = 10 * 2.0 ** np.arange(5)
    jumps = np.outer((rows_bp / 10) ** 1.5, [0.01, 0.002])
    weight = np.c_[np.ones(5), jumps] / (1 + jumps.sum(axis=1, keepdims=True))
    truth = Marks(mean_bp=FAT.mean_bp, sd_bp=FAT.sd_bp, weight=weight, volatility_bp=rows_bp)
    random = np.random.default_rng(1)
    volatility_bp = np.append(random.uniform(10, 50, 100_000), [150] * 3)
    sample = sample_of(draw(random, truth, volatility_bp), volatility_bp=volatility_bp)
    marks = fit_marks(sample).marks
    assert marks.volatility_bp == tuple(rows_bp)
    for at_bp, within in [(15, 0.25), (40, 0.15), (150, 0.5)]:
        assert past(marks, 0.6, at_bp) == pytest.approx(past(truth, 0.6, at_bp), rel=within)


def test_the_wildest_row_keeps_some_of_the_atom():
    random = np.random.default_rng(1)
    volatility_bp = np.exp(random.uniform(np.log(5), np.log(300), 20_000))
    moved = random.random(20_000) < 1 / (1 + (60 / volatility_bp) ** 3)
    marks = fit_marks(sample_of(moved * random.normal(-1, 0.2, 20_000), 2, volatility_bp)).marks
    assert marks.weights_at([60, 320])[:, 0] == pytest.approx([0.5, 0.1], abs=0.04)


def test_the_tail_is_what_the_policy_rejects_in_whole_ticks():
    """Half a tick of move is a whole tick of slippage or none, as the mid lay between ticks."""
    random = np.random.default_rng(2)
    halves = np.rint(draw(random, FAT, np.ones(40_000)) / 3 / (TICK_BP / 2))
    marks = fit_marks(sample_of(halves * TICK_BP / 2)).marks
    policy, slippage = lastlook.Policy(base_table()), []
    for mid, move in zip(random.uniform(1, 1.001, len(halves)), halves * 5e-6, strict=True):
        price = policy.quote(mid, 0, 0).levels[0].bid.price
        slippage.append(policy.validate("bid", 1, price, mid + move, 0, 0).slippage_bp)
    tolerances_bp = (np.arange(5) + 0.5) * TICK_BP
    rejected = (np.array(slippage) < -tolerances_bp[:, None]).mean(axis=1)
    assert past(marks, tolerances_bp) == pytest.approx(rejected, rel=0.1)


def test_the_interval_is_by_days_and_covers():
    def tail(seed, spread):
        random = np.random.default_rng(seed)
        share = 0.03 * random.lognormal(-(spread**2) / 2, spread, 8).repeat(2000)
        jumps = random.normal(-1, 0.3, len(share)) * (random.random(len(share)) < share)
        return fit_marks(sample_of(jumps, days=8)).tail

    steady, *clustered = tail(0, 0), *(tail(seed, 0.5) for seed in range(30))
    at = np.abs(steady.move_bp - 0.75).argmin()
    truth = 0.03 * ndtr(0.25 / 0.3)
    assert sum(each.low[at] < truth < each.high[at] for each in clustered) >= 26
    widths = [np.log(each.high[at] / each.low[at]) for each in (steady, *clustered)]
    assert np.median(widths[1:]) > 2.5 * widths[0]


@pytest.mark.parametrize(("requests", "days"), [(20_000, 1), (20_000, 2), (1000, 10), (40, 10)])
def test_short_logs_never_give_a_confident_law(requests, days):
    sample = sample_of(draw(np.random.default_rng(3), FAT, np.ones(requests)), days)
    law = fit_law(sample, "fitted", None)
    assert ("it takes" if law.marks else "log more") in law.doubt
    assert (law.marks is None) == (requests == 40)
    if days < 3:
        assert np.isnan(law.tail.low).all()


def test_pouncers_are_taken_at_the_offsets_that_will_be_quoted():
    """The logs' offsets are mostly tighter than the best, where far more of the flow pounces."""
    random, ladder = np.random.default_rng(4), base_config().ladder

    def requests(offsets_bp):
        rung = random.choice(5, 400_000, p=np.divide(ladder.requests_per_day, 3900))
        offset_bp = offsets_bp(rung)
        move_bp = -random.exponential(0.25, len(rung)) * (random.random(len(rung)) < 0.15)
        keen = np.exp(-np.take(ladder.price_sensitivity, rung) * offset_bp)
        asks = random.random(len(rung)) < np.where(-move_bp > offset_bp + 0.1, 1, keen / 2)
        return move_bp[asks], offset_bp[asks], rung[asks]

    def solved(marks):
        keys = base_config(inventory_limit=20, volatility_bp=30, toxicity_bp=0).as_keys()
        return lastlook.solve(keys | {"marks": marks})

    def predicted_over_true(marks):
        table = solved(marks)
        held = random.normal(0, table.summary.typical_inventory, 1000).clip(-19, 19)
        ladders = lastlook.Policy(table).quote_many(1.0, held, table.summary.stationary_score)
        offsets_bp = np.nan_to_num(ladders.bid_offset_bp, nan=100)
        move_bp, _, rung = requests(lambda n: offsets_bp[random.integers(1000, size=len(n)), n])
        tolerance_bp = np.nanmedian(ladders.bid_tolerance_bp, axis=0)[rung]
        return past(marks, tolerance_bp).mean() / np.mean(-move_bp > tolerance_bp)

    best_bp = 1 / np.array(ladder.price_sensitivity)
    move_bp, offset_bp, rung = requests(lambda n: best_bp[n] * random.uniform(0, 1.3, len(n)))
    sample = sample_of(move_bp, offset_bp=offset_bp, rung=rung)
    plain = fit_law(sample, "auto", None)
    assert marks_vary(sample)
    weighted = refit_law(plain, sample, weigh(sample, plain.marks, solved(plain.marks)))
    assert predicted_over_true(plain.marks) < 0.75
    assert predicted_over_true(weighted.marks) == pytest.approx(1, abs=0.15)


def test_marks_that_are_mostly_zero_are_fitted_though_rounding_could_explain_them():
    move_bp = np.random.default_rng(0).choice([-TICK_BP, 0, TICK_BP], 5000, p=[0.03, 0.94, 0.03])
    law = fit_law(sample_of(move_bp, volatility_bp=10), "auto", None)
    assert law.normal_p_value == 1
    assert past(law.marks, TICK_BP / 2) == pytest.approx(0.03, abs=0.005)
    assert marks_verdict(law).startswith("94% of the marks are exactly zero")


def test_auto_keeps_the_normal_law_on_rounded_prices_unless_they_seldom_move():
    kept = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        volatility_bp, wait_s = np.exp(random.uniform(np.log([10, 0.005]), np.log([300, 1])))
        quote_s = np.sort(random.uniform(0, 86_400, 4000))
        asked_s = quote_s + wait_s * random.uniform(0.5, 1.5, len(quote_s))
        time_s = np.unique([quote_s, asked_s])
        by_hour = volatility_bp * np.where(time_s // 3600 % 12 < 6, 1, 1 + seed % 3)
        moves_bp = random.normal(0, by_hour * np.sqrt(np.diff(time_s, prepend=0) / 86_400))
        grid = random.choice([1e-12, 5e-6, 1e-5, 1e-4])
        ticks = Ticks(ns(time_s), (np.exp(moves_bp.cumsum() / 1e4) / grid).round() * grid)
        market = MarketFit(ticks, ticks, 1e-5, Assumptions())
        flow = flow_of(market.mids, ns(asked_s), wait_ns=ns(asked_s) - ns(quote_s), sizes=[1])
        law = fit_law(sample_marks(flow, market, Assumptions())[0], "auto", None)
        kept += law.normal_p_value > 0.001 and (law.marks is None or law.zero_share > 0.75)
    assert kept >= 95
