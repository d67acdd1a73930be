"""Files as desks export them read as the clean one does."""

import gzip
import io
import re
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from lastlook_precompute.logs.sheets import text as source
from tests.logs.series import read_quotes, read_requests

CLEAN = """time,quote_time,side,size,price,accepted
2026-01-05T09:00:01Z,2026-01-05T09:00:00Z,bid,1,150.123,true
2026-01-05T09:00:03Z,2026-01-05T09:00:02Z,ask,0.5,150.137,false
2026-01-05T09:00:05Z,2026-01-05T09:00:04Z,ask,10,150.14,true
"""
HEADER, *ROWS = CLEAN.splitlines()
NINE_NS = 1_767_603_600 * 10**9


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_column(name, *values):
    cells = [name, *(values * 3)[:3]]
    return lines(*(f"{cell},{row}" for cell, row in zip(cells, [HEADER, *ROWS], strict=True)))


def with_sizes(*sizes, text=CLEAN):
    cells = iter(sizes)
    return re.sub(r"(?<=bid.|ask.)[\d.,]+(?=.150)", lambda _: next(cells), text)


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def read(tmp_path, content, **options):
    path = tmp_path / "requests.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_requests(path, ReadOptions(**options))


def assert_is_clean(requests):
    assert (requests.time_ns - NINE_NS).tolist() == [10**9, 3 * 10**9, 5 * 10**9]
    assert (requests.time_ns - requests.quote_time_ns).tolist() == [10**9] * 3
    assert requests.side.tolist() == [0, 1, 1]
    assert requests.size.tolist() == [1, 0.5, 10]
    assert requests.price.tolist() == [150.123, 150.137, 150.14]
    assert requests.accepted.tolist() == [True, False, True]


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPORTS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": with_column("client", "Société").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "capitals": CLEAN.upper(),
    "other names": lines("Timestamp (UTC),Quote Time,Side,Qty,Rate,Filled", *ROWS),
    "title": lines("sep=,", "Requests, January", "", HEADER, *ROWS),
    "blank rows": lines(HEADER, "", ROWS[0], "  ", ROWS[1], ",,,,,", ROWS[2], ""),
    "joined files": lines(HEADER, ROWS[0], "\ufeff" + HEADER, *ROWS[1:]),
    "trailing separator": lines(HEADER, *(row + "," for row in ROWS)),
    "shuffled": lines(HEADER, ROWS[1], ROWS[2], ROWS[0]),
    "newest first": lines(HEADER, *ROWS[::-1]),
    "spare column": with_column("note", '"late, again"', '"two\nlines"', ""),
    "stray quote": with_column("note", 'a 5" disk', "", ""),
    "one instrument": with_column("symbol", "USD/JPY", "usdjpy"),
    "y and n": CLEAN.replace("true", "Y").replace("false", "n"),
    "one and zero": CLEAN.replace("true", "1").replace("false", "0"),
    "offer": CLEAN.replace("ask", "Offer"),
    "units": with_sizes("1000000", "5e5", "10000000"),
    "grouped units": with_sizes('"1,000,000"', '"500,000"', '"10,000,000.00"'),
    "european units": with_sizes("1.000.000", "500.000", "10\xa0000\xa0000,00", text=EUROPEAN),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "zip": zipped(**{"a.csv": CLEAN, "__MACOSX/._a.csv": "junk"}),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_read_as_the_clean_file(tmp_path, export):
    assert_is_clean(read(tmp_path, EXPORTS[export]))


@pytest.mark.parametrize("export", ["crlf", "utf-16", "spare column", "blank rows"])
def test_where_blocks_end_makes_no_difference(tmp_path, monkeypatch, export):
    for size in range(len(HEADER) * 2 + 10, 200, 7):
        monkeypatch.setattr(source, "BLOCK_CHARS", size)
        assert_is_clean(read(tmp_path, EXPORTS[export]))


def test_buy_and_sell_need_to_be_someones(tmp_path):
    dealers = CLEAN.replace("bid", "BUY").replace("ask", "Sell")
    with pytest.raises(LogError, match=r"line 2.*--side-of"):
        read(tmp_path, dealers)
    assert_is_clean(read(tmp_path, dealers, side_of="dealer"))
    assert_is_clean(read(tmp_path, CLEAN.replace("bid", "S").replace("ask", "B"), side_of="client"))
    assert_is_clean(read(tmp_path, CLEAN, side_of="client"))


