"""The tiers that are found, against the kinds of client that made the logs."""

import polars as pl
import pytest

import lastlook
from tests.clients.desks import make_logs


def share_placed(report, tier_of_kind):
    """The share of the requests whose client is in the tier of its kind."""
    kind = pl.col("client").str.split("-").list.first()
    right = report.clients.filter(kind.replace_strict(tier_of_kind) == pl.col("tier"))
    return right["requests"].sum() / report.clients["requests"].sum()


@pytest.mark.parametrize("seed", range(3))
def test_three_kinds_of_client_get_three_tiers_in_order_of_harm(seed):
    report = lastlook.clients(*make_logs(seed, harmless=60, fast=6, informed=6))
    assert list(report.tiers["tier"]) == ["benign", "informed", "latency"]
    assert list(report.clients["tier"].unique(maintain_order=True)) == list(report.tiers["tier"])
    tiers = {"harmless": "benign", "informed": "informed", "fast": "latency"}
    assert share_placed(report, tiers) > 0.98


@pytest.mark.parametrize("herds", [False, True])
def test_clients_who_are_all_alike_get_one_tier(herds):
    logs = (make_logs(seed, hours=8, requests=3000, herds=herds) for seed in range(30))
    found = [list(lastlook.clients(*each).tiers["tier"]) for each in logs]
    assert sum(len(tiers) == 1 for tiers in found) >= 28
    assert found.count(["benign"]) >= 26


def test_one_tier_is_named_for_what_its_clients_do():
    report = lastlook.clients(*make_logs(0, harmless=0, informed=20))
    assert list(report.tiers["tier"]) == ["informed"]


@pytest.mark.parametrize("count", [1, 2, 5, 16])
def test_the_tiers_asked_for_are_all_used_and_named_apart(count):
    report = lastlook.clients(*make_logs(0, harmless=14, fast=2, hours=8), tiers=count)
    assert report.clients["tier"].n_unique() == report.tiers["tier"].n_unique() == count
    assert (report.tiers["markout_bp"] - report.tiers["mark_bp"]).is_sorted()


def test_a_client_with_few_requests_is_unsure_and_one_jump_does_not_make_it_a_tier():
    requests, ticks = make_logs(0)
    unlucky = requests.filter(~pl.col("accepted")).head(1).with_columns(client=pl.lit("rare"))
    report = lastlook.clients(pl.concat([requests, unlucky]), ticks)
    unsure = dict(report.clients.select("client", "unsure").rows())
    assert (unsure["rare"], unsure[report.clients["client"][0]]) == (True, False)
    assert len(report.tiers) == 1
