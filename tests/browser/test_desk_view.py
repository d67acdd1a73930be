"""The desk view in real Chromium, checked against what the server's own routes say and do."""

import hashlib
import re
import signal
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
from playwright.sync_api import expect

from tests.browser.desks import FIRM_TIER, TAG, desk_table, gold_table, portfolio_table, table
from tests.browser.proxy import behind_a_prefix
from tests.browser.reading import MID, leave, take_http_errors
from tests.servers import serving, write_tables

DESK_VIEW = "/#view=desk"
ids = map(str, count())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    write_tables(folder, table("EURUSD-firm"), table(TAG), desk_table(), gold_table())
    write_tables(folder, portfolio_table())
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
        target = {key: control[key] for key in ("model", "tier", "client")}
        post(server, "/v1/controls", halted=False, widen_bp=0, **target)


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

    page.get_by_role("link", name="GBPUSD").click()
    expect(page.locator("#exposure-GBP")).to_have_value("-4")
    page.fill("#exposure-EUR", "1")
    press(page, "Use the book's position")
    expect(page.locator("#exposure-EUR")).to_have_value("5")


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
    expect(page.locator("#controls")).to_contain_text(f"by admin-desk, until lifted: “{TAG}”")
    expect(page.locator("#entries tr").first).to_contain_text("Rejected: halted")

    press(page, "Widen DESK")
    expect(page.get_by_role("dialog")).to_contain_text("The halt of DESK stays in force.")
    page.fill("#control-widen", "2")
    confirm(page, "Widen")
    expect(position(page, "DESK").locator(".chip")).to_have_text(["Halted", "Widened 2 bp"])

    post(server, "/v1/controls", client="birch", halted=True)
    press(page, "Resume DESK")
    expect(page.get_by_role("dialog")).to_contain_text("all models, client birch stays in force")
    confirm(page, "Resume")
    assert trade(server, "DESK", tier=FIRM_TIER, price=1.0831)["accepted"]
    expect(position(page, "DESK").locator(".chip")).to_have_text(["Partly halted", "Widened 2 bp"])


def test_a_trial_is_shown_and_stopped_but_not_a_newer_one(page, server, errors):
    def start(**keys):
        post(server, "/v1/trials", model="EURUSD-firm", for_s=600, **keys)

    start(against="outside", shadow=True, note=TAG)
    expect(page.locator("#trials")).to_contain_text(
        "Arm: outside EURUSD-firm shadowing the desk's own pricer"
    )
    expect(position(page, "EURUSD-firm").locator(".chip")).to_have_text(["Quoting", "On trial"])
    press(page, "Stop the trial of EURUSD-firm")
    expect(page.get_by_role("dialog")).to_contain_text("The main table then prices and decides")
    post(server, "/v1/trials", model="EURUSD-firm", stop=True)
    start(price_test=0.1)
    press(page.get_by_role("dialog"), "Stop")
    expect(page.locator("#control-error")).to_contain_text("Trial")
    take_http_errors(errors, 409)
    press(page, "Cancel")

    expect(page.locator("#trials")).to_contain_text("a price test of ±10%, in slots of 60 s")
    press(page, "Stop the trial of EURUSD-firm")
    confirm(page, "Stop")
    assert server.client.get("/v1/trials").json()["trials"] == []
    expect(page.locator("#on-trial")).to_be_hidden()


def test_resume_does_not_lift_a_colleagues_newer_halt(page, server, errors):
    post(server, "/v1/controls", model="DESK", halted=True, widen_bp=1, note="feed is down")
    press(page, "Resume DESK")
    post(server, "/v1/controls", model="DESK", halted=True, note="fat finger")
    for _ in range(2):  # pressing again does not get past it
        with page.expect_response(lambda answer: answer.status == 409):
            press(page.get_by_role("dialog"), "Resume")
        expect(page.locator("#control-error")).to_contain_text(re.compile("Nothing ch.*fat finger"))
    press(page, "Cancel")
    expect(page.locator("#controls")).to_contain_text("fat finger")
    press(page, "Lift the widening of DESK")
    confirm(page, "Lift")
    assert [(each["halted"], each["note"]) for each in controls(server)] == [(True, "fat finger")]
    take_http_errors(errors, 409)


def test_only_what_is_in_force_shows_as_such_and_the_scheduled_apart(page, server):
    start = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    post(server, "/v1/controls", halted=True, note="payrolls", **{"from": start})
    expect(page.locator("#scheduled")).to_contain_text(re.compile("from .*payrolls"))
    expect(page.locator("#controls")).to_have_text("None.")

    press(page, "Halt DESK")
    page.fill("#control-client", "nobody")
    confirm(page, "Halt")
    expect(page.locator("#control-done")).to_have_text(re.compile("^No client 'nobody' has traded"))
    post(server, "/v1/controls", model="DESK", client="nobody", halted=False)
    expect(page.locator("#controls")).to_have_text("None.")
    expect(page.locator("#control-done")).to_be_hidden()
    expect(page.locator(".position .chip")).to_have_text(["Quoting"] * 6)

    press(page, "Cancel the scheduled halt of all models")
    confirm(page, "Lift")
    assert server.client.get("/v1/controls").json()["scheduled"] == []
    expect(page.locator("#to-come")).to_be_hidden()


