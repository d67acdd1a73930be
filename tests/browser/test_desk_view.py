"""The desk view in real Chromium, checked against what the server's own routes say and do."""

import hashlib
import re
import signal
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
from playwright.sync_api import expect

from tests.browser.desks import FIRM_TIER, TAG, desk_table, portfolio_table, table
from tests.browser.proxy import behind_a_prefix
from tests.browser.reading import MID, leave, take_http_errors
from tests.servers import serving, write_tables

DESK_VIEW = "/#view=desk"
ids = map(str, count())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    write_tables(folder, table("EURUSD-firm"), table(TAG), desk_table(), portfolio_table())
    (folder / "tokens.toml").write_text(
        "".join(
            f'[tokens.{scope}-desk]\nscope = "{scope}"\n'
            f'sha256 = "{hashlib.sha256(scope.encode()).hexdigest()}"\n'
            for scope in ("read", "admin")
        )
    )
    options = ("--store", folder / "books.db", "--tokens", folder / "tokens.toml")
    with serving(folder, *options, token="everything") as server:
        yield server


@pytest.fixture
def page(visit, server):
    yield sign_in(visit(server.url, DESK_VIEW), "admin")
    for control in controls(server):
        post(
            server,
            "/v1/controls",
            halted=False,
            widen_bp=0,
            **{k: control[k] for k in ("model", "tier", "client")},
        )


def sign_in(page, token):
    page.fill("#token", token)
    page.keyboard.press("Enter")
    expect(page.locator("#live")).to_contain_text("Live")
    return page


def post(server, path, **body):
    answer = server.client.post(path, json={"request_id": next(ids), **body})
    return answer.raise_for_status().json()


def trade(server, model, **changes):
    body = {"client": "acme", "side": "bid", "size": 1, "price": 1.0833, "mid": MID}
    return post(server, f"/v1/books/{model}/trades", quote_age_ms=0, **body | changes)


def controls(server):
    return server.client.get("/v1/controls").json()["controls"]


def position(page, name):
    return page.locator(".position", has=page.locator("b").get_by_text(name, exact=True))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def confirm(page, name):
    press(page.get_by_role("dialog"), name)
    expect(page.get_by_role("dialog")).to_be_hidden()


def test_positions_and_decisions_follow_the_books(page, server):
    post(server, "/v1/books/EURUSD-firm/adjustments", quantity=-28, note=TAG)
    trade(server, "EURUSD-firm", client=TAG)
    trade(server, "EURUSD-firm", side="ask", size=5, price=1.0836)
    row = position(page, "EURUSD-firm")
    expect(row).to_contain_text(re.compile(r"−27\.00\sM90% of 30\sMQuoting"))
    track, bar = (row.locator(part).bounding_box() for part in ("svg", "rect"))
    assert (bar["x"] - track["x"], bar["width"]) == pytest.approx(
        (0.05 * track["width"], 0.45 * track["width"]), abs=0.5
    )
    lines = [
        r"acmeSell 5\sM at 1\.08360Rejected: inventory_limit−27\.00\sM",
        rf"{re.escape(TAG)}Buy 1\sM at 1\.08330Filled−27\.00\sM",
        rf"{re.escape(TAG)}Sell 28\sMAdjustment−28\.00\sM",
    ]
    expect(page.locator("#entries tr")).to_contain_text([*map(re.compile, lines)])
    expect(position(page, TAG)).to_be_visible()
    expect(page.locator("main img")).to_have_count(0)

    for _ in range(20):
        last = trade(server, "DESK", tier=FIRM_TIER, size=0.5)
    expect(page.locator("#entries tr").first).to_contain_text(f"+{last['inventory']:.3f} M")
    expect(page.locator("#entries b")).to_have_text(["DESK"] * 15)


def test_a_cross_moves_both_of_a_portfolios_currencies(page, server):
    trade(server, "EURGBP", size=5, price=0.8, mid=0.8002)
    expect(position(page, "EUR")).to_contain_text(re.compile(r"\+5\.00\sM25% of 20\sM"))
    expect(position(page, "GBP")).to_contain_text(re.compile(r"−4\.00\sM40% of 10\sM"))
    daily_sd = server.client.get("/v1/portfolios/MAJORS").json()["daily_sd"]
    expect(page.locator(".group")).to_contain_text(f"{daily_sd:.3g} M USD")


def test_a_halt_needs_a_confirmation_stops_fills_and_is_lifted(page, server):
    press(page, "Halt DESK")
    expect(page.get_by_role("dialog", name="Halt DESK?")).to_be_visible()
    page.keyboard.press("Enter")  # a second press lands on Cancel
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert controls(server) == []

    press(page, "Halt DESK")
    page.get_by_label("Note").fill(TAG)
    confirm(page, "Halt")
    assert trade(server, "DESK", tier=FIRM_TIER)["reason"] == "halted"
    expect(position(page, "DESK").locator(".chip")).to_have_text("Halted")
    expect(position(page, "EURUSD-firm").locator(".chip")).to_have_text("Quoting")
    expect(page.locator("#controls")).to_contain_text(f"by admin-desk, until resumed. {TAG}")
    expect(page.locator("#entries tr").first).to_contain_text("Rejected: halted")

    press(page, "Widen DESK")  # which would replace the halt
    expect(page.get_by_role("dialog")).to_contain_text("Quoting will resume.")
    expect(page.locator("#control-confirm")).to_have_text("Resume and widen")
    page.keyboard.press("Escape")

    post(server, "/v1/controls", client="birch", halted=True)
    press(page, "Resume DESK")
    expect(page.get_by_role("dialog")).to_contain_text("all models, client birch stays in force")
    confirm(page, "Resume")
    assert trade(server, "DESK", tier=FIRM_TIER)["accepted"]
    expect(position(page, "DESK").locator(".chip")).to_have_text("Partly halted")


