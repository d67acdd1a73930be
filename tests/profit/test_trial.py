"""A trial's lead, its interval, and the schedules that get no lead."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import lastlook
from benchmarks.prices import DAY_S, MONDAY_S, Prices
from benchmarks.profit import coverage, turns
from benchmarks.rival_dealers import BROKER

PRICES = Prices.made_up(seed=0, days=2, wait_s=10)
TICKS = PRICES.frame()


def times(count, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(PRICES.time_s[1], PRICES.time_s[-20], count))


def report(time_s, arm, wider_bp=0.2, drop=(), **keywords):
    """`arm` is 0 for main, 1 for a variant that earns `wider_bp` more, and 2 for no trial."""
    sign = np.random.default_rng(len(time_s)).choice([1, -1], len(time_s))
    mid, later = PRICES.mid[PRICES.at(time_s)], PRICES.mid[PRICES.at(time_s + 60)]
    price = mid * (1 - sign * (0.5 + wider_bp * (arm == 1)) / 1e4)
    columns = {"time": time_s, "quote_time": time_s - 0.4, "size": 1, "price": price}
    columns |= {"side": np.where(sign > 0, "bid", "ask"), "accepted": True}
    requests = pl.DataFrame(columns | {"arm": np.array(["main", "wide", "", "other"])[arm]})
    found, earned = (
        lastlook.pnl(requests.drop(drop), TICKS, **keywords),
        1e4 * sign * (later - price) / mid,
    )
    if found.trial and found.trial.lead is not None:
        assert found.trial.lead == pytest.approx(
            earned[arm == 1].sum() - earned[arm == 0].sum(), abs=2
        )
    return found


def test_among_rival_dealers_the_interval_holds_the_truth_about_95_times_in_100():
    market = replace(
        BROKER, kinds=tuple(k._replace(looks_per_day=k.looks_per_day / 4) for k in BROKER.kinds)
    )
    lead, *shares = coverage(market, Prices.made_up(seed=1, days=1, wait_s=10), trials=60)
    assert abs(lead) > 20
    assert min(shares) >= 0.88
    assert sum(shares) < 2


def test_the_interval_is_that_of_the_paired_differences():
    """With one request in each slot and no noise but its own, this is Student's paired test."""
    from scipy.stats import ttest_rel

    time_s = MONDAY_S + 300 + 600 * np.arange(40.0)
    arm = turns(time_s, 0)
    found = report(time_s, arm)
    earned = found.through_time.filter(requests=1).select(pl.col("spread") + pl.col("markout"))
    earned = earned.to_numpy().ravel()
    low, high = ttest_rel(earned[arm == 1], earned[arm == 0]).confidence_interval()
    assert (found.trial.low, found.trial.high) == pytest.approx((20 * low, 20 * high))
    assert [arm["arm"] for arm in found.trial.arms] == ["main", "wide"]
    assert found.trial.lead_share == pytest.approx(found.trial.lead / earned[arm == 0].sum())


def test_the_interval_also_holds_the_lead_without_the_inherited_position():
    """Both earn 0.5 bp on a round trip. But "wide" skews, and so pays to unwind what main built."""
    time_s = MONDAY_S + 15 + 30 * np.arange(2000.0)
    arm, held, signs = turns(time_s, 0), 0, []
    for own, luck in zip(arm, np.random.default_rng(0).choice([1, -1], arm.size), strict=True):
        signs.append(-np.sign(held) if own and held else luck)
        held += signs[-1]
    sign = np.array(signs)
    offset_bp = 0.5 + 0.2 * arm * sign * (sign.cumsum() - sign / 2)
    columns = {"time": time_s, "size": 1, "price": 1 - sign * offset_bp / 1e4, "accepted": True}
    columns |= {"side": np.where(sign > 0, "bid", "ask"), "arm": np.where(arm, "wide", "main")}
    trial = lastlook.pnl(pl.DataFrame(columns), TICKS.select("time", mid=1.0)).trial
    assert trial.inherited == pytest.approx(trial.lead)
    assert trial.low < trial.lead < 0 < trial.high < -trial.lead
    assert trial.more_days is None


