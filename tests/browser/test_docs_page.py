"""Swagger UI at /docs, and how the pages are served."""

import httpx
import pytest
from playwright.sync_api import expect

from tests.browser.proxy import behind_a_prefix
from tests.browser.reading import leave
from tests.models import base_table
from tests.servers import serving, write_tables


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = write_tables(tmp_path_factory.mktemp("tables"), base_table())
    with serving(folder, token="s3cret") as server:
        yield server


def test_swagger_ui_sends_a_request_with_the_token_behind_a_prefix(visit, server):
    with behind_a_prefix(server) as root:
        page = visit(root, "/docs")
        expect(page.get_by_text("OAS 3.1")).to_be_visible()
        paths = server.client.get("/openapi.json").json()["paths"]
        expect(page.locator(".opblock")).to_have_count(sum(map(len, paths.values())))

        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".auth-container input").fill("s3cret")
        page.locator(".auth-container .authorize").click()
        page.locator(".auth-container .btn-done").click()
        page.locator("[data-path='/v1/quote']").click()
        with page.expect_response(f"{root}/v1/quote") as answer:
            page.get_by_role("button", name="Execute").click()
        assert answer.value.status == 200
        expect(page.locator(".live-responses-table")).to_contain_text(base_table().version)
        leave(page)


def test_pages_need_no_token_forbid_other_hosts_and_stay_out_of_the_schema(server):
    paths = server.client.get("/openapi.json").json()["paths"]
    for path in ("/", "/docs", "/static/explorer.js", "/static/swagger-ui.css"):
        answer = httpx.get(server.url + path, trust_env=False)
        assert answer.status_code == 200
        assert "s3cret" not in answer.text
        assert path not in paths
        rules = answer.headers["content-security-policy"].split("; ")
        assert "default-src 'none'" in rules
        sources = {source for rule in rules for source in rule.split()[1:]}
        assert sources == {"'none'", "'self'", "data:"}


@pytest.mark.parametrize("name", ["missing.js", "index.html", "..%2Fpages.py", "%00"])
def test_only_the_assets_are_served(server, name):
    answer = server.client.get(f"/static/{name}")
    assert (answer.status_code, answer.json()["status"]) == (404, 404)
