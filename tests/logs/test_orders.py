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


@pytest.mark.parametrize("header", ["OrdRejReason", "reject_reason"])
def test_only_fixs_last_look_is_slippage(header):
    lines = [f"{n},{n},bid,1,1.1,REJECTED,{(30, 31, 32, 25)[n % 4]}" for n in range(40)]
    frame = rows(*lines, header=f"time,order_id,side,size,price,status,{header}")
    assert read(frame).rejected_for_slippage.tolist() == [True, False, False, False] * 10
    if header == "OrdRejReason":
        assert not read(frame.filter(pl.col(header) != "30")).rejected_for_slippage.any()
