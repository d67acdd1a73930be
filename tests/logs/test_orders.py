"""Orders with a random fate, logged as several kinds of system would, give that fate back."""

import random

import numpy as np
import polars as pl
import pytest

from lastlook_precompute.logs import LogError, ReadOptions, read_logs

FIX_TYPE = {"NEW": "0", "PARTIAL": "F", "FILLED": "F", "REJECTED": "8", "CANCELED": "4"}
FIX_TYPE |= {"CORRECTED": "G", "BUSTED": "H"}
FIX_STATUS = FIX_TYPE | {"PARTIAL": "1", "FILLED": "2", "CORRECTED": "2", "BUSTED": "4"}
FATES = ("whole", "rejected", "pieces", "part", "corrected", "busted")


def make_orders(seed, fates=FATES):
    """Each order's true figures, and its reports with every quantity that a log might give."""
    draw, truth, reports = random.Random(seed), [], []
    for number in range(120):
        size, fate, price = draw.choice([1, 2, 5, 10]), draw.choice(fates), 1.1 + number / 1e5
        time, side = 1_770_000_000_000 + 20_011 * number, draw.choice(["bid", "ask"])
        shares = {"rejected": [], "part": draw.choice([[0.4], [0.2, 0.4], [0.3, 0.3]])}.get(
            fate, [1]
        )
        if fate == "pieces" or (fate.startswith("one") or (fate == "busted" and number % 2)):
            shares = draw.choice([[0.25, 0.75], [0.5, 0.3, 0.2], [0.5, 0.5]])
        pieces = [(share * size, price + 1e-5 * draw.randrange(3)) for share in shares]
        steps = [("NEW", 0, price, [])]
        for n, piece in enumerate(pieces, 1):
            status = "FILLED" if n == len(pieces) and fate != "part" else "PARTIAL"
            steps.append((status, *piece, pieces[:n]))
        if fate in ("rejected", "part"):
            steps.append(("REJECTED" if fate == "rejected" else "CANCELED", 0, price, pieces))
        elif fate.endswith("corrected"):
            pieces = [(pieces[0][0], price + 2e-4), *pieces[1:]]
            steps.append(("CORRECTED", *pieces[0], pieces))
        elif fate.endswith("busted"):
            gone, pieces = (pieces[0][0], pieces[1:]) if fate.startswith("one") else (size, [])
            steps.append(("BUSTED", gone, price, pieces))
        for n, (status, last, last_price, so_far) in enumerate(steps):
            filled = sum(amount for amount, _ in so_far)
            mean = filled and sum(amount * at for amount, at in so_far) / filled
            reports.append(
                {"time": time + n + 300_000 * (status in ("CORRECTED", "BUSTED"))}
                | {"quote_time": time - 200, "order_id": f"O{number}", "side": side, "size": size}
                | {"price": price, "status": status, "last": last, "last_price": last_price}
                | {"filled": filled, "mean": mean, "exec": f"E{number}.{n}"}
                | {"ref": f"E{number}.1" * fate.startswith("one") * (n == len(steps) - 1)}
            )
        truth.append((size, fate != "rejected", filled, mean or price))
    return truth, sorted(reports, key=lambda report: report["time"])


def fix(report, **more):
    keys = {"ExecID": report["exec"], "ExecRefID": report["ref"], "LastPx": report["last_price"]}
    return {"ExecType": FIX_TYPE[report["status"]]} | keys | more


def own_sizes(report):
    """A row's size is its piece's, and a later row says FILLED or CANCELED again."""
    status = {"CORRECTED": "FILLED", "BUSTED": "CANCELED"}.get(report["status"], report["status"])
    size = report["last"] or report["size"]
    return {"status": status, "size": size, "price": report["last_price"]}


def words(header, quantity):
    return lambda r: {"status": r["status"], header: quantity(r), "fill_price": r["last_price"]}