def test_a_widening_for_one_tier_on_a_phone(page, server, errors):
    def offset_bp():
        body = {"client": "acme", "mid": MID, "tier": FIRM_TIER}
        quote = server.client.post("/v1/books/DESK/quote", json=body).json()
        return quote["levels"][0]["bid"]["offset_bp"]

    def assert_fits():
        ends = page.locator("#desk *:visible, dialog *:visible").evaluate_all(
            "all => all.map(each => each.getBoundingClientRect()).flatMap(b => [b.left, b.right])"
        )
        assert 0 <= min(ends) <= max(ends) <= page.viewport_size["width"]

    trade(server, "DESK", tier=FIRM_TIER, client="a" * 128)
    before = offset_bp()
    page.set_viewport_size({"width": 375, "height": 667})
    press(page, "Widen…")
    page.select_option("#control-model", "DESK")
    page.select_option("#control-tier", FIRM_TIER)
    page.select_option("#control-until", label="5 min")
    for wrong in ("", "-1", "1e9"):
        page.fill("#control-widen", wrong)
        press(page.get_by_role("dialog"), "Widen")
        expect(page.locator("#control-error")).to_contain_text("Nothing changed. Widening")
        expect(page.locator("[aria-invalid=true]")).to_have_id("control-widen")
    assert_fits()
    page.fill("#control-widen", "1,5")
    confirm(page, "Widen")

    assert offset_bp() == pytest.approx(before + 1.5)
    (control,) = controls(server)
    left = datetime.fromisoformat(control["until"]) - datetime.now(UTC)
    assert timedelta(minutes=4) < left < timedelta(minutes=5)
    expect(page.locator("#controls")).to_contain_text("Widened 1.5 bp DESK, tier corporate")
    for width in (375, 800, 1280):
        page.set_viewport_size({"width": width, "height": 667})
        assert_fits()
    take_http_errors(errors, 422)


def test_a_control_whose_answer_was_lost_is_sent_again_as_the_same_one(page, server, errors):
    def lose_the_answer(route):
        if route.request.method == "GET":
            route.continue_()
        else:
            route.fetch()
            route.abort("connectionreset")

    def journalled():
        return len(server.client.get("/v1/controls/journal").json()["entries"])

    before = journalled()
    press(page, "Halt…")
    page.route("**/v1/controls", lose_the_answer)
    press(page.get_by_role("dialog", name="Halt all models?"), "Halt")
    expect(page.locator("#control-error")).to_contain_text("may or may not be in force")
    page.unroute_all(behavior="wait")
    confirm(page, "Halt")
    assert journalled() == before + 1
    expect(page.locator(".position .chip")).to_have_text(["Halted"] * 5)
    errors[:] = [error for error in errors if "ERR_CONNECTION_RESET" not in error]


def test_too_small_a_scope_is_explained_behind_a_prefix(visit, server, errors):
    with behind_a_prefix(server) as root:
        page = sign_in(visit(root, DESK_VIEW), "read")
        press(page, "Halt…")
        press(page.get_by_role("dialog"), "Halt")
        expect(page.locator("#control-error")).to_contain_text("scope is too small")
        assert controls(server) == []
        press(page, "Cancel")
        press(page, "Change token")
        sign_in(page, "admin")
        press(page, "Widen…")
        page.fill("#control-widen", "1")
        confirm(page, "Widen")
        assert [control["actor"] for control in controls(server)] == ["admin-desk"]
        press(page, "Resume all models")
        confirm(page, "Resume")
        assert controls(server) == []
        leave(page)
    take_http_errors(errors, 403)


def test_figures_are_marked_while_the_server_is_lost_or_hangs(page, server, errors):
    amount = page.locator(".amount").first
    page.route("**/v1/**", lambda route: route.abort("connectionrefused"))
    expect(page.locator("#not-live")).to_contain_text(re.compile("does not answer.* are from"))
    expect(amount).to_have_css("opacity", "0.45")
    page.unroute_all(behavior="wait")
    expect(page.locator("#not-live")).to_be_hidden()

    server.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#not-live")).to_contain_text("Not live")
        expect(page.locator("#live")).to_be_hidden()
    finally:
        server.process.send_signal(signal.SIGCONT)
    expect(amount).to_have_css("opacity", "1")
    errors[:] = [error for error in errors if "ERR_CONNECTION_REFUSED" not in error]


def test_the_tabs_keep_the_inputs(page):
    press(page, "Pricing")
    page.fill("#score", "0.3")
    press(page, "Desk")
    expect(page.locator("#pricing")).to_be_hidden()
    press(page, "Pricing")
    expect(page.locator("#score")).to_have_value("0.3")
