"""`lastlook export`, read back as another program would."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lastlook import Policy
from lastlook.text.tabular import as_text
from lastlook_service.books.export import COLUMNS
from lastlook_service.books.journal import Adjustment, Trade, hash_of
from tests.books.editors import editor_of
from tests.books.stores import MID, adjustment, lastlook, record, stale_trade, trade
from tests.models import base_table


def rows(result):
    assert result.exit_code == 0, result.exception
    return list(csv.DictReader(io.StringIO(result.stdout_bytes.decode(), newline="")))


@pytest.mark.parametrize(
    "changes", [{}, {"protocol": "firm"}, {"volatility_range_bp": (95, 100)}], ids=str
)
def test_each_row_of_a_table_is_what_the_policy_quotes_there(tmp_path, changes):
    table = base_table(inventory_limit=20, **changes)
    table.save(tmp_path / "model.npz")
    exported, policy = rows(lastlook("export", tmp_path / "model.npz")), Policy(table)
    assert len({tuple(row.values())[:5] for row in exported}) == table.offset_bp.size
    for row in exported[::7]:
        volatility = float(row["volatility_bp"]) if "volatility_range_bp" in changes else None
        quote = policy.quote(MID, row["inventory"], row["score"], volatility)
        level = next(level for level in quote.levels if level.size == float(row["size"]))
        side = getattr(level, row["side"])
        served = (side.offset_bp, side.tolerance_bp) if side else (None, None)
        cells = [float(row[key]) if row[key] else None for key in ("offset_bp", "tolerance_bp")]
        assert cells == pytest.approx(served, abs=1e-12)


def test_a_journal_is_exported_whole(location, policy):
    orders = [trade(1, 'Zoë, "A"\nplc'), stale_trade(2), adjustment(3, -2.5, "hedge")]
    entries = record(location, policy, *orders)
    fill, rejection, hedge = rows(lastlook("export", location))
    assert list(fill) == COLUMNS
    assert set(COLUMNS) >= {*Trade.__struct_fields__, *Adjustment.__struct_fields__}
    assert (fill["book"], fill["client"], fill["accepted"]) == ("EURUSD", orders[0].client, "true")
    assert float(fill["slippage_bp"]) == entries[0].slippage_bp
    assert (rejection["reason"], rejection["fill_price"]) == ("slippage", "")
    assert (hedge["kind"], hedge["quantity"], hedge["inventory"]) == ("adjustment", "-2.5", "-1.5")


def test_a_callers_text_cannot_become_a_formula(location, policy):
    record(location, policy, trade("+1", "=1+1"), adjustment("-1", 1, "@SUM(A1)"))
    fill, hedge = rows(lastlook("export", location))
    cells = (fill["client"], fill["request_id"], hedge["request_id"], hedge["note"])
    assert cells == ("'=1+1", "'+1", "'-1", "'@SUM(A1)")


@given(st.text("=+-@＝ \t\r\n;,\"'a", max_size=8), st.sampled_from(",;\t"))
def test_no_cell_is_a_formula_whichever_separator_the_spreadsheet_takes(text, separator):
    file = io.StringIO()
    csv.writer(file).writerow(["EURUSD", as_text(text), "1"])
    for row in csv.reader(io.StringIO(file.getvalue(), newline=""), delimiter=separator):
        assert not any(cell.lstrip().startswith(tuple("=+-@＝")) for cell in row)
    assert as_text(text).replace("'", "") == text.replace("'", "")


def test_out_is_written_whole_or_not_at_all(tmp_path, policy):
    store, out = tmp_path / "books.db", tmp_path / "out" / "journal.csv"
    record(store, policy, trade(1))
    assert lastlook("export", store, "--out", out).stdout == ""
    written = out.read_bytes()
    assert written == lastlook("export", store).stdout_bytes
    for source, message in [
        (tmp_path / "nothing", "is not a file"),
        (out, "would replace"),
        (__file__, "not a lastlook table"),
    ]:
        assert message in str(lastlook("export", source, "--out", out).exception)
    assert [file.read_bytes() for file in out.parent.iterdir()] == [written]


@pytest.mark.parametrize(
    "damage", ["altered", "head behind", "head and end lost", "end lost", "another last entry"]
)
def test_a_damaged_store_is_refused_with_nothing_written(
    location, policy, request, tmp_path, damage
):
    record(location, policy, *(trade(n) for n in range(5)))
    editor = editor_of(location, request)
    lines = editor.lines()
    if damage == "altered":
        editor.set_lines(lines | {3: lines[3].replace(b'"size":1.0', b'"size":2.0')})
    if "lost" in damage:
        editor.set_lines({n: line for n, line in lines.items() if n < 4})
    if "head" in damage:
        editor.set_head(3, hash_of(lines[3]))
    if damage == "another last entry":
        editor.set_head(5, "0" * 32)
    if damage != "head and end lost":  # which only the checkpoint shows
        editor.drop_checkpoint()
    (out := tmp_path / "journal.csv").write_text("yesterday's")
    logs = tmp_path / "logs"
    for options in [(), ("--out", out), ("--logs", logs), ("--request-id", "2")]:
        result = lastlook("export", location, *options)
        assert ("is damaged" in str(result.exception), result.stdout) == (True, "")
    assert (out.read_text(), logs.exists()) == ("yesterday's", False)


def test_an_export_is_private_and_replaces_nothing_but_an_export(tmp_path, policy):
    store, other, logs = tmp_path / "books.db", tmp_path / "other.db", tmp_path / "logs"
    for each in (store, other):
        record(each, policy, trade(1))
    for options in [("--logs", logs), ("--out", logs / "journal.csv")] * 2:
        assert lastlook("export", store, *options).exit_code == 0
    assert {file.stat().st_mode & 0o777 for file in logs.iterdir()} == {0o600}

    (logs / "quotes.csv").write_text("time,mid,size,bid,ask\n")  # the desk's own
    before = {file: file.read_bytes() for file in (*logs.iterdir(), other)}
    assert "would overwrite" in str(lastlook("export", store, "--logs", logs).exception)
    for out in (f"{store}-wal", other):
        assert "would replace" in str(lastlook("export", store, "--out", out).exception)
    assert {file: file.read_bytes() for file in (*logs.iterdir(), other)} == before