ALL_FATES = (*FATES, "one piece corrected", "one piece busted")
STYLES = {
    "FIX's pieces": (lambda r: fix(r, LastQty=r["last"]), ALL_FATES),
    "FIX's totals": (lambda r: fix(r, CumQty=r["filled"]), ALL_FATES),
    "all of FIX": (
        lambda r: (
            fix(r, OrdStatus=FIX_STATUS[r["status"]], LastQty=r["last"], AvgPx=r["mean"])
            | {"CumQty": r["filled"], "LeavesQty": r["size"] - r["filled"]}
        ),
        ALL_FATES,
    ),
    "pieces under a vague header": (words("filled_qty", lambda r: r["last"]), FATES),
    "totals under a vague header": (words("filled", lambda r: r["filled"]), FATES),
    "what is left": (words("leaves_qty", lambda r: r["size"] - r["filled"]), FATES),
    "pieces as sizes": (own_sizes, FATES),
}


def logged(reports, style, without=()):
    shared = ("time", "quote_time", "order_id", "side", "size", "price")
    rows = [{name: report[name] for name in shared} | style(report) for report in reports]
    return pl.DataFrame(rows, infer_schema_length=None).drop(without)


def read(frame, **options):
    return read_logs(ReadOptions(**options), requests=frame).requests


def assert_fates(requests, truth):
    dealt_price = np.where(requests.filled_size, requests.dealt_price, requests.price)
    found = np.c_[requests.size, requests.accepted, requests.filled_size, dealt_price]
    np.testing.assert_allclose(found[:, :3], np.array(truth)[:, :3], rtol=1e-9)
    was_dealt = requests.filled_size > 0
    np.testing.assert_allclose(found[was_dealt], np.array(truth)[was_dealt], rtol=1e-9)


@pytest.mark.parametrize("name", STYLES)
@pytest.mark.parametrize("seed", range(4))
def test_every_fate_in_every_style(name, seed, caplog):
    style, fates = STYLES[name]
    truth, reports = make_orders(seed, fates)
    if seed % 2:
        reports = [report for report in reports if report["status"] != "NEW"]
    assert_fates(read(logged(reports, style, ["quote_time"] * (seed > 1))), truth)
    assert not caplog.text


@pytest.mark.parametrize("without", [["PossDupFlag"], ["ExecID"], ["order_id", "quote_time"]])
def test_a_report_that_is_sent_again_counts_once(without):
    has_ids = "order_id" not in without
    truth, reports = make_orders(0, ("whole", "rejected", *["part"] * has_ids))
    reports = [report for report in reports if report["status"] != "NEW"]
    reports = [r | {"last_price": r["last_price"] + 1e-12 * n} for n, r in enumerate(reports)]
    frame = logged(reports, lambda r: fix(r, LastQty=r["last"], PossDupFlag="N"), ["ExecRefID"])
    again = frame[::3].with_columns(pl.col("time") + 90_000, PossDupFlag=pl.lit("Y"))
    requests = read(pl.concat([frame, again]).sort("time").drop(without))
    assert_fates(requests, truth)
    assert f"{again.height} reports sent again" in requests.reading


@pytest.mark.parametrize("decision", ["accepted", "status", None])
def test_one_row_for_each_order_with_the_quantity_filled(decision):
    truth, reports = make_orders(1, FATES[:4])
    last = {report["order_id"]: report for report in reports}.values()

    def style(r):
        said = {"accepted": r["filled"] > 0, "status": r["status"], None: None}[decision]
        amounts = {
            "size": r["size"] * 1e6,
            "filled_qty": r["filled"] * 1e6,
            "fill_price": r["mean"],
        }
        return amounts | ({decision: said} if decision else {})

    requests = read(logged(last, style, ["order_id"]))
    assert_fates(requests, truth)
    assert (
        f"{sum(0 < filled < size for size, _, filled, _ in truth)} filled in part"
        in requests.reading
    )


def rows(*lines, header="time,order_id,side,size,price,status"):
    cells = [line.split(",") for line in lines]
    frame = pl.DataFrame(cells, header.split(","), orient="row")
    return frame.with_columns(pl.col("time").cast(pl.Float64) + 1_770_000_000)


def test_half_of_an_order_is_filled_before_fix_cancels_the_rest():
    lines = ["0,A,bid,2,1.1,0", "0.1,A,bid,1,1.1,F", "0.2,A,bid,2,1.1,4"]
    requests = read(rows(*lines, header="time,ClOrdID,side,OrderQty,price,ExecType"))
    assert_fates(requests, [(2, True, 1, 1.1)])
    assert not requests.rejected_for_slippage.any()


