"""The explorer in real Chromium, on a real server, checked against `Policy` in this process."""

import re
from itertools import combinations
from typing import get_args

import pytest
from playwright.sync_api import expect

from lastlook import Policy, Portfolio, solve
from lastlook.results import Reason
from tests.browser.desks import (
    DESK_SIZES,
    FIRM_TIER,
    MODELS,
    ODD_TIER,
    TAG,
    desk_table,
    gold_table,
    portfolio_table,
    table,
)
from tests.browser.proxy import behind_a_prefix
from tests.browser.reading import (
    MID,
    assert_ladder,
    enter,
    figure,
    leave,
    number,
    read_curve,
    settle,
    take_http_errors,
)
from tests.http.common import metric
from tests.models import MARKET, base_table
from tests.servers import serving, write_tables


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    tables = (*map(table, MODELS), desk_table(), gold_table(), portfolio_table())
    with serving(write_tables(tmp_path_factory.mktemp("tables"), *tables)) as server:
        yield server


@pytest.fixture
def page(visit, server):
    page = visit(server.url)
    settle(page)
    return page


def test_the_ladder_is_the_policys(page):
    enter(page, inventory=-7.5, score=0.3, volatility=115)
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, -7.5, 0.3, 115))

    enter(page, model="USDJPY", mid=151.2, inventory=4, score=0.1)
    assert_ladder(page, Policy(table("USDJPY")).quote(151.2, 4, 0.1), mid=151.2)
    expect(page.locator(".price").first).to_have_text(re.compile(r"^151\.\d{3}$"))
    expect(page.locator("#volatility")).to_be_disabled()

    enter(page, inventory=25)
    unquoted = page.locator("#ladder tr", has_text="past the inventory limit").locator("th")
    expect(unquoted).to_have_text(["10", "20"])


@pytest.mark.parametrize(
    ("axis", "bid_ends", "ask_ends"),
    [
        ("inventory", (-30, 25), (-25, 30)),
        ("score", (0, 1), (0, 1)),
        ("volatility_bp", (80, 120), (80, 120)),
    ],
)
def test_the_curves_are_the_policys(page, axis, bid_ends, ask_ends):
    enter(page, axis=axis.removesuffix("_bp"), rung=5, inventory=8, score=0.2, volatility=90)
    policy = Policy(table("EURUSD"))
    state = {"mid": MID, "inventory": 8, "score": 0.2, "volatility_bp": 90}
    for side, sign, ends in (("bid", -1, bid_ends), ("ask", 1, ask_ends)):
        quotes = read_curve(page, "quote-chart", side)
        tolerances = read_curve(page, "tolerance-chart", side)
        assert (quotes[0][0], quotes[-1][0]) == ends
        for (x, from_mid), (_, tolerance) in zip(quotes, tolerances, strict=True):
            level = getattr(policy.quote(**state | {axis: x}).levels[2], side)
            expected = (sign * level.offset_bp, level.tolerance_bp)
            assert (from_mid, tolerance) == pytest.approx(expected, abs=2e-4)


def test_the_markets_spread_has_a_box_a_slider_a_curve_and_a_halt(page):
    expect(page.locator("#market-spread")).to_be_hidden()
    policy, state = Policy(table("USDCHF")), {"mid": MID, "inventory": 4, "score": 0.1}
    enter(page, model="USDCHF", **state, axis="market-spread")
    assert_ladder(page, policy.quote(**state, market_spread_bp=MARKET["spread_bp"]))
    page.locator("#market-spread-slider").press("End")
    assert_ladder(page, policy.quote(**state, market_spread_bp=18))

    enter(page, market_spread=25)
    expect(page.locator("#ladder .unquoted")).to_have_text(["halted"] * 10)
    expect(page.locator("#halt")).to_contain_text("above 18 bp, which is 30 times the usual")
    curve = read_curve(page, "quote-chart", "ask")
    assert (curve[0][0], curve[-1][0]) == (0, 18)
    for spread_bp, from_mid in curve:
        ask = policy.quote(**state, market_spread_bp=spread_bp).levels[0].ask
        assert from_mid == pytest.approx(ask.offset_bp, abs=2e-4)
    enter(page, market_spread=-1)
    expect(page.get_by_role("alert")).to_have_text("Market's spread must be zero or more.")


