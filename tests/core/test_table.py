import io
import os
from dataclasses import replace

import numpy as np
import pytest

from lastlook import LastlookError, Policy, Table, TableError, solve
from lastlook.tables import archive
from tests.models import base_config, base_table, with_cells


@pytest.fixture
def table():
    return base_table(inventory_limit=20)


def resaved(table, path, **changes):
    with np.load(io.BytesIO(table.to_bytes()), allow_pickle=False) as arrays:
        np.savez(path, **{**arrays, **changes})
    return path


@pytest.mark.parametrize(("most", "is_smaller"), [(30, True), (1, False)])
def test_a_large_table_is_compressed_only_as_far_as_loads(table, monkeypatch, most, is_smaller):
    plain = table.to_bytes()
    for name, value in {"_PLAIN_BYTES": 0, "_HARMLESS_BYTES": 0, "_MAX_COMPRESSION": most}.items():
        monkeypatch.setattr(archive, name, value)
    content = table.to_bytes()
    assert (len(content) < 0.7 * len(plain)) == is_smaller
    assert Table.from_bytes(content, "packed").version == table.version
    assert np.array_equal(np.load(io.BytesIO(content))["offset_bp"], table.offset_bp[..., 0])


def test_the_file_is_plain_arrays_and_loads_whole(table, tmp_path):
    table.save(path := tmp_path / "new" / "EURUSD.npz")
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["offset_bp"].shape == (5, 2, 41, table.score.size)
    loaded = Table.load(path)
    assert (loaded.config, loaded.summary) == (table.config, table.summary)
    assert loaded.version == table.version == replace(loaded).version
    assert np.array_equal(loaded.tolerance_bp, table.tolerance_bp)


def test_the_version_follows_the_content(table):
    assert solve(base_config(inventory_limit=20)).version == table.version
    assert with_cells(table, offset_bp=table.offset_bp + 1e-9).version != table.version
    assert replace(table, config=table.config.replace(tick=0.001)).version != table.version


def test_no_truncation_or_flipped_bit_is_ever_served(table):
    content, random = table.to_bytes(), np.random.default_rng(0)
    for length in (0, 3, *random.integers(len(content), size=30), len(content) - 1):
        with pytest.raises(TableError, match=r"^cut\.npz: is truncated"):
            Table.from_bytes(content[:length], "cut.npz")
    refused = 0
    for place in (*range(0, 3000, 11), *random.integers(len(content), size=50), *range(-700, 0, 5)):
        damaged = bytearray(content)
        damaged[place] ^= 1 << random.integers(8)
        try:  # some bits of a zip's headers mean nothing
            assert replace(Table.from_bytes(damaged, "bad.npz")).version == table.version
        except TableError:
            refused += 1
    assert refused > 300


def test_an_altered_or_newer_or_foreign_file_is_refused_by_name(table, tmp_path):
    with pytest.raises(TableError, match=r"a\.npz: was altered"):
        Policy.load(resaved(table, tmp_path / "a.npz", offset_bp=table.offset_bp[..., 0] * 2))
    with pytest.raises(TableError, match=r"b\.npz: has table format 5, newer"):
        Policy.load(resaved(table, tmp_path / "b.npz", format_version=5))
    with pytest.raises(TableError, match=r"c\.npz: .* not a lastlook table"):
        Policy.load(resaved(table, tmp_path / "c.npz", config=np.array([{}], dtype=object)))
    with pytest.raises(TableError, match=r"d\.npz: No such file"):
        Policy.load(tmp_path / "d.npz")


@pytest.mark.parametrize(
    ("name", "value"),
    [("offset_bp", np.nan), ("offset_bp", 1e4), ("tolerance_bp", -0.1), ("tolerance_bp", np.inf)],
)
def test_values_that_cannot_be_served_make_no_table(table, name, value):
    values = getattr(table, name).copy()
    values[1, 0, 7, 1] = value
    with pytest.raises(TableError, match="cannot be served"):
        with_cells(table, **{name: values})


def test_a_failed_write_leaves_the_earlier_file_alone(table, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "EURUSD.npz").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(LastlookError, match="No space left"):
        table.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_a_name_cannot_lead_out_of_the_folder(table):
    assert (
        replace(table, config=table.config.replace(name="../EUR/USD")).file_name == "_EUR_USD.npz"
    )


def test_no_array_can_be_changed_under_a_policy(table):
    for name in ("offset_bp", "tolerance_bp", "inventory", "score", "volatility_bp", "quoted"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(table, name)[0] = 0


@pytest.mark.parametrize("key", ["new_key", "new_array"])
def test_a_key_from_a_later_release_is_not_called_damage(table, tmp_path, key):
    arrays = dict(table._arrays)
    if key == "new_key":
        arrays["config"] = np.array(str(arrays["config"]).replace("{", '{"new_key": 1,', 1))
    else:
        arrays[key] = np.zeros(3)
    with (tmp_path / "a.npz").open("wb") as file:
        archive.write(file, arrays)
    with pytest.raises(TableError, match=f"uses '{key}'.* a later release wrote it. Upgrade"):
        Table.load(tmp_path / "a.npz")