def test_ids_that_come_round_again_are_new_orders():
    lines = [f"{n * 30},A,{('bid', 'ask', 'ask')[n % 3]},1,1.1,FILLED" for n in range(9)]
    assert len(read(rows(*lines)).size) == 9


def test_a_bust_of_a_fill_before_the_log_is_no_request():
    requests = read(rows("0,A,bid,1,1.1,BUSTED", "1,B,bid,1,1.1,FILLED", "9,B,bid,1,1.1,BUSTED"))
    assert_fates(requests, [(1, True, 0, 1.1)])


def test_a_fill_that_is_cancelled_and_booked_again_stands():
    frame = rows("0,A,bid,1,1.1,FILLED", "99,A,bid,1,1.1,CANCELED", "99,A,bid,1,1.1,FILLED")
    assert_fates(read(frame.with_columns(quote_time=1_770_000_000)), [(1, True, 1, 1.1)])


def test_a_bust_with_no_id_is_known_by_its_quote():
    frame = rows("0,A,bid,1,1.1,FILLED", "0.1,B,ask,1,1.1,CANCELED", "300,A,bid,1,1.1,CANCELED")
    requests = read(frame.drop("order_id").with_columns(quote_time=1_770_000_000))
    assert_fates(requests, [(1, True, 0, 1.1), (1, False, 0, 1.1)])


def test_a_log_may_end_between_two_pieces():
    frame = rows("0,A,bid,1,1.1,PARTIAL", "0.1,A,bid,4,1.1,FILLED", "9,B,bid,1,1.1,PARTIAL")
    assert_fates(read(frame), [(5, True, 5, 1.1), (1, True, 1, 1.1)])


def test_equal_sizes_could_be_halves_or_the_whole_order():
    frame = rows("0,A,bid,1,1.1,PARTIAL", "0.1,A,bid,1,1.1,FILLED")
    with pytest.raises(LogError, match="last_size=size for the first, or --columns size=size"):
        read(frame)
    assert_fates(read(frame, columns="last_size=size"), [(2, True, 2, 1.1)])
    assert_fates(read(frame, columns="size=size"), [(1, True, 1, 1.1)])


@pytest.mark.parametrize(
    ("lines", "more", "cause"),
    [
        (["0,A,bid,5,1.1,PARTIAL", "1,A,bid,5,1.1,CANCELED"], "", "no row says how much"),
        (["0,A,bid,5,1.1,FILLED,5000000"], ",filled_qty", "more is filled than"),
        (["0,A,bid,5000000,1.1,FILLED,5"], ",filled_qty", "another unit or currency"),
        (["0,A,bid,5,0.66,FILLED,3.3"], ",dealt_amount", "another unit or currency"),
        (["0,A,bid,5,1.1,FILLED,110"], ",fill_price", "row 0: fill_price 110 is far"),
        (["0,A,bid,5,1.1,PARTIAL,1", "1,A,bid,5,1.1,PARTIAL,2"], ",exec_qty", "total so far"),
    ],
)
def test_a_fate_that_the_rows_do_not_settle_is_refused(lines, more, cause):
    with pytest.raises(LogError, match=cause):
        read(rows(*lines, header="time,order_id,side,size,price,status" + more))


def test_pieces_that_no_id_joins_are_refused():
    frame = rows("0,A,bid,1,1.1,PARTIAL", "0.1,A,bid,4,1.1,FILLED").drop("order_id")
    with pytest.raises(LogError, match="no id joins"):
        read(frame)


@pytest.mark.parametrize("header", ["OrdRejReason", "reject_reason", "RejectCode"])
@pytest.mark.parametrize("point", ["", ".0"], ids=["whole", "as pandas saves them"])
def test_only_fixs_last_look_is_slippage(header, point):
    lines = [f"{n},{n},bid,1,1.1,REJECTED,{(30, 31, 32, 25)[n % 4]}{point}" for n in range(40)]
    frame = rows(*lines, header=f"time,order_id,side,size,price,status,{header}")
    assert read(frame).rejected_for_slippage.tolist() == [True, False, False, False] * 10
    if header == "OrdRejReason":
        assert not read(frame.filter(pl.col(header) != f"30{point}")).rejected_for_slippage.any()