def test_the_long_run_figures_are_those_of_the_volatility_typed(page):
    def shown(term):
        return number(figure(page, term).inner_text().split()[0].strip("±%"))

    def solved_at(name, volatility_bp):
        alone = {"volatility_range_bp": None, "above_volatility_range": "refuse"}
        return solve(table(name).config.replace(volatility_bp=volatility_bp, **alone)).summary

    for typed, priced in ((113, 113), (30, 80)):
        enter(page, volatility=typed)
        truth = solved_at("EURUSD", priced)
        assert shown("Long-run reject rate") == pytest.approx(100 * truth.reject_rate, rel=0.01)
        assert shown("Long-run score") == pytest.approx(truth.stationary_score, rel=0.01)
        assert shown("Typical inventory") == pytest.approx(truth.typical_inventory, rel=0.01)
        expect(page.locator("#long-run-note")).to_have_text(f"At a volatility of {priced}:")
    enter(page, model="GBPUSD-halts", volatility=70)
    band = solved_at("GBPUSD-halts", 70).hedge_band
    assert shown("Not hedged within") == band != table("GBPUSD-halts").summary.hedge_band


def test_the_invitation_names_the_box_that_tries_a_move(page):
    name = re.search("set “(.*?)”", page.locator("#why").inner_text())[1]
    page.get_by_label(name).fill("-4")
    expect(figure(page, "Reason")).to_have_text("slippage")


def test_a_metals_axes_have_room_for_their_digits(page):
    page.set_viewport_size({"width": 375, "height": 700})
    enter(page, model="XAUUSD", mid=2400)
    chart = page.locator("#hedge-chart svg")
    labels = chart.locator("text:not(.value)")
    assert not [text for text in labels.all_text_contents()[:-1] if "e" in text]
    boxes = labels.evaluate_all(
        "all => all.map(t => t.getBBox()).map(b => [b.x, b.x + b.width, b.y, b.y + b.height])"
    )
    assert all(0 <= left < right <= chart.bounding_box()["width"] for left, right, *_ in boxes)
    for a, b in combinations(boxes, 2):
        assert a[1] <= b[0] or b[1] <= a[0] or a[3] <= b[2] or b[3] <= a[2]


TRADES = [
    ("EURUSD", {"side": "ask"}, None, "Accepted .* still the dealer's own ask"),
    ("EURUSD", {"move": -0.2}, None, "Accepted .* worse .* within .* bears it"),
    ("EURUSD", {"move": 0.2}, None, "Accepted .* better .* within .* keeps it"),
    ("EURUSD", {"move": 2}, None, "Improved .* better .* beyond .* filled at 1.083"),
    ("EURUSD", {"side": "ask", "move": -2}, None, "Improved .* better .* own ask"),
    ("EURUSD", {"side": "ask", "move": 2}, "slippage", "Rejected .* worse .* beyond"),
    ("GBPUSD-halts", {"volatility": 101, "size": 1}, "halted", "Rejected .* above 100, .* halted"),
    ("USDCHF", {"market_spread": 19, "size": 1}, "halted", "Rejected The market's spread .* 18 bp"),
    ("USDCHF", {"market_spread": 6, "move": -2}, None, "Accepted .* worse .* within"),
    ("USDJPY", {"move": 2}, None, "Accepted .* unconstrained protocol gives no improvement"),
    ("USDJPY", {"move": -2}, "slippage", "Rejected .* worse .* beyond"),
    ("EURUSD-firm", {"move": -2}, None, "Accepted .* worse .* firm quotes are filled"),
    ("EURUSD-firm", {"move": 2}, None, "Accepted .* better .* firm quotes are filled"),
    ("EURUSD-firm", {"quote_age": 2500}, "stale", "Rejected .* 2500 ms old.* allows 2000 ms"),
    ("EURUSD-firm", {"size": 21}, "size", r"Rejected 21\sM is above the largest size, 20\sM"),
    ("EURUSD-firm", {"price": 1.1}, "off_market", r"Rejected .* 152\.753\sbp from the mid"),
    (
        "EURUSD-firm",
        {"inventory": 30, "size": 1},
        "inventory_limit",
        r"Rejected Buying 1\sM .* ±30\sM",
    ),
    (
        "EURUSD",
        {"inventory": -26, "side": "ask", "size": 3},
        "inventory_limit",
        r"Rejected 3\sM is priced at the 5\sM rung. Selling 5\sM at an inventory of −26\sM",
    ),
]


