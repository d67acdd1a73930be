"""What `columns.toml` and `vendors.toml` declare is all that the reader needs to know."""

import re

import numpy as np
import pytest

from lastlook_precompute.logs import LogError, ReadOptions
from lastlook_precompute.logs.layout import declared
from lastlook_precompute.logs.layout.columns import HOLDS
from lastlook_precompute.logs.layout.declared import COLUMNS, DIALECTS, LOGS, VENDORS
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.scan import read_rows
from tests.logs.series import assert_is, read, series, text_of


def test_every_name_and_pattern_is_declared():
    for kind, log in LOGS.items():
        assert {*log.may_be_empty.split(), *log.needs_prefix.split()} <= {*log.columns}
        for column in (COLUMNS[name] for name in log.columns):
            assert column.dialects.keys() <= DIALECTS.keys()
            for rule in column.rules(kind):
                assert rule.holds in ("", *HOLDS)
                for text in (rule.header, rule.unless, rule.all, rule.any):
                    assert not re.search(r"<\w+>|[A-Z]", declared.pattern(text).pattern)
    assert all(vendor.columns.keys() <= {*LOGS["ticks"].columns} for vendor in VENDORS.values())


def test_a_new_kind_of_log_with_new_columns_needs_no_code(tmp_path, monkeypatch):
    monkeypatch.setitem(LOGS, "fees", declared.LogKind(["time price fee_bp"], "instrument desk"))
    monkeypatch.setitem(COLUMNS, "fee_bp", declared.Column("number", ["fee(bp)?"]))
    monkeypatch.setitem(COLUMNS, "desk", declared.Column("name", ["desk"]))
    path = tmp_path / "fees.csv"
    lines = ["Time (CET);Px;Fee;Team", "2026-01-05 10:01;1,1;-0,5;FX", "2026-01-05 10:00;1,2;2;fx"]
    path.write_text("\n".join([*lines, ""]))
    rows = read_rows(path, Flags(ReadOptions(columns="desk=team"), "fees"))
    assert rows.arrays["time"][0] == np.datetime64("2026-01-05T09:00", "ns").astype(int)
    assert rows.arrays["fee_bp"].tolist() == [2, -0.5]
    assert [rows.names["desk"][code] for code in rows.arrays["desk"]] == ["fx", "FX"]
    path.write_text("\n".join([*lines, "2026-01-05 10:02;1,1;free;FX", ""]))
    with pytest.raises(LogError, match="line 4: fee_bp 'free' is not a number"):
        read_rows(path, Flags(ReadOptions(), "fees"))


def test_a_vendors_layout_settles_what_the_cells_leave_in_doubt(tmp_path):
    """The last trade lies outside the spread, so the three prices do not show which is which."""
    ticks = series()

    def replay(tick):
        last = tick.mid + 1e-4 * (tick.ms % 3 - 1)
        return f"{tick.clock('%Y%m%d %H%M%S %f0')};{last:.5f};{tick.prices(';')};1"

    assert_is(read(tmp_path, text_of("", replay, ticks)), ticks)
    with pytest.raises(LogError, match="--columns bid="):
        read(tmp_path, text_of("", lambda tick: f"{replay(tick)};x", ticks))
