"""The `client` and `reason` columns, and `--where`."""

import csv

import pandas as pd
import pytest

from lastlook.text.tabular import as_text
from lastlook_precompute.clients.tier_file import read_tiers
from lastlook_precompute.evidence.desk_logs import read_dealings
from lastlook_precompute.logs import LogError, ReadOptions, read_time
from lastlook_precompute.logs.sheets import text
from tests.logs.series import QUOTED, REQUESTS, read_requests, text_of

NAMES = ["007", "7", "Acme", "ACME", "=SUM(A1)", "-x", "'t Hooft", "a;=b", "NA", "1e5", "A cme", ""]


def write(path, encoding="utf-8", **columns):
    """`REQUESTS`, with more columns whose values are taken in turn."""
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(["time", "quote_time", "side", "size", "price", "accepted", *columns])
        for n, r in enumerate(REQUESTS):
            more = [values[n % len(values)] for values in columns.values()]
            writer.writerow([r.arrived.ms, r.quoted.ms, r.side, 1, r.price, r.accepted, *more])
    return path


def clients_of(requests):
    return [requests.clients[code] for code in requests.client]


@pytest.mark.parametrize("ending", ["", "\n,,\n"])  # a blank row makes the reader tidy its cells
def test_names_stay_text(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(text, "BLOCK_CHARS", 500)
    monkeypatch.setattr(text, "HEAD_CHARS", 400)
    path = write(tmp_path / "log.csv", client=[as_text(name) for name in NAMES])
    path.write_text(path.read_text() + ending)
    assert clients_of(read_requests(path)) == NAMES * 10
    assert clients_of(read_requests(pd.read_csv(path, dtype=str, na_filter=False))) == NAMES * 10


def test_names_in_a_windows_code_page_or_under_another_header(tmp_path):
    path = write(tmp_path / "log.csv", "cp1252", Counterparty=["Société", "Sociète"])
    assert read_requests(path).clients == ("Société", "Sociète")
    assert read_requests(path, ReadOptions(columns="client=")).client is None


def test_names_that_print_alike_are_one_client(tmp_path):
    alike = [
        "Café A",
        "Cafe\u0301 A",
        "Café\u00a0A",
        "Café  A\u200b\x00",
        "\ufeffＣafé A",
        "CAFÉ A",
    ]
    path = write(tmp_path / "log.csv", client=alike)
    assert read_requests(path).clients == ("Café A", "CAFÉ A")
    assert len(read_requests(path, ReadOptions(where={"client": alike[2]})).size) == 100


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
def test_a_name_reads_right_however_late_its_accent_comes(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(text, "BLOCK_CHARS", 500)
    monkeypatch.setattr(text, "HEAD_CHARS", 400)
    path = write(tmp_path / "log.csv", encoding, note=["x" * 200], client=["A"] * 119 + ["Crédit"])
    assert read_requests(path).clients == ("A", "Crédit")


def test_another_code_page_is_named_by_the_flag(tmp_path):
    path = write(tmp_path / "log.csv", "cp1251", client=["Сбер"])
    assert read_requests(path, ReadOptions(encoding="cp1251")).clients == ("Сбер",)
    with pytest.raises(LogError, match=r"log\.csv: is not in that --encoding"):
        read_requests(path, ReadOptions(encoding="utf-8"))
    for saved_as in ("cp1251", "utf-8-sig", "utf-16"):
        (tmp_path / "clients.csv").write_text("client,tier\nСбер,a\n", saved_as)
        assert read_tiers(tmp_path / "clients.csv", "cp1251").tiers == {"Сбер": "a"}
    for unknown in ("klingon", "hex", 3):
        with pytest.raises(LogError, match="--encoding is"):
            ReadOptions(encoding=unknown)


@pytest.mark.parametrize(
    ("written", "read", "count"),
    [
        (["slippage", "HALTED", ""], ["slippage", "halted", ""], [True, False, True]),
        (["Last look", "KYC", "stale"], ["Last look", "KYC", "stale"], [True, False, False]),
        (["R17", "credit", "Off market"], ["R17", "credit", "off_market"], [True, False, False]),
    ],
)
def test_reasons_say_which_rejections_are_for_slippage(tmp_path, written, read, count):
    requests = read_requests(write(tmp_path / "log.csv", reason=written))
    for n, request in enumerate(REQUESTS):
        assert requests.reasons[requests.reason[n]] == ("" if request.accepted else read[n % 3])
        assert requests.rejected_for_slippage[n] == (not request.accepted and count[n % 3])


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("venue=ebs", lambda n: n % 3 == 0),
        ("requests.Venue!=EBS", lambda n: n % 3 != 0),
        (["venue=EBS", "venue=api"], lambda n: n % 3 != 2),
        ("venue=,client=Acme", lambda n: n % 12 == 2),
        ({"client": ["007", "=SUM(A1)"]}, lambda n: n % 12 in (0, 4)),
        ({"accepted": False, "size": 1.0}, lambda n: n % 7 == 0),
        ("3=ask", lambda n: n % 2 == 1),
    ],
)
def test_where_keeps_the_rows_with_a_value(tmp_path, where, kept):
    path = write(tmp_path / "log.csv", Venue=["EBS", "API", ""], client=list(map(as_text, NAMES)))
    times = read_requests(path, ReadOptions(where=where)).time_ns // 10**6
    assert times.tolist() == [r.arrived.ms for n, r in enumerate(REQUESTS) if kept(n)]


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("venue=LSEG", "no rows for --where venue=LSEG. That column holds 'API', 'EBS'"),
        ("venue=EBS,side=ask", "no rows for --where side=ask. That column holds 'bid'"),
        ("ticks.venue=EBS", r"ticks\.csv: --where ticks.venue=EBS names none of its columns"),
        ("desk=A", "names no column of the logs"),
        ("quotes.venue=EBS", "names no column of the logs"),
        ("venue", "Write it as tenor=SP"),
    ],
)
def test_a_where_that_cannot_be_met_is_refused(tmp_path, where, cause):
    requests, ticks = write(tmp_path / "log.csv", venue=["EBS", "API"]), tmp_path / "ticks.csv"
    ticks.write_text(text_of("time,mid", lambda t: f"{t.ms},{t.mid}", QUOTED))
    kept, *_ = read_dealings(requests, ticks, ReadOptions(where="venue=EBS"))
    assert len(kept.size) == 60
    with pytest.raises(LogError, match=cause):
        read_dealings(requests, ticks, ReadOptions(where=where))


def test_without_quotes_a_request_needs_no_quote_time(tmp_path):
    frame = pd.read_csv(write(tmp_path / "log.csv", fill_price=[1.09, ""]))
    ticks = pd.DataFrame({"time": [t.ms for t in QUOTED], "mid": [t.mid for t in QUOTED]})
    requests, *_ = read_dealings(frame.drop(columns="quote_time"), ticks)
    assert (requests.quote_time_ns == requests.time_ns).all()
    assert requests.fill_price[:2] == pytest.approx([1.09, float("nan")], nan_ok=True)


def test_a_time_in_a_flag_reads_as_one_in_a_log():
    midnight = 1_767_571_200 * 10**9
    for given in ("2026-01-05", "2026-01-05T01:00+01:00", "5 Jan 2026", "1767571200"):
        assert read_time(given, "--from") == midnight
    paris = ReadOptions(timezone="Europe/Paris", date_order="dmy")
    assert read_time("05/01/2026 01:00", "--from", paris) == midnight
    for given in ("05/01/2026", "noon", "09:00", "", "2026-13-45"):
        with pytest.raises(LogError, match="--from is"):
            read_time(given, "--from")
