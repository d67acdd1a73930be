"""A SQLite store has one server, by whatever name a second one reaches the file."""

from pathlib import Path

import pytest

from lastlook_service.books.stores.location import open_store
from lastlook_service.books.stores.store import StoreError, StoreOptions
from tests.books.stores import BOOK, audit, record, trade
from tests.servers import serving, write_tables

TRADE = {"client": "acme", "side": "bid", "size": 1, "price": 1.0825, "mid": 1.08345}
IN_USE = r"in use by another server.*redis://"


def test_a_second_server_is_refused_under_any_name(tmp_path, policy):
    store = tmp_path / "data" / "books.db"
    with serving(write_tables(tmp_path / "tables", policy.table), "--store", store) as server:

        def fill(request_id):
            body = TRADE | {"request_id": request_id}
            return server.client.post(f"/v1/books/{BOOK}/trades", json=body).json()["inventory"]

        assert fill("before") == 1
        (hard_link := tmp_path / "hard.db").hardlink_to(store)
        (symlink := tmp_path / "soft.db").symlink_to(store)
        (linked_folder := tmp_path / "folder").symlink_to(store.parent)
        for is_lock_file_removed in (False, True):
            for name in (store, hard_link, symlink, linked_folder / store.name):
                if is_lock_file_removed:
                    Path(f"{store}-lock").unlink(missing_ok=True)
                with pytest.raises(StoreError, match=IN_USE):
                    open_store(str(name), StoreOptions())

        # By the hard link, a reader would miss the fill, which is still in the write-ahead log.
        with pytest.raises(StoreError, match="under another name"):
            audit(hard_link)
        assert audit(symlink)[BOOK].inventory == 1

        Path(f"{hard_link}-wal").touch()  # as if a server had once crashed under that name
        with pytest.raises(StoreError, match=IN_USE):
            open_store(str(hard_link), StoreOptions())
        assert fill("after") == 2
    assert audit(store)[BOOK].inventory == 2


def test_a_store_with_hard_links_opens_with_a_warning(tmp_path, policy, caplog):
    record(store := tmp_path / "books.db", policy, trade(1))
    assert not caplog.records
    (tmp_path / "snapshot.db").hardlink_to(store)
    assert record(store, policy, trade(2))[0].inventory == 2
    assert "Always open it by this one" in caplog.text
