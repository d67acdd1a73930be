"""A clients file, as written, as edited, and as a spreadsheet saves it."""

import polars as pl
import pytest

from lastlook import LogError
from lastlook_precompute.clients.tier_file import as_csv, read_tiers

CLIENTS = ["acme", "007", "=x", "Société", "true"]
TIERS = ["benign", "informed", "benign", "latency", "informed"]
CLEAN = "client,tier\nacme,benign\n'007,informed\n'=x,benign\nSociété,latency\ntrue,informed\n"
SAVED = {
    "clean": CLEAN.encode(),
    "no last line end": CLEAN.strip().encode(),
    "semicolons": CLEAN.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "old code page": CLEAN.encode("cp1252"),
    "values retyped": CLEAN.replace("'007", "7").replace("'", "").replace("true", "TRUE").encode(),
    "a title": f"Our tiers,\n,\n{CLEAN.replace('client,tier', 'Client, Tier')},\n".encode(),
    "a capital": CLEAN.replace("true,informed", "true,Informed").encode(),
}


def read(tmp_path, content):
    (path := tmp_path / "clients.csv").write_bytes(content)
    return read_tiers(path)


@pytest.mark.parametrize("form", SAVED)
def test_every_form_places_the_same_clients(tmp_path, form):
    tiers = read(tmp_path, SAVED[form])
    assert tiers.tiers_of(CLIENTS) == TIERS
    assert tiers.names == ["benign", "informed", "latency"]


def test_a_frame_and_a_dict_read_as_a_file_does():
    assert read_tiers(pl.DataFrame({"tier": TIERS, "client": CLIENTS})).tiers_of(CLIENTS) == TIERS
    assert read_tiers(dict(zip(CLIENTS, TIERS, strict=True))).tiers_of(CLIENTS) == TIERS


def test_a_column_that_starts_with_whole_numbers_reads_back_as_figures():
    written = pl.DataFrame({"client": ["a", "b"], "tier": "x", "fill_ratio": [1.0, 0.5]})
    assert pl.read_csv(as_csv(written), infer_schema_length=1).equals(written)


def test_a_name_is_never_guessed_between_two_clients(tmp_path):
    assert read(tmp_path, b"client,tier\n7,a\n'007,b\n").tiers_of(["007", "7"]) == ["b", "a"]
    with pytest.raises(LogError, match=r"no row for 2 .* '007', '07'\. Add a row"):
        read(tmp_path, b"client,tier\n7,a\n").tiers_of(["007", "07"])


def test_a_star_places_all_the_others(tmp_path):
    assert read(tmp_path, b"client,tier\nx,a\n*,b\n").tiers_of(["new", "x"]) == ["b", "a"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x,a\ny,a\n\nx,b\n", "line 5: names 'x' again, after line 2"),
        ("".join(f"c{n},t{n}\n" for n in range(17)), "line 18: 't16' is tier number 17"),
        ("x,a\ny,\n", "line 3: has no tier"),
        (",a\n", "line 2: has no client"),
        (f"x,{'a' * 65}\n", "line 2: the tier .* 64 bytes"),
        ("", "lists no client"),
    ],
)
def test_a_bad_file_is_refused_by_line(tmp_path, rows, message):
    with pytest.raises(LogError, match=message):
        read(tmp_path, f"client,tier\n{rows}".encode())


def test_a_short_last_row_with_no_line_end_is_kept(tmp_path):
    rows = "".join(f"c{n},10\n" for n in range(9))
    assert read(tmp_path, f"client,tier\n{rows}z,2".encode()).tiers_of(["z"]) == ["2"]
