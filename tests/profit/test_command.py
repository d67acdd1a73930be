"""`lastlook pnl`: its files, its JSON and its page."""

import json

import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from tests.models import base_table
from tests.profit.desks import desk

DESK = desk()


@pytest.fixture
def flags(tmp_path):
    return ["pnl", *DESK.write(tmp_path)]


def test_the_command_prints_json_and_writes_a_page_in_which_names_stay_text(flags, tmp_path):
    names = pl.format("<script>{}", "client")
    DESK.requests.with_columns(client=names).write_csv(tmp_path / "requests.csv")
    done = CliRunner().invoke(cli, [*flags, "--json", f"--plot={tmp_path}/day.html"])
    found, page = json.loads(done.stdout), (tmp_path / "day.html").read_text()
    assert found["total"] == pytest.approx(DESK.accounts()["total"])
    best, *_, worst = (client["client"].removeprefix("<script>") for client in found["clients"])
    assert page.index(f"&lt;script&gt;{best}<") < page.index(f"&lt;script&gt;{worst}<")
    assert "<script" not in page


def test_adjustments_may_have_only_a_header(flags, tmp_path):
    (tmp_path / "adjustments.csv").write_text("time,quantity,price,note,request_id\r\n")
    found = json.loads(CliRunner().invoke(cli, [*flags, "--json"]).stdout)
    assert found["total"] == pytest.approx(lastlook.pnl(DESK.requests, DESK.ticks).total)


@pytest.mark.parametrize("name", ["requests.csv", "ticks.csv", "adjustments.csv", "table.npz"])
def test_the_page_never_replaces_an_input(flags, tmp_path, name):
    base_table().save(tmp_path / "table.npz")
    before = (tmp_path / name).read_bytes()
    flags += [f"--table={tmp_path}/table.npz", f"--plot={tmp_path / name}"]
    assert "would overwrite" in str(CliRunner().invoke(cli, flags).exception)
    assert (tmp_path / name).read_bytes() == before


def test_unequal_arms_fail_the_command_and_leave_the_profit(flags, tmp_path):
    arm = pl.when(pl.col("time") // 600_000 % 4 == 0).then(pl.lit("new")).otherwise(pl.lit("main"))
    DESK.requests.with_columns(arm=arm).write_csv(tmp_path / "requests.csv")
    done = CliRunner().invoke(cli, [*flags, "--json"])
    assert "not given equal time" in str(done.exception)
    found = json.loads(done.stdout)
    assert (found["trial"]["lead"], found["trial"]["low"]) == (None, None)
    assert found["total"] == pytest.approx(DESK.accounts()["total"])
