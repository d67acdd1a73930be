"""A trailing volatility that is carried across restarts in a file."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from lastlook import LastlookError, TrailingVolatility

MIDS = 1.1 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.8e-4, 3000)))  # 235 bp a day


def test_a_restart_at_a_peak_reads_as_if_there_had_been_none(tmp_path):
    path = tmp_path / "EURUSD.volatility"
    unbroken, restarted = TrailingVolatility(30), TrailingVolatility(30, path=path)
    for second, mid in enumerate(MIDS):
        if second % 997 == 0:
            restarted = TrailingVolatility(30, path=path)
        assert restarted.update(second, mid) == pytest.approx(unbroken.update(second, mid))
    assert TrailingVolatility(30, path=path).update(200_000, 1.2) > 200  # after a weekend
    assert TrailingVolatility(30, path=path).update(0, 1.2) > 200  # after the clock went back


def test_a_file_of_format_1_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data/volatility-1.json", tmp_path)
    assert TrailingVolatility(30, path=path).update(1_700_000_001, 1.1) == 233


def test_another_kind_of_file_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "EURUSD.toml").write_text("tick = 0.00001")
    with pytest.raises(LastlookError, match="holds no volatility"):
        TrailingVolatility(30, path=path)
    assert path.read_text() == "tick = 0.00001"


def test_a_failure_to_save_is_one_warning_and_stops_nothing(tmp_path, caplog):
    trailing = TrailingVolatility(30, path=tmp_path / "state" / "a")
    shutil.rmtree(tmp_path / "state")
    (tmp_path / "state").touch()
    assert [trailing.update(second, mid) for second, mid in enumerate(MIDS[:100])][-1] > 30
    assert [record.message[:12] for record in caplog.records] == ["cannot write"]