def test_every_outcome_is_explained(page):
    assert {reason for _, _, reason, _ in TRADES} == {None, *get_args(Reason)}
    for model, inputs, reason, sentence in TRADES:
        page.locator("#reset").dispatch_event("click")
        enter(page, model=model, **inputs)
        assert re.match(sentence, page.locator("#verdict").text_content())
        assert figure(page, "Reason").all_inner_texts() == [reason] * bool(reason)


def test_a_try_shows_the_policys_figures_and_leaves_the_reject_rate_alone(page, server):
    enter(page, inventory=3, score=0.5)
    expect(page.locator("#outcome")).to_be_empty()

    enter(page, size=2, move=1.5)
    policy = Policy(table("EURUSD"))
    hit = policy.quote(MID, 3, 0.5, 100).levels[1].bid.price
    decision = policy.validate("bid", 2, hit, MID * 1.00015, 3, 0.5, volatility_bp=100)
    assert f"gives {decision.improvement_bp:.3f}\xa0bp back" in page.locator("#why").inner_text()
    shown = [number(text.split()[0]) for text in page.locator("#decision dd").all_inner_texts()]
    assert shown == [1.083613, decision.fill_price, round(decision.slippage_bp, 3), 5, 0.495]
    assert metric(server.client, "lastlook_decisions_total") == 0


def test_the_keyboard_reaches_and_works_everything(visit, server):
    page = visit(server.url)
    expect(page.locator("#model")).to_be_focused()
    keys = {
        "inventory-slider": ["ArrowLeft"] * 4,
        "score-slider": ["End"],
        "volatility-slider": ["Home"],
        "side": ["ArrowDown"],
        "move-slider": ["End"],
        "axis": ["S"],
    }
    reached = []
    while "axis" not in reached and len(reached) < 30:
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.id"))
        for key in keys.get(reached[-1], ()):
            page.keyboard.press(key)
        settle(page)
    controls = page.locator("#pricing :is(input, select):visible").evaluate_all(
        "(all) => all.map(({ id }) => id)"
    )
    assert ["model", *(name for name in reached if name not in ("", "reset"))] == controls
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, -2, 1, 80))
    expect(page.get_by_role("status")).to_contain_text("Rejected")
    expect(page.get_by_role("img", name="Tolerance in bp, against Score")).to_be_visible()

    enter(page, inventory=0)
    page.locator("#size").press("Enter")
    expect(page.get_by_role("status")).to_contain_text("Rejected")


def test_a_model_named_like_a_tag_is_text(page):
    enter(page, model=TAG)
    expect(page.locator("#model option:checked")).to_have_text(TAG)
    expect(page.locator("#source")).to_have_text(f"{TAG}, version {table(TAG).version}")
    expect(page.locator("main img")).to_have_count(0)
    expect(page.locator("#tolerance-chart")).to_contain_text("No tolerance")


def test_it_opens_at_the_pairs_level_or_asks_for_the_mid(page):
    expect(page.locator("#model")).to_have_value("EURUSD")  # not the first, which has no level
    expect(page.locator("#mid")).to_have_value("1.08345")
    enter(page, model="USDJPY")
    expect(page.locator("#mid")).to_have_value("150.000")

    enter(page, model=TAG, move=1)
    expect(page.locator("#mid")).to_have_value("")
    expect(page.locator("#mid")).to_have_accessible_description(
        f"Type the mid of {TAG}, to see prices."
    )
    expect(page.locator(".price")).to_have_text(["?"] * 10)
    expect(page.get_by_role("status")).to_have_text("Type the mid first.")
    expect(page.locator("#quote-chart svg")).to_be_visible()
    enter(page, mid=42.5, model="EURUSD")
    enter(page, model=TAG, score=0)
    assert_ladder(page, Policy(table(TAG)).quote(42.5, 0, 0), mid=42.5)


def test_each_tier_has_its_own_ladder_terms_and_verdict(page):
    expect(page.locator("#tier")).to_be_hidden()
    policy = Policy(desk_table())
    enter(page, model="DESK", mid=MID, inventory=6)
    expect(page.locator("#tier option")).to_have_text([FIRM_TIER, ODD_TIER])
    for tier, outcome in ((ODD_TIER, "Rejected"), (FIRM_TIER, "Accepted")):
        enter(page, tier=tier)
        own = policy.table.tiers[tier]
        score = round(own.summary.stationary_score, 4)
        assert_ladder(page, policy.quote(MID, 6, score, tier=tier))
        expect(figure(page, "Protocol")).to_have_text(own.config.protocol)
        expect(page.locator("#source")).to_have_text(f"DESK, {tier}, version {policy.version}")
        expect(page.locator("#quote-age")).to_be_visible(visible=tier == ODD_TIER)
        expect(page.locator("main img")).to_have_count(0)
        enter(page, size=10, move=-9)
        expect(page.locator("#outcome")).to_have_text(outcome)


