import pytest

from lastlook_service.counters import CAPACITY_BYTES, Counters
from lastlook_service.http.timings import BUCKETS_S, Timings
from tests.http.common import QUOTE, TRADE, metric, samples
from tests.servers import serving


def test_requests_and_decisions_are_counted(client):
    def counts():
        return [
            metric(client, "lastlook_requests_total", route="/v1/validate", status="200"),
            metric(client, "lastlook_requests_total", route="/v1/validate", status="422"),
            metric(client, "lastlook_requests_total", route="/readyz", status="200"),
            metric(client, "lastlook_decisions_total", model="EURUSD", reason="accepted"),
            metric(client, "lastlook_decisions_total", model="EURUSD", reason="slippage"),
            metric(client, "lastlook_request_duration_seconds_count", route="/v1/validate"),
        ]

    before = counts()
    for changes in ({}, {"model": "eur/usd"}, {}, {"mid": 1.083}, {"score": 2}, {"score": None}):
        client.post("/v1/validate", json=TRADE | changes)
    client.get("/readyz")
    assert [now - then for now, then in zip(counts(), before, strict=True)] == [4, 2, 1, 3, 1, 6]


def test_no_label_comes_from_a_caller(client):
    client.post("/v1/quote", json=QUOTE | {"model": "intruder"})
    client.post("/v1/validate", json=TRADE | {"model": "e-u-r-u-s-d"})
    for path in ("/intruder", "/v1/intruder", "/static/intruder", "/readyz?intruder"):
        client.get(path)
    text = client.get("/metrics").text
    assert "intruder" not in text
    assert "e-u-r" not in text


def test_tables_are_reported_under_their_own_names(client, policies):
    infos = [sample.labels for sample in samples(client) if sample.name == "lastlook_table_info"]
    assert {info["model"]: info["version"] for info in infos} == {
        name: policy.version for name, policy in policies.items()
    }
    assert 0 < metric(client, "lastlook_table_age_seconds", model="EURUSD") < 3600


def test_a_bucket_holds_its_upper_bound():
    timings = Timings(counters := Counters(), "/", 200)
    for seconds in (1e-6, 5e-6, 6e-6, 7.0):
        timings.observe(seconds)
    (row,) = counters.totals().values()
    assert row == [2, 1, *[0] * (len(BUCKETS_S) - 3), 1, pytest.approx(7.000012)]


def test_counters_sum_over_workers(tmp_path):
    one, other = Counters(tmp_path), Counters(tmp_path)
    one.row(("a", "é"), 2)[0] += 1
    other.row(("b",), 1)[0] += 5
    other.row(("a", "é"), 2)[0] += 2
    assert one.totals() == other.totals() == {("a", "é"): [3, 0], ("b",): [5]}


def test_full_counters_keep_what_they_have():
    counters = Counters()
    counters.row(("kept",), 1)[0] += 1
    counters.row(("too long",), CAPACITY_BYTES // 8)[0] += 1
    assert counters.totals() == {("kept",): [1]}


def test_counters_are_there_before_their_first_rise(folder):
    with serving(folder) as server:
        found = [(s.name, s.labels, s.value) for s in samples(server.client)]
    assert ("lastlook_decisions_total", {"model": "EURUSD", "reason": "slippage"}, 0) in found
    assert ("lastlook_requests_total", {"route": "/v1/quote", "status": "503"}, 0) in found