def test_a_wrong_clock_in_the_browser_changes_nothing(page, server):
    page.evaluate(
        """() => {
          const wrong = Date.now() - 3e10;
          Date = class extends Date { constructor(time = wrong) { super(time); } };
          Date.now = () => wrong;
        }"""
    )
    press(page, "Halt DESK")
    page.select_option("#control-lasts", label="5 min")
    confirm(page, "Halt")
    (control,) = controls(server)
    start, end = (datetime.fromisoformat(control[key]) for key in ("time", "until"))
    assert end - start == timedelta(minutes=5)
    expect(page.locator("#controls")).to_contain_text(f"Set at {start:%T} by")


def test_a_slow_answer_neither_blocks_nor_closes_the_next_dialog(page, server, errors):
    def hold_writes(route):
        held.append(route) if route.request.method == "POST" else route.continue_()

    def send_slowly(name):
        count = len(held)
        press(page, f"Halt {name}")
        press(page.get_by_role("dialog"), "Halt")
        while len(held) == count:
            page.wait_for_timeout(10)

    held = []
    page.route("**/v1/controls", hold_writes)
    for name in ("DESK", "XAUUSD"):
        send_slowly(name)
        press(page, "Cancel")
    send_slowly("GBPUSD")
    held[0].continue_()
    expect(page.locator("#controls")).to_contain_text("Halted DESK")
    held[1].abort("connectionreset")
    expect(page.locator("#control-failed")).to_contain_text("Halt XAUUSD: This control may or may")
    expect(page.get_by_role("dialog", name="Halt GBPUSD?")).to_be_visible()
    expect(page.locator("#control-error")).to_be_hidden()
    held[2].continue_()
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert [each["model"] for each in controls(server)] == ["DESK", "GBPUSD"]
    expect(page.locator("#control-failed")).to_be_visible()
    errors[:] = [error for error in errors if "ERR_CONNECTION_RESET" not in error]


def test_halt_and_resume_work_while_the_books_cannot_be_read(page, server, errors):
    page.route("**/v1/books", lambda route: route.fulfill(status=503, json={"detail": "Damaged"}))
    expect(page.locator("#not-live")).to_contain_text("Damaged")
    press(page, "Halt…")
    confirm(page, "Halt")
    assert len(controls(server)) == 1
    press(page, "Resume all models")
    confirm(page, "Resume")
    assert controls(server) == []
    leave(page)
    take_http_errors(errors, 503)


def test_any_of_many_controls_can_be_found_and_lifted(page, server):
    for number in range(203):
        post(server, "/v1/controls", client=f"Fund {number}", halted=True)
    expect(page.locator("#controls")).to_contain_text("And 3 more")
    page.get_by_role("searchbox").fill("FUND 0")
    press(page, "Resume all models, client Fund 0")
    confirm(page, "Resume")
    assert {each["client"] for each in controls(server)} == {f"Fund {n}" for n in range(1, 203)}


def test_a_metals_position_has_the_digits_of_its_sizes(page, server):
    post(server, "/v1/books/XAUUSD/adjustments", quantity=0.0041)
    expect(position(page, "XAUUSD")).to_contain_text(re.compile(r"\+0\.00410\sM82% of 0\.005"))
    expect(page.locator("#entries tr").first).to_contain_text("+0.00410 M")


def test_pricing_follows_a_halt_and_gives_its_cause(page, server):
    page.goto(f"{server.url}/#model=DESK&tier={FIRM_TIER}&mid={MID}")
    expect(page.locator(".price")).to_have_count(20)
    post(server, "/v1/controls", model="DESK", tier=FIRM_TIER, halted=True)
    cause = f"The server has halted DESK for the tier {FIRM_TIER}"
    expect(page.locator("#halt")).to_contain_text(cause)
    expect(page.locator("#ladder .unquoted")).to_have_text(["halted"] * 20)
    expect(page.locator("#tolerance-chart")).to_contain_text("not quoted")
    press(page, "Try")
    expect(page.locator("#why")).to_contain_text(cause)
    post(server, "/v1/controls", model="DESK", tier=FIRM_TIER, halted=False)
    expect(page.locator(".price")).to_have_count(20)
    expect(page.locator("#quote-chart svg")).to_be_visible()

    page.goto(f"{server.url}/#model=EURGBP&exposure-EUR=20&exposure-GBP=10")  # no room either way
    expect(page.locator("#ladder .unquoted")).to_have_text(["past a currency's limit"] * 4)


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
    page.select_option("#control-lasts", label="5 min")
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
        return server.client.get("/v1/controls").json()["sequence"]

    before = journalled()
    press(page, "Halt…")
    page.route("**/v1/controls", lose_the_answer)
    press(page.get_by_role("dialog", name="Halt all models?"), "Halt")
    expect(page.locator("#control-error")).to_contain_text("may or may not be in force")
    page.unroute_all(behavior="wait")
    confirm(page, "Halt")
    assert journalled() == before + 1
    expect(page.locator(".position .chip")).to_have_text(["Halted"] * 6)

    press(page, "Halt…")  # and if that halt is lifted meanwhile, pressing again halts afresh
    page.route("**/v1/controls", lose_the_answer)
    press(page.get_by_role("dialog"), "Halt")
    expect(page.locator("#control-error")).to_be_visible()
    page.unroute_all(behavior="wait")
    post(server, "/v1/controls", halted=False)
    confirm(page, "Halt")
    assert [each["halted"] for each in controls(server)] == [True]
    take_http_errors(errors, 409)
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
        press(page, "Lift the widening of all models")
        confirm(page, "Lift")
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