def test_the_time_between_two_trials_does_not_count():
    hours = (TIME_S - MONDAY_S) / 3600
    trial = report(TIME_S, np.where(abs(hours - 20) < 6, 2, FAIR)).trial
    assert trial.days == pytest.approx(1.5, abs=0.01)


def test_the_days_still_needed_would_make_the_lead_clear_four_times_in_five():
    time_s = times(3000)
    unsure = report(time_s, turns(time_s, 0), wider_bp=0.05)
    trial = unsure.trial
    assert trial.low < 0 < trial.high
    assert trial.days == pytest.approx(2, abs=0.01)
    longer = 1 + trial.more_days / trial.days
    half = (trial.high - trial.low - abs(trial.inherited)) / 2
    errors = min(abs(trial.lead), abs(trial.lead - trial.inherited)) * longer**0.5 * 1.96 / half
    assert errors == pytest.approx(1.96 + 0.84)
    assert f"about {np.ceil(trial.more_days):.0f} more days" in " ".join(repr(unsure).split())
    assert report(time_s, turns(time_s, 0), wider_bp=0.5).trial.more_days == 0


@pytest.mark.parametrize("count", [150, 1000, 20_000])
@pytest.mark.parametrize("seed", range(3))
def test_a_fair_trial_is_never_refused(count, seed):
    """It has empty slots, a pause, late trades with no quote time, and ends mid-pair."""
    time_s = times(count, seed)
    hours = (time_s - MONDAY_S) / 3600
    time_s, hours = (x[abs(hours - 20) > 3.1] for x in (time_s, hours))
    arm = np.where((hours > 2.2) & (hours < 43.1), turns(time_s - 3, seed), 2)
    found = report(time_s, arm, drop=["quote_time"])
    assert (found.trial.problem, found.trial.slot_s, found.cautions) == (None, 600, ())


def test_a_late_trade_that_is_alone_in_its_slot_does_not_take_it():
    time_s = np.sort([*times(100), *(MONDAY_S + 0.2 + 600 * np.arange(1, 280))])
    assert report(time_s, turns(time_s - 0.4, 0)).trial.problem is None


@pytest.mark.parametrize(("slot_s", "shift"), [(600, 1), (60, 0), (300, 1), (3600, 0), (1200, 1)])
def test_other_programs_slots_are_found_and_named(slot_s, shift):
    time_s = times(20_000)
    arm = turns(time_s + shift * slot_s, 0, slot_s)
    found = report(time_s, arm)
    assert found.trial == report(time_s, arm, slot_s=slot_s).trial
    assert found.trial.lead > 0
    assert (f"slots of {slot_s} s" in " ".join(found.cautions)) == (slot_s != 600)


TIME_S = times(12_000)
SLOT, FAIR = (TIME_S // 600).astype(int), turns(TIME_S, 0)


@pytest.mark.parametrize(
    ("arm", "cause"),
    [
        (SLOT % 3 == 0, "main had both slots"),
        (TIME_S > MONDAY_S + DAY_S, "both slots"),
        (FAIR * (TIME_S < MONDAY_S + 1.8 * DAY_S), "main had both slots in 14, and wide in 0"),
        (np.arange(SLOT.size) % 2, "in the same slots"),
        (TIME_S % 600 > 400, "in the same slots"),
        (np.where(FAIR & (SLOT % 10 < 4), 2, FAIR), "main had 57 more slots"),
    ],
)
def test_arms_that_were_not_given_equal_time_get_no_lead(arm, cause):
    trial = report(TIME_S, arm.astype(int)).trial
    assert (trial.refused, trial.lead, trial.low, trial.high) == (True, None, None, None)
    assert "not given equal time" in trial.problem
    assert cause in trial.problem


def test_an_arm_whose_rows_are_missing_gets_no_lead():
    kept = (FAIR == 0) | (SLOT % 10 >= 4)
    assert "more slots" in report(TIME_S[kept], FAIR[kept]).trial.problem


def test_a_lead_needs_two_arms_and_two_pairs():
    assert report(TIME_S, 0 * FAIR).trial is None
    assert "too short" in report(TIME_S, FAIR, end=MONDAY_S + 1200).trial.problem
    three = FAIR * np.where(TIME_S > MONDAY_S + DAY_S, 3, 1)
    assert "3 arms" in report(TIME_S, three).trial.problem