def among_plain_orders(reports, columns):
    """Every fourth order, of 5, has these reports: seconds later, and the cells that differ.

    `columns` gives the further cells of an order, from its size and how much of that was filled.
    """
    lines, truth = [], []
    for n in range(60):
        size, is_filled = (5, True) if n % 4 == 0 else ((1, 2, 5)[n % 3], n % 7 > 0)
        line = {"order_id": f"O{n}", "side": ("bid", "ask")[n % 3 > 0], "size": size, "price": 1.1}
        line |= {"client": "acme", "status": "FILLED" if is_filled else "REJECTED"}
        line |= {"quote_time": 1_770_000_000 + 20 * n} | columns(size, size * is_filled)
        for later_s, cells in reports if n % 4 == 0 else [(0, {})]:
            own = line | {"time": line["quote_time"] + 0.25 + later_s} | cells
            lines.append({k: v.format(n) if isinstance(v, str) else v for k, v in own.items()})
        truth.append((size, is_filled, size * is_filled, 1.1))
    return pl.DataFrame(lines, infer_schema_length=None).sort("time", maintain_order=True), truth


def filled(header):
    return lambda _, amount: {header: amount}


def left(header):
    return lambda size, amount: {header: size - amount}


def same(**cells):
    return lambda *_: cells


WHOLE, PART, BUST = (5, True, 5, 1.1), (5, True, 2, 1.1), (5, True, 0, 1.1)
FILL, CANCEL = (0, {}), {"status": "CANCELED"}
PIECES = [(0, {"size": 1, "status": "PARTIAL"}), (0.01, {"size": 4})]
HABITS = {
    "an unknown header": ([(0, {"matched": 2})], filled("matched"), PART),
    "what was turned down": ([(0, {"rejected_qty": 3})], left("rejected_qty"), PART),
    "a least quantity": ([(0, {"min_qty": 2})], filled("min_qty"), WHOLE),
    "a rung": ([(0, {"rung": 2})], lambda size, _: {"rung": size}, WHOLE),
    "halves": ([(0, {"size": 2.5}), (0.01, {"size": 2.5})], same(), WHOLE),
    "two equal pieces of three": (
        [(n / 100, {"size": x}) for n, x in enumerate([2, 2, 1])],
        same(),
        WHOLE,
    ),
    "a copy": ([FILL, (0.01, {})], same(), WHOLE),
    "pieces sent again": ([*PIECES, *((s + 30, x) for s, x in PIECES)], same(), WHOLE),
    "a rejection sent again": (
        [(s, {"status": "REJECTED"}) for s in (0, 90)],
        same(),
        (5, 0, 0, 1.1),
    ),
    "a bust sent again": ([FILL, (300, CANCEL), (301, CANCEL)], same(), BUST),
    "a bust with no client": ([FILL, (300, CANCEL | {"client": ""})], same(), BUST),
    "a bust to zero": ([FILL, (300, {"filled_qty": 0})], filled("filled_qty"), BUST),
    "a bust by reversal": ([FILL, (300, {"last_qty": -5})], filled("last_qty"), BUST),
    "a bust by a flag": ([(0, {"is_busted": True})], same(is_busted=False), BUST),
    "a bust under its own id": (
        [
            (0, {"exec_id": "E{}"}),
            (5, {"order_id": "B{}", "status": "BUSTED", "exec_ref_id": "E{}"}),
        ],
        same(exec_ref_id=""),
        BUST,
    ),
    "a cancellation under its own id": (
        [FILL, (300, CANCEL | {"order_id": "C{}", "OrigClOrdID": "O{}"})],
        same(OrigClOrdID=""),
        BUST,
    ),
    "a correction the next day": ([FILL, (86_400, {"price": 1.1002})], same(), (5, 1, 5, 1.1002)),
}


@pytest.mark.parametrize("name", HABITS)
@pytest.mark.parametrize("without", [[], ["quote_time"]])
def test_a_vendors_habit_gives_the_true_fate(name, without):
    reports, columns, fate = HABITS[name]
    frame, truth = among_plain_orders(reports, columns)
    truth[::4] = [fate] * 15
    assert_fates(read(frame.drop(without)), truth)