def test_the_hedge_curve_is_the_policys(page):
    expect(page.locator("#hedging")).to_be_hidden()
    policy = Policy(desk_table())
    assert not policy.table.is_even
    band = policy.table.summary.hedge_band
    for axis, end in (("score", 200), ("near_flat", 20)):
        enter(page, model="DESK", axis=axis)
        curve = read_curve(page, "hedge-chart", "hedge")
        assert (curve[0][0], curve[-1][0]) == (-end, end)
        assert max(inventory for inventory, rate in curve if rate == 0) == pytest.approx(band)
        for inventory, rate in curve:
            assert rate == pytest.approx(policy.hedge(inventory).millions_per_minute, abs=2e-4)
    beyond_the_limit = (250, "sell {:.3g}")
    for inventory, words in (
        (15, "sell {:.3g}"),
        (-20, "buy {:.3g}"),
        (0, "no hedge"),
        beyond_the_limit,
    ):
        enter(page, inventory=inventory)
        rate = abs(policy.hedge(inventory).millions_per_minute)
        expect(page.locator("#hedge-chart .value")).to_have_text(words.format(rate))


def test_a_portfolios_pair_is_priced_at_the_exposures(page, errors):
    portfolio, held = Portfolio(portfolio_table()), {"EUR": 6, "GBP": -2}
    enter(page, model="EURGBP", mid=0.83, score=0, exposure_EUR=6, exposure_GBP=-2)
    expect(page.locator("#inventory")).to_have_count(0)
    expect(figure(page, "EUR limit")).to_have_text("±20 M")
    expect(figure(page, "GBP limit")).to_have_text("±10 M")
    assert_ladder(page, portfolio.quote("EURGBP", 0.83, held, 0), mid=0.83)

    enter(page, axis="exposure-GBP")
    for pounds, from_mid in read_curve(page, "quote-chart", "ask"):
        ask = portfolio.quote("EURGBP", 0.83, held | {"GBP": pounds}, 0).levels[0].ask
        assert from_mid == pytest.approx(ask.offset_bp, abs=2e-4)
    for pounds, rate in read_curve(page, "hedge-chart", "hedge"):
        hedge = portfolio.hedge("EURGBP", held | {"GBP": pounds})
        assert rate == pytest.approx(hedge.millions_per_minute, abs=2e-4)

    enter(page, size=5, price=0.83)
    expect(figure(page, "GBP after")).to_have_text("−6.15 M")
    enter(page, exposure_GBP=-8, size=5)
    expect(page.get_by_role("status")).to_contain_text("would take a currency past its limit")
    enter(page, exposure_GBP=5e6)
    expect(page.locator("[aria-invalid=true]")).to_have_id("exposure-GBP")
    enter(page, model="GBPUSD", mid=1.3, exposure_GBP=1)  # the euros are still held
    assert_ladder(page, portfolio.quote("GBPUSD", 1.3, held | {"GBP": 1}, 0), mid=1.3)
    take_http_errors(errors, 422)


def test_a_markup_widens_the_ladder_and_is_not_given_back(page):
    enter(page, score=0.1, markup=3, size=1)
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, 0, 0.1, 100, markup_bp=3))
    expect(page.get_by_role("status")).to_contain_text("there is no slippage")


def test_a_slow_answer_does_not_replace_a_newer_one(page):
    held = []
    page.route("**/v1/quote", lambda route: held.append(route), times=1)
    page.fill("#inventory", "-9")
    while not held:
        page.wait_for_timeout(10)
    page.fill("#inventory", "6")
    page.fill("#score", "0.4")
    expect(page.locator("#ladder")).to_have_css("opacity", "0.35")
    with page.expect_event("requestfinished", lambda request: request == held[0].request):
        held[0].continue_()
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, 6, 0.4, 100))


