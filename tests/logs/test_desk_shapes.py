"""A desk's requests and quotes, in any shape, give the same numbers or a refusal with its cause."""

import random
import re

import pytest

from lastlook_precompute.evidence.desk_logs import read_dealings, read_desk_logs
from lastlook_precompute.logs import LogError, ReadOptions
from tests.logs.desk import QUOTES, REQUESTS, assert_is_the_desk, clock, read_desk, reshape, save

CLIENT = {"side_of": "client"}


def status(row, fill="FILLED", reject="REJECTED"):
    return {"accepted": None, "status": fill if row["accepted"] else reject}


def events(*words, id_header="order_id", **decision):
    """Each of `words` is a row before the decision."""

    def change(row, number):
        named = {id_header: f"O{number % 50}"} if id_header else {}  # ids come round again
        steps = [{"accepted": None, "status": word} for word in words] + [status(row, **decision)]
        return [step | named | {"time": row["time"] + 9 * n} for n, step in enumerate(steps)]

    return change


def trade(row, buy="BUY", sell="SELL"):
    """The client's side."""
    return buy if row["side"] == "ask" else sell


def dealt(header, first="EUR", second="USD", unit=1e6, digits=0, every=3):
    def change(row, number):
        if number % every:
            return {"side": trade(row), "size": row["size"] * unit, header: first}
        amount = round(row["size"] * unit * row["price"], digits)
        return {"side": trade(row, "SELL", "BUY"), "size": amount, header: second}

    return change


def with_forwards(header, spot, *forwards):
    def change(row, number):
        forward = {header: forwards[number % len(forwards)], "price": row["price"] + 1e-4}
        return [{header: spot}] + [forward | {"time": row["time"] + 30}] * (number % 4 == 0)

    return change


def logged_later(logged, asked):
    return lambda r, _: {"time": None, logged: clock(r["time"] + 100), asked: clock(r["time"])}


def sign(row):
    return 1 if row["side"] == "ask" else -1


