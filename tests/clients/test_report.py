"""The figures on a log small enough to work by hand, the statement, the file and the command."""

import csv
import json
import logging

import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook import LastlookError
from lastlook.cli import cli
from lastlook_precompute.clients.tier_file import read_tiers
from tests.clients.desks import START_S, make_logs


def at(seconds):
    return round((START_S + seconds) * 1000)


# The mid is 1, falls 1 bp at 100 s, and falls another at 130 s.
TICKS = pl.DataFrame(
    {
        "time": [at(second) for second in range(400)],
        "mid": [1.0] * 100 + [0.9999] * 30 + [0.9998] * 270,
    }
)
REQUESTS = pl.DataFrame(
    [
        (at(80), at(79.8), "acme", "bid", 2, 0.99995, True, None, 0.99995),
        (at(100.1), at(99.9), "acme", "bid", 5, 0.99995, False, "slippage", None),
        (at(100.15), at(99.9), "acme", "ask", 1, 1.00005, True, None, 1.00002),
        (at(200), at(199.8), "rival", "bid", 10, 0.99975, False, "size", None),
        (at(390), at(389.8), "acme", "bid", 2, 0.99975, True, None, 0.99975),
    ],
    ["time", "quote_time", "client", "side", "size", "price", "accepted", "reason", "fill_price"],
    orient="row",
)


def acme(report):
    return report.clients.filter(client="acme").row(0, named=True)


def test_a_statement_shows_amounts_as_small_as_ounces():
    ounces = REQUESTS.with_columns(pl.col("size") * 100)
    words = repr(lastlook.clients(ounces, TICKS, client="acme", size_unit="units")).split()
    assert {"0.0010", "0.00050", "0.000030"} <= set(words)  # volume, cost and improvement