def test_bad_input_is_explained_at_its_box_and_leaves_no_old_prices(page, errors):
    for field, value, words in [
        ("score", 1.5, "Score must be from 0 to 1."),
        ("volatility", 500, "Volatility must be from 0 to 120, the highest"),
        ("mid", 0, "Mid must be above zero."),
        ("mid", 1e-7, "Mid of 1e-07 cannot be priced on a tick of"),
        ("mid", "1,083", "Mid could mean 1.083 or 1083."),
        ("inventory", "1,000.5", "Inventory needs a number, with no letters and no thousands"),
        ("inventory", "", "Inventory needs a number."),
        ("inventory", 5e6, "Inventory of 5000000 is over"),
        ("markup", -1, "Markup must be zero or more."),
    ]:
        before = page.input_value(f"#{field}")
        enter(page, **{field: value})
        expect(page.get_by_role("alert")).to_contain_text(words)
        expect(page.locator("[aria-invalid=true]")).to_have_id(field)
        expect(page.locator("#ladder tr, .chart svg")).to_have_count(0)
        enter(page, **{field: before})
        expect(page.locator("#problem:visible, [aria-invalid=true]")).to_have_count(0)

    enter(page, price=1.083405)
    expect(page.get_by_role("status")).to_contain_text("Price hit of 1.083405 is not on the tick")
    expect(page.locator("[aria-invalid=true]")).to_have_id("price")
    expect(page.locator("#ladder tr")).to_have_count(5)
    take_http_errors(errors, 422)


def test_a_decimal_comma_is_read_as_meant(page):
    page.locator("#mid").clear()
    page.locator("#mid").press_sequentially("1,09345")
    enter(page, inventory="−2,5", score="0,125")
    assert_ladder(page, Policy(table("EURUSD")).quote(1.09345, -2.5, 0.125, 100), mid=1.09345)


def test_what_the_user_typed_stays(page):
    enter(page, model="DESK", mid=MID, score=0.3, price="1.08340", tier=ODD_TIER)
    enter(page, mid=1.083, inventory=2, side="ask", size=2)
    enter(page, model="EURUSD")
    expect(page.locator("#mid")).to_have_value("1.08345")  # another pair has a mid of its own
    enter(page, model="DESK", side="bid")
    kept = {"tier": ODD_TIER, "mid": "1.083", "score": "0.3", "price": "1.08340", "size": "2"}
    assert {name: page.input_value(f"#{name}") for name in kept} == kept
    expect(figure(page, "Reason")).to_have_text("slippage")  # the bid hit is 4 bp above the mid

    page.get_by_role("button", name="Hit the ladder's price").click()
    expect(page.locator("#outcome")).to_have_text("Accepted")
    quote = Policy(desk_table()).quote(1.083, 2, 0.3, tier=ODD_TIER)
    assert float(page.input_value("#price")) == quote.levels[DESK_SIZES.index(2)].bid.price


def test_a_volatility_outside_the_range_says_how_it_is_priced(page):
    box = page.locator("#volatility")
    expect(box).to_have_accessible_description("Solved for 80 to 120.")
    enter(page, volatility=30, score=0.1)
    expect(box).to_have_accessible_description(re.compile("80 to 120. Below .* priced as 80."))
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, 0, 0.1, 80))

    enter(page, model="GBPUSD-halts", volatility=101)
    expect(box).to_have_accessible_description(re.compile("Above that range, quoting halts"))
    expect(page.locator("#ladder .unquoted")).to_have_text(["halted"] * 10)


def test_the_address_keeps_the_view_for_back_and_for_sharing(page, visit, server):
    def view(page):
        settle(page)
        boxes = page.locator("#pricing :is(input, select)")
        return boxes.evaluate_all("all => all.map(box => box.value)"), page.inner_text("#ladder")

    enter(page, model="DESK", tier=ODD_TIER, mid=1.2, inventory=-3, side="ask", price=1.2001)
    enter(page, rung=2, axis="score")
    page.locator("#score-slider").press("End")
    expected = view(page)
    shared = page.url.removeprefix(server.url)
    leave(page)
    assert view(visit(server.url, shared)) == expected

    page.route(
        "**/swagger-ui-bundle.js", lambda route: route.fulfill(body="SwaggerUIBundle = Object")
    )
    page.get_by_role("link", name="API reference").click()
    page.wait_for_url("**/docs")
    page.go_back()
    assert view(page) == expected

    page.goto(f"{server.url}/#model=USDJPY&inventory=4&score=0.1&axis=nonsense")  # a pasted link
    expect(page.locator("#source")).to_contain_text("USDJPY")
    assert_ladder(page, Policy(table("USDJPY")).quote(150, 4, 0.1), mid=150)