def test_sizes_of_unclear_unit_need_the_flag(tmp_path):
    thousands = with_sizes("1000", "500", "10000")
    with pytest.raises(LogError, match="--size-unit"):
        read(tmp_path, thousands)
    assert_is_clean(read(tmp_path, thousands, size_unit="thousands"))


def test_one_of_several_instruments_must_be_chosen(tmp_path):
    mixed = with_column("Pair", "USD/JPY") + f"EURJPY,{ROWS[0]}\n"
    with pytest.raises(LogError, match=r"'EURJPY', 'USDJPY'.*--instrument"):
        read(tmp_path, mixed)
    with pytest.raises(LogError, match=r"no rows for 'GBPJPY'.*'EURJPY', 'USD/JPY'"):
        read(tmp_path, mixed, instrument="GBPJPY")
    requests = read(tmp_path, mixed, instrument="usd_jpy")
    assert_is_clean(requests)
    assert requests.instrument == "USDJPY"


REFUSALS = {
    "is empty": "\n\n",
    "header and no rows": lines(HEADER),
    "has no header": lines(*ROWS),
    "no column size": CLEAN.replace("size", "sent"),
    "two columns for price": with_column("Price", "1"),
    "line 3: side 'both'": CLEAN.replace("ask", "both"),
    "line 3: accepted 'maybe'": CLEAN.replace("false", "maybe"),
    "line 3: size is negative": CLEAN.replace("0.5", "-0.5"),
    "line 3: size is zero": CLEAN.replace("0.5", "0"),
    "line 3: size '0,5'": CLEAN.replace("0.5", '"0,5"'),
    "line 4: price 'inf'": CLEAN.replace("150.14", "inf"),
    "line 4: price 'NaN'": CLEAN.replace("150.14", "NaN"),
    "line 4: price is zero": CLEAN.replace("150.14", "0"),
    "line 4: has more than 6 cells": CLEAN.replace("150.14", "150,14"),
    "line 4: quote_time is after time": CLEAN.replace("09:00:04", "09:00:06"),
    "line 4: accepted ''": CLEAN.replace("14,true", ""),
    "line 5: time 'Total'": CLEAN + "Total,,,11.5,,\n",
    "line 7: price '#REF!'": "Title\n\n" + EXPORTS["spare column"].replace("150.14", "#REF!"),
    "damaged archive": gzip.compress(CLEAN.encode())[:-20],
    "hold the same rows": zipped(a=CLEAN, b=CLEAN),
    "spreadsheet workbook": zipped(**{"[Content_Types].xml": "", "xl/workbook.xml": ""}),
    "is damaged": b"PAR1\x15\x04",
    "line of over 1 MB": "x" * 2_000_000,
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, cause):
    with pytest.raises(LogError, match=rf"requests\.csv.*{re.escape(cause)}"):
        read(tmp_path, REFUSALS[cause])


def test_a_bad_line_is_named_in_a_later_block(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_CHARS", 1000)
    with pytest.raises(LogError, match="line 302: time 'oops'"):
        read(tmp_path, lines(HEADER, *[*ROWS, ""] * 75, "oops", *ROWS))


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(LogError, match="Name a CSV file"):
            read_requests(path)


def test_repeated_rows_draw_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, lines(HEADER, *ROWS, *ROWS)).size) == 6
    assert "3 rows repeat" in caplog.text


SAMPLES = {
    read_requests: CLEAN,
    read_quotes: "time,mid,size,bid,ask\n1767603600,1.1,1,1.0999,1.1001\n1767603601,1.1,1,,1.2\n",
    read_ticks: "05/01/2026 09:00:00,1.0999,1.1001\n15/01/2026 09:00:01,1.0999,1.1001\n",
}
DAMAGE = [*',;\t"\n\r\x00 .-:%eZ09é', "e-320", "e99", "nan", "9" * 30]


@settings(max_examples=100)
@given(
    reader=st.sampled_from(list(SAMPLES)),
    edits=st.lists(st.tuples(st.integers(0, 250), st.integers(0, 3), st.sampled_from(DAMAGE))),
)
def test_damage_is_read_or_refused_and_never_crashes(tmp_path_factory, reader, edits):
    text = SAMPLES[reader]
    for place, cut, junk in edits[:3]:
        place %= len(text)
        text = text[:place] + junk + text[place + cut :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    with suppress(LogError):
        log = reader(path)
        time_ns = (log.of_tier(None) if reader is read_quotes else log).time_ns
        assert (np.diff(time_ns) >= 0).all()