REQUEST_SHAPES = {
    "accepted, then decided": (events("ACCEPTED"), {}),
    "three steps under ClOrdID": (events("PendingNew", "New", id_header="ClOrdID"), {}),
    "steps with no id": (events("NEW", "ACCEPTED", id_header=None, reject="EXPIRED"), {}),
    "steps under an unknown id": (events("Received", id_header="parent", reject="Killed"), {}),
    "a partial fill on the way": (
        lambda r, n: events(*["NEW", "PARTIALLY_FILLED"][: 1 + r["accepted"]])(r, n),
        {},
    ),
    "a retry logged twice": (lambda r, n: [{"request_id": n}] * (1 + (n % 9 == 0)), {}),
    "a truth on each step": (
        lambda r, n: [{"id": n, "accepted": False}, {"id": n, "time": r["time"] + 5}],
        {},
    ),
    "a dealt currency": (dealt("Currency"), CLIENT),
    "a dealt currency in millions": (dealt("qty_ccy", unit=1, digits=4), CLIENT),
    "a dealt currency under any header": (dealt("unit"), CLIENT),
    "base or terms": (dealt("dealt", "BASE", "TERM"), CLIENT),
    "all in the second currency": (dealt("ccy", every=1), CLIENT),
    "tenors": (with_forwards("tenor", "SP", "1W", "1M"), {}),
    "a product": (with_forwards("Product", "FX Spot", "FX Forward", "NDF"), {}),
    "FIX's SettlType": (with_forwards("SettlType", "0", "M1", "W1"), {}),
    "days to settlement": (with_forwards("settles", "T+2", "T+30"), {}),
    "a state": (lambda r, _: {"accepted": None, "state": status(r)["status"]}, {}),
    "a tenor left empty for spot": (with_forwards("Tenor", "", "TOM", "3M"), {}),
    "the time of logging": (logged_later("timestamp", "request_time"), {}),
    "the time of receipt": (logged_later("time", "received_at"), {}),
    "FIX's two times": (logged_later("timestamp", "TransactTime"), {}),
    "a small order in units": (lambda r, _: {"size": r["size"] * 10**6}, {"size_unit": "units"}),
    "thousands": (lambda r, _: {"size": r["size"] * 1000}, {"size_unit": "thousands"}),
    "status words": (lambda r, _: status(r, "Done", "Rejected: last look"), {}),
    "initials": (lambda r, n: status(r, "FA"[n % 2], "R"), {}),
    "words for no fill price": (
        lambda r, _: {"fill_price": r["accepted"] * r["price"] or "--"},
        {},
    ),
    "status enums": (lambda r, _: status(r, "ORDER_STATUS_FILLED", "OrdStatus.Canceled"), {}),
    "signed": (lambda r, _: {"side": trade(r), "size": f"{sign(r) * r['size'] * 10**6:,}"}, CLIENT),
    "signed with no side": (lambda r, _: {"side": None, "size": sign(r) * r["size"]}, CLIENT),
    "side enums": (lambda r, _: {"side": trade(r, "TradeType.BUY", "TradeType.SELL")}, CLIENT),
    "side reprs": (lambda r, _: {"side": trade(r, "<Side.Buy: 1>", "SIDE_SELL")}, CLIENT),
    "semicolons in times": (
        lambda r, _: {name: clock(r[name], "%Y%m%d;%H%M%S.%L") for name in ("time", "quote_time")},
        {},
    ),
    "a fill's price beside the request's": (
        lambda r, _: {"price": r["price"] + 1e-5, "requested_price": r["price"]},
        {},
    ),
}
HARMLESS = [
    lambda r, n: {"trade_id": n, "quote_id": r["time"] // 30_000, "session": "S1"},
    lambda r, n: {"client_id": n % 7, "client_name": f"C{n % 7}", "venue": "ABC"[n % 3]},
    lambda r, n: {"settlement_ccy": ("EUR", "USD")[n % 2], "currency": "EUR", "pnl": n / 7 - 9},
    lambda r, n: {"account_ccy": "USD", "ccy": ("USD", "GBP", "CHF")[n % 3]},
    lambda r, n: {"logged_at": clock(r["time"] + 40), "client_sent": clock(r["time"] - 20)},
    lambda r, n: {"tenor": "SPOT", "value_date": "2025-05-15", "order_type": "LF"[n % 2]},
    lambda r, n: {"value_date": f"2025-05-{15 + n // 150}", "level": n % 2, "hedging": n % 5 > 0},
    lambda r, n: {"firm": n % 2 > 0, "skew_bp": n % 5 / 10, "valid_until": r["time"] + 500},
    lambda r, n: {x: r.get("mid", 1) + (n % k - 2.2) / 1e5 for x, k in (("fair", 5), ("vwap", 7))},
    lambda r, n: {"mkt_bid": r.get("mid", 1.113) - 1e-5, "mkt_ask": r.get("mid", 1.113) + 1e-5},
]


def flagged(header, on, off):
    def change(row, _):
        indicative = {"bid": round(row["mid"] - 1e-4, 5), "ask": round(row["mid"] + 1e-4, 5)}
        return {header: on} if row["bid"] else indicative | {header: off}

    return change


def own_prices(bid, ask):
    def change(row, _):
        market = {"bid": round(row["mid"] - 1e-5, 5), "ask": round(row["mid"] + 1e-5, 5)}
        return market | {bid: row["bid"], ask: row["ask"]}

    return change


def row_per_side(bid="bid", ask="ask", later_ms=0):
    def change(row, _):
        one_price = {"bid": None, "ask": None}
        return [
            one_price | {"side": bid, "price": row["bid"]},
            one_price | {"side": ask, "price": row["ask"], "time": row["time"] + later_ms},
        ]

    return change


QUOTE_SHAPES = {
    "tradeable": (flagged("tradeable", True, False), {}),
    "tradeable, with --where": (flagged("Tradable", "Y", "N"), {"where": "tradable=y"}),
    "firm": (flagged("is_firm", "Y", "N"), {}),
    "indicative": (flagged("is_indicative", 0, 1), {}),
    "a status": (flagged("status", "FIRM", "INDICATIVE"), {}),
    "FIX's QuoteCondition": (flagged("QuoteCondition", "A", "I"), {}),
    "a flag for each side": (
        lambda r, n: flagged("bid_dealable", 1, 0)(r, n) | {"ask_dealable": bool(r["ask"])},
        {},
    ),
    "our prices": (own_prices("our_bid", "our_ask"), {}),
    "a row for each side": (row_per_side(), {}),
    "buys and sells, a moment apart": (row_per_side("Sell", "Buy", 1), {}),
    "minus one": (lambda r, _: {"bid": r["bid"] or -1, "ask": r["ask"] or -1}, {}),
    "the time of logging": (logged_later("timestamp", "quote_time"), {}),
    "forwards": (
        lambda r, _: [{"tenor": "SP"}, {"tenor": "1M", "mid": r["mid"] + 2e-3, "bid": 1, "ask": 2}],
        {},
    ),
    "units": (lambda r, _: {"size": r["size"] * 10**6}, {}),
}


@pytest.mark.parametrize("name", REQUEST_SHAPES)
def test_a_shape_of_requests(tmp_path, caplog, name):
    change, options = REQUEST_SHAPES[name]
    assert_is_the_desk(*read_desk(tmp_path, requests=reshape(REQUESTS, change), **options))
    assert not caplog.text


@pytest.mark.parametrize("name", QUOTE_SHAPES)
def test_a_shape_of_quotes(tmp_path, caplog, name):
    change, options = QUOTE_SHAPES[name]
    assert_is_the_desk(*read_desk(tmp_path, quotes=reshape(QUOTES, change), **options))
    assert not caplog.text or name == "minus one"  # which is reported as a price of zero


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_columns_change_nothing(tmp_path, caplog, change):
    assert_is_the_desk(*read_desk(tmp_path, reshape(QUOTES, change), reshape(REQUESTS, change)))
    assert not caplog.text


def test_the_reading_names_what_was_ignored_and_left_out(tmp_path):
    rows = reshape(reshape(REQUESTS, HARMLESS[1]), with_forwards("tenor", "SP", "1M"))
    _, requests, _ = read_desk(tmp_path, requests=rows)
    assert "client=client_id; ignored client_name, venue; " in requests.reading
    assert f"left out {len(rows) - len(REQUESTS)} forwards" in requests.reading


def test_files_may_differ_in_their_optional_columns(tmp_path):
    later = reshape(REQUESTS[99:], lambda r, n: {"order_id": n, "client": "A", "fill_price": 1.1})
    files = [save(tmp_path / "a.csv", REQUESTS[:99]), save(tmp_path / "b.csv", later)]
    quotes, requests, _ = read_desk_logs(save(tmp_path / "quotes.csv", QUOTES), files)
    assert_is_the_desk(quotes, requests)
    assert [requests.clients[code] for code in requests.client[98:100]] == ["", "A"]


@pytest.mark.parametrize(("unit", "options"), [(10**6, {}), (1000, {"size_unit": "thousands"})])
def test_files_of_two_programs_keep_their_own_units_and_words(tmp_path, unit, options):
    def as_fix(row, _):
        return {"size": row["size"] * unit, "accepted": None, "ExecType": "8F"[row["accepted"]]}

    def as_exported(row, _):
        return {"accepted": "FT"[row["accepted"]], "client": "A"}

    save(tmp_path / "weeks/1.csv", reshape(REQUESTS[:99], as_fix))
    save(tmp_path / "weeks/2.csv", reshape(REQUESTS[99:], as_exported))
    quotes = save(tmp_path / "quotes.csv", QUOTES)
    assert_is_the_desk(*read_desk_logs(quotes, tmp_path / "weeks", options=ReadOptions(**options)))


def test_one_small_order_does_not_hide_the_unit(tmp_path):
    rows = reshape(REQUESTS, lambda r, n: {"size": r["size"] * 10**6 if n else 500})
    for options in ({}, {"size_unit": "units"}):
        quotes, requests, _ = read_desk(tmp_path, requests=rows, **options)
        assert (set(requests.size), quotes.of_tier(None).rungs[0].size) == ({0.0005, 1, 5}, 1)


@pytest.mark.parametrize(("ounces", "share_asked"), [(1, 1), (10, 1), (99, 0.05), (300, 0.1)])
def test_the_size_unit_is_obeyed_for_ounces_that_look_like_millions(tmp_path, ounces, share_asked):
    ladder = reshape(QUOTES, lambda r, _: {"size": r["size"] * ounces})
    rows = reshape(REQUESTS, lambda r, _: {"size": round(r["size"] * ounces * share_asked)})
    options, expected = ReadOptions(size_unit="units"), [row["size"] / 1e6 for row in rows]
    paths = save(tmp_path / "quotes.csv", ladder), save(tmp_path / "requests.csv", rows)
    quotes, requests, _ = read_desk_logs(*paths, options=options)
    assert [rung.size for rung in quotes.of_tier(None).rungs] == [ounces / 1e6, 5 * ounces / 1e6]
    assert requests.size.tolist() == expected
    ticks = save(tmp_path / "ticks.csv", [{"time": r["time"], "mid": r["mid"]} for r in QUOTES])
    assert read_dealings(paths[1], ticks, options)[0].size.tolist() == expected


def test_the_size_unit_may_be_for_the_quotes_alone(tmp_path):
    ladder = reshape(QUOTES, lambda r, _: {"size": r["size"] * 1000})
    assert_is_the_desk(*read_desk(tmp_path, quotes=ladder, size_unit="thousands"))


def with_market_rows(row, _):
    market = {"time": row["time"] + 20_000, "bid": row["mid"] - 1e-5, "ask": row["mid"] + 1e-5}
    return [{"source": "desk"}, market | {"source": "EBS"}]


def with_indicative_rows(row, _):
    return [{"dealable": 1}, {"dealable": 0, "time": row["time"] + 9000, "bid": 1.1, "ask": 1.2}]


REFUSALS = {  # the cause, the log and its shape, and the flags that then give the desk
    "several rows.*--columns requests.id=": (
        {"requests": lambda r, n: [{"parent": n}, {"parent": n, "time": r["time"] + 7}]},
        {"columns": "id=parent"},
    ),
    "differ in 'value_date'.*--where requests.value_date=20250515": (
        {"requests": with_forwards("value_date", "20250515", "20250522", "20250616")},
        {"where": "requests.value_date=20250515"},
    ),
    "differ in 'tenor'.*--where requests.tenor=cash": (
        {"requests": with_forwards("tenor", "cash", "term")},
        {"where": "tenor=cash"},
    ),
    "over 5 bp better than the quotes.*--where": (
        {
            "requests": lambda r, n: (
                [{"book": f"A{n}"}] + [{"book": "B", "price": r["price"] + 2e-3}] * (n % 5 == 0)
            )
        },
        {"where": "book!=B"},
    ),
    "second time, 'gateway', about 100 ms before 'timestamp'": (
        {"requests": logged_later("timestamp", "gateway")},
        {"columns": "requests.time=gateway"},
    ),
    "'green' is in 'dealable', which seems to say.*--where quotes.dealable=": (
        {"quotes": flagged("dealable", "green", "red")},
        {"where": "quotes.dealable=green"},
    ),
    "quote whose 'gate' is 'shut'.*--where quotes.gate!=shut": (
        {"quotes": flagged("gate", "up", "shut")},
        {"where": "quotes.gate!=shut", "columns": "quotes.tradeable=gate"},
    ),
    "--where drops by 'gate' come in a few runs.*--columns quotes.tradeable=gate": (
        {"quotes": flagged("gate", "up", "shut"), "where": "gate=up"},
        {"columns": "tradeable=gate"},
    ),
    "--where drops by 'source' come in a few runs.*`--columns quotes.tradeable=`": (
        {"quotes": lambda r, n: with_market_rows(r, n)[: 1 + (n % 20 < 2)], "where": "source=desk"},
        {"columns": "tradeable="},
    ),
    "'dealable' marks as not tradeable come between.*`--columns quotes.tradeable=`.*--where": (
        {"quotes": with_indicative_rows},
        {"where": "dealable=1", "columns": "tradeable="},
    ),
    "filled while the quotes' 'active' says.*`--columns quotes.tradeable=`": (
        {"quotes": lambda _, n: {"active": n % 200 < 100}},
        {"columns": "tradeable="},
    ),
    "filled while the quotes' 'dealable' says.*--where": (
        {"quotes": lambda r, n: with_indicative_rows(r, n)[: 1 + (n % 10 < 2)]},
        {"where": "dealable=1", "columns": "tradeable="},
    ),
    "second pair of prices.*--columns quotes.bid=px_b,quotes.ask=px_a": (
        {"quotes": own_prices("px_b", "px_a")},
        {"columns": "quotes.bid=px_b,quotes.ask=px_a"},
    ),
    "second pair of prices.*--columns quotes.bid=bid,quotes.ask=ask": (
        {"quotes": lambda r, _: {"out_bid": r["mid"] - 2e-4, "out_ask": r["mid"] + 2e-4}},
        {"columns": "quotes.bid=bid,quotes.ask=ask"},
    ),
    "quote whose 'source' is 'EBS'.*--where quotes.source!=EBS": (
        {"quotes": with_market_rows},
        {"where": "source=desk"},
    ),
    "requests whose 'days' is '9' do not carry.*--where requests.days!=9": (
        {"requests": with_forwards("days", 2, 9)},
        {"where": "days=2"},
    ),
    "priced like asks": (
        {"requests": lambda r, _: {"side": trade(r)}, "side_of": "dealer"},
        CLIENT,
    ),
    "filled in part, and no row says how much": (
        {
            "requests": lambda r, n: [
                status(r),
                *[{"accepted": None, "status": "PARTIAL"}] * (n == 9),
            ]
        },
        {"where": "status!=partial"},
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_flag_that_settles_it(tmp_path, cause):
    given, remedy = REFUSALS[cause]
    logs = {"quotes": QUOTES, "requests": REQUESTS}
    given = {k: reshape(logs[k], value) if k in logs else value for k, value in given.items()}
    with pytest.raises(LogError, match=cause):
        read_desk(tmp_path, **given)
    assert_is_the_desk(*read_desk(tmp_path, **given | remedy))


def logged_when_hit():
    """The desk's quotes, each logged again at the moment when a request answers it."""
    rows = reshape(QUOTES, lambda _r, _n: {"trigger": "timer"})
    for request in REQUESTS:
        ladder = [row for row in QUOTES if row["time"] <= request["quote_time"]][-2:]
        rows += [row | {"time": request["quote_time"], "trigger": "hit"} for row in ladder]
    return sorted(rows, key=lambda row: row["time"])


def test_a_column_that_says_why_a_quote_was_logged_is_harmless(tmp_path):
    assert_is_the_desk(*read_desk(tmp_path, logged_when_hit()))


def test_another_streams_rows_are_not_taken_for_pauses(tmp_path):
    def with_market(row, number):
        desk, market = with_market_rows(row, number)
        return [desk, market | {"time": row["time"] + 20}]

    rows = reshape(logged_when_hit(), with_market)
    with pytest.raises(LogError, match="'source' is 'EBS'"):
        read_desk(tmp_path, rows)
    quotes, _, _ = read_desk(tmp_path, rows, where="source=desk")
    clean, _, _ = read_desk(tmp_path, logged_when_hit())
    assert quotes.of_tier(None).time_ns.tolist() == clean.of_tier(None).time_ns.tolist()


def test_a_few_forwards_are_found_by_their_prices(tmp_path):
    def change(row, number):
        is_copied = row["accepted"] and number % 30 == 0
        return [{"days": 2}] + [{"days": 30, "price": row["price"] + 2e-4}] * is_copied

    with pytest.raises(LogError, match=r"--where requests\.days!=30"):
        read_desk(tmp_path, requests=reshape(REQUESTS, change))


def test_a_column_that_marks_rejections_for_a_wrong_price_is_harmless(tmp_path):
    def change(row, _):
        wrong = {"note": "bad price", "price": row["price"] - sign(row) * 1e-4}
        return {"note": ""} if row["accepted"] else wrong

    _, requests, _ = read_desk(tmp_path, requests=reshape(REQUESTS, change))
    assert len(requests.size) == len(REQUESTS)


def test_random_shapes_give_the_desk_or_a_refusal_with_its_cause(tmp_path):
    refusals = []
    for seed in range(30):
        draw, logs, options = random.Random(seed), [], {}
        for rows, shapes in ((QUOTES, QUOTE_SHAPES), (REQUESTS, REQUEST_SHAPES)):
            change, flags = draw.choice(list(shapes.values()))
            spare = draw.choice(HARMLESS)
            shaped = reshape(rows, lambda r, n, c=change, s=spare: _with(c(r, n), s(r, n)))
            order, case = (
                draw.sample(list(shaped[0]), len(shaped[0])),
                draw.choice([str, str.upper]),
            )
            logs.append([{case(name): row[name] for name in order} for row in shaped])
            options |= flags if draw.random() < 0.8 else {}
        try:
            desk = read_desk(tmp_path, *logs, separator=draw.choice(",\t|"), **options)
        except LogError as error:
            refusals.append(str(error))
        else:
            assert_is_the_desk(*desk)
    assert len(refusals) < 8
    assert all(re.search("--(side-of|size-unit|columns|where)", cause) for cause in refusals)


def _with(changes, spare):
    """A shape's own columns win over spare ones of the same name."""
    rows = changes if isinstance(changes, list) else [changes]
    taken = {name.lower() for name in rows[0]}
    return [{k: value for k, value in spare.items() if k not in taken} | row for row in rows]
