import pytest

from lastlook import Policy
from tests.http.common import TOKEN, desk_table, small_table
from tests.servers import serving, write_tables


@pytest.fixture(scope="session")
def policies():
    tables = (
        small_table(),
        small_table("FIRM", protocol="firm", max_quote_age_ms=2000),
        small_table('<b>"Vol"\\', volatility_range_bp=(80, 120)),
        desk_table(),
    )
    return {table.config.name: Policy(table) for table in tables}


@pytest.fixture(scope="session")
def server(policies, tmp_path_factory):
    """One server, with a token, for the tests that change nothing."""
    folder = write_tables(tmp_path_factory.mktemp("tables"), *(p.table for p in policies.values()))
    with serving(folder, token=TOKEN) as running:
        yield running
        assert running.events("request failed") == []
        assert "Traceback" not in running.stderr
        assert TOKEN not in running.stderr + running.stdout


@pytest.fixture
def client(server):
    return server.client


@pytest.fixture
def folder(tmp_path):
    return write_tables(tmp_path / "tables", small_table())