def test_the_page_says_when_the_server_is_lost_and_recovers(page, errors):
    page.route("**/v1/**", lambda route: route.abort("connectionrefused"))
    enter(page, inventory=5, score=0.1)
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")
    expect(page.locator("#ladder tr")).to_have_count(0)
    page.unroute("**/v1/**")
    expect(page.locator("#ladder tr")).to_have_count(5)
    assert_ladder(page, Policy(table("EURUSD")).quote(MID, 5, 0.1, 100))
    errors[:] = [error for error in errors if "ERR_CONNECTION_REFUSED" not in error]


def test_it_fits_a_phone_and_follows_the_colour_scheme(page):
    enter(page, model="DESK", tier=ODD_TIER, mid=MID, move=1)
    for width in (1280, 1000, 700, 375):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".scroll").evaluate("(box) => box.scrollWidth <= box.clientWidth")
    box = page.locator("#quote-chart").bounding_box()
    expect(page.locator("#quote-chart svg")).to_have_attribute("width", f"{box['width']:.0f}")

    def brightness(scheme):
        page.emulate_media(color_scheme=scheme)
        colour = page.evaluate("getComputedStyle(document.documentElement).backgroundColor")
        return sum(map(int, re.findall(r"\d+", colour))) / 765

    assert brightness("dark") < 0.2 < 0.8 < brightness("light")


def test_it_follows_the_servers_folder(visit, tmp_path, errors):
    old, new = table("USDJPY"), table("USDJPY", toxicity_bp=0.3)
    with serving(write_tables(tmp_path, old)) as server:
        page = visit(server.url)
        enter(page, inventory=7, score=0.2)
        write_tables(tmp_path, new)
        (tmp_path / f"{TAG}.npz").write_text("half a table")
        expect(page.locator("#refused-files")).to_contain_text(f"Not loaded: {TAG}.npz")
        expect(page.locator("#source")).to_contain_text(new.version)
        assert_ladder(page, Policy(new).quote(150, 7, 0.2), mid=150)

        write_tables(tmp_path, desk_table())
        (tmp_path / new.file_name).unlink()
        expect(page.get_by_role("alert")).to_contain_text("USDJPY is no longer served")
        expect(page.locator("#model option:checked")).to_have_text("USDJPY (not served)")
        expect(page.locator("#quotes")).to_be_hidden()
        write_tables(tmp_path, new)
        expect(page.locator("#problem")).to_be_hidden()
        assert_ladder(page, Policy(new).quote(150, 7, 0.2), mid=150)

        enter(page, model="DESK", tier=FIRM_TIER)
        write_tables(tmp_path, base_table(name="DESK", inventory_limit=30, protocol="firm"))
        expect(page.get_by_role("alert")).to_contain_text("no longer has the tier corporate")
        expect(page.locator("#quotes")).to_be_hidden()
        page.select_option("#tier", label="All clients")
        expect(page.locator("#ladder tr")).to_have_count(5)

        for file in tmp_path.glob("*.npz"):
            file.unlink()
        expect(page.get_by_role("alert")).to_contain_text("No model is loaded")
        expect(page.locator("#quotes")).to_be_hidden()
        leave(page)
    for status in (404, 422):  # a quote may fall between a removal and the next poll
        take_http_errors(errors, status)


def test_it_asks_for_the_token_and_works_behind_a_prefix(visit, tmp_path, errors):
    folder = write_tables(tmp_path, table("EURUSD"))
    with serving(folder, token="s3cret") as server, behind_a_prefix(server) as root:
        page = visit(root)
        expect(page.get_by_label("Token")).to_be_focused()
        expect(page.locator("#pricing")).to_be_hidden()
        expect(page.locator("#sign-in")).to_contain_text("that lastlook token printed")
        assert errors == []

        page.keyboard.type("wrong\n")
        expect(page.get_by_role("alert")).to_have_text("The server refused that token.")
        take_http_errors(errors, 401)

        page.keyboard.type("s3cret\n")
        expect(page.locator("#model")).to_be_focused()
        enter(page, score=0.1)
        assert_ladder(page, Policy(table("EURUSD")).quote(MID, 0, 0.1, 100))
        expect(page.locator("#sign-in")).to_be_hidden()
        assert page.url == f"{root}/#model=EURUSD&score=0.1"
        assert page.evaluate("localStorage.length + sessionStorage.length") == 0
        leave(page)