def test_each_figure_is_as_worked_by_hand(caplog):
    expected = {
        "requests": 4,
        "volume": 10,
        "fill_ratio": 0.75,
        "fill_ratio_by_volume": 0.5,
        "rejected": 1,
        "rejected_slippage": 1,
        "rejected_size": 0,
        "rejection_cost": 5,
        "improved": 1,
        "improvement": 0.3,
        "mark_bp": (0 - 1 + 1 + 0) / 4,
        "markout_15s_bp": 0,
        "markout_30s_bp": (1 + 1 - 1) / 3,
        "markout_bp": (2 + 1 - 1) / 3,
        "profit": 2 * -1.5 + 1 * 2.2 + 2 * 0.5,
        "profit_bp": -0.8 / 3,
        "left_out": 1,
    }
    with caplog.at_level(logging.WARNING):
        report = lastlook.clients(REQUESTS, TICKS)
    assert {key: acme(report)[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    assert acme(report)["markout_low_bp"] is None  # so short a log gives no interval
    assert report.tiers.select("clients", "requests", "rejected_size").row(0) == (2, 5, 1)
    assert "1 of 5 requests have no mark-out" in caplog.text


def test_it_works_without_quote_times_reasons_or_fill_prices():
    report = lastlook.clients(REQUESTS.drop("quote_time", "reason", "fill_price"), TICKS)
    assert acme(report)["rejection_cost"] == pytest.approx(5, abs=1e-3)
    assert acme(report)["improvement"] is None
    assert "no quote times" in report.cautions[-1]


def test_ticks_too_sparse_to_tell_before_from_after_get_a_caution():
    assert "about 20 s apart" in lastlook.clients(REQUESTS, TICKS[::20]).cautions[-1]


def test_requests_that_met_a_frozen_feed_are_left_out():
    requests, ticks = make_logs(0, hours=4, requests=1000)
    frozen = pl.col("time").is_between(at(3600), at(7200))
    stuck = ticks.with_columns(pl.when(~frozen).then("mid").forward_fill())
    left_out = lastlook.clients(requests, stuck).as_dict()["left_out"]
    assert 0 <= left_out - len(requests.filter(frozen)) < 15


def test_logs_that_name_different_pairs_are_refused():
    pair = {"requests": (REQUESTS, "EUR/USD"), "ticks": (TICKS, "GBPUSD")}
    with pytest.raises(LastlookError, match="different instruments: 'EURUSD', 'GBPUSD'"):
        lastlook.clients(*(log.with_columns(symbol=pl.lit(name)) for log, name in pair.values()))


def test_a_period_and_a_horizon_choose_what_is_measured():
    period = {"start": "2026-01-05T00:01:20Z", "end": "2026-01-05T00:01:40.1Z"}
    row = acme(lastlook.clients(REQUESTS, TICKS, markout_s=25, **period))
    assert (row["requests"], row["markout_bp"]) == (1, pytest.approx(1))


def test_a_statement_is_the_same_whoever_else_is_in_the_log():
    statement = lastlook.clients(REQUESTS, TICKS, client="acme")
    alone = lastlook.clients(REQUESTS.filter(client="acme"), TICKS, client="acme")
    assert (statement.html, statement.as_dict()) == (alone.html, alone.as_dict())
    assert not {"tier", "profit"} & {*statement.clients.columns, *statement.moves.columns}
    treated = statement.moves.select("favours", "requests", "rejected", "improved").rows()
    assert treated == [("client", 1, 1, 0), ("neither", 2, 0, 0), ("dealer", 1, 0, 1)]


def test_names_stay_text_in_the_file_and_the_page(tmp_path):
    names = ["007", "7", "'007", "=1+1", "<b>x", "3/4", 'Société, "A"', "1e5", "# 1", "-", ""]
    requests, ticks = make_logs(0, harmless=len(names), hours=2, requests=600)
    renamed = requests.with_columns(
        pl.col("client").replace({f"harmless-{n}": name for n, name in enumerate(names)})
    )
    out, plot = tmp_path / "clients.csv", tmp_path / "clients.html"
    report = lastlook.clients(renamed, ticks, tiers=3, out=out, plot=plot)
    header, *rows = csv.reader(out.read_text("utf-8-sig").splitlines())
    assert header[:2] == ["client", "tier"]
    assert {"'007", "7", "'=1+1", "'3/4", "'1e5"} < {row[0] for row in rows}
    assert read_tiers(out).tiers == report.tier_of | {"*": report.newcomers}
    assert len(read_tiers(report).tiers_of(names)) == len(names)
    page = plot.read_text()
    assert "&lt;b&gt;x" in page
    assert "<b>" not in page
    assert page.count("<figure>") == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tiers": 17}, "from 1 to 16"),
        ({"tiers": 3}, "more than the 2 clients"),
        ({"tiers": 1, "client": "acme"}, "--client or --tiers"),
        ({"client": "acme", "out": "clients.csv"}, "statement has none"),
        ({"client": "acne"}, "no client 'acne'. They have 'acme'"),
        ({"start": "2026-01-06"}, "The log runs from 2026-01-05T00:01:20Z"),
        ({"end": "soon"}, "--to is 'soon'"),
        ({"markout_s": 600}, "do not run on for 600 s after any request"),
        ({"out": "same", "plot": "same"}, "are both same"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(keywords, message):
    with pytest.raises(LastlookError, match=message):
        lastlook.clients(REQUESTS, TICKS, **keywords)


def test_requests_without_clients_are_refused():
    with pytest.raises(LastlookError, match="--columns client="):
        lastlook.clients(REQUESTS.drop("client"), TICKS)


def test_the_command_prints_the_report_and_never_overwrites_a_log(tmp_path):
    REQUESTS.write_csv(requests := tmp_path / "requests.csv")
    TICKS.write_csv(ticks := tmp_path / "ticks.csv")

    def run(*more):
        words = ["clients", "--requests", requests, "--ticks", ticks, *more]
        return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False).stdout

    assert json.loads(run("--json")) == lastlook.clients(REQUESTS, TICKS).as_dict()
    assert "acme (?)" in run("--out", tmp_path / "clients.csv")
    assert "rival" not in run("--client", "acme", "--from", "2026-01-05")
    with pytest.raises(LastlookError, match="is one of the inputs"):
        run("--out", requests)
