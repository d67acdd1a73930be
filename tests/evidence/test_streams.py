"""The join of requests to quotes, against a search of the logs' own rows."""

import numpy as np
import pytest

from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.streams import join_quotes
from tests.logs.desk import QUOTES, REQUESTS, TICKS, read_desk, reshape

WIDER = {"narrow": 0, "wide": 3e-4}


def widened(price, side, tier):
    return price and round(price + WIDER[tier] * (1 if side == "ask" else -1), 5)


def in_each_stream(row, _):
    return [{"tier": t} | {s: widened(row[s], s, t) for s in ("bid", "ask")} for t in WIDER]


def of_a_client(row, number):
    tier = list(WIDER)[number % 3 == 0]
    price = widened(row["price"], row["side"], tier)
    return {
        "tier": tier,
        "client": f"{tier}-{number % 2}",
        "price": price,
        "size": row["size"] * 0.8,
    }


@pytest.mark.parametrize("named", [{}, {"tier": None}], ids=["by tier", "by prices"])
def test_each_request_is_beside_the_quote_of_its_stream_and_the_mid(tmp_path, named):
    shown, asked = reshape(QUOTES, in_each_stream), reshape(REQUESTS, of_a_client)
    quotes, requests, ticks = read_desk(tmp_path, shown, reshape(asked, lambda *_: named), TICKS)
    flow = join_quotes(requests, quotes, MidPath(ticks))
    expected = []
    for request in asked:
        own = (q for q in shown if q["tier"] == request["tier"] and q["size"] >= request["size"])
        earlier = [q for q in own if q["time"] <= request["quote_time"]]
        quote = max(earlier, key=lambda q: (q["time"], -q["size"]))
        mid = [tick["mid"] for tick in TICKS if tick["time"] <= request["time"]][-1]
        expected.append((quote["size"], 1e4 * abs(quote[request["side"]] / quote["mid"] - 1), mid))
    found = np.c_[np.take(flow.sizes, flow.rung), flow.offset_bp, flow.mid]
    assert found == pytest.approx(np.array(expected), abs=1e-5)
    assert flow.is_answered.all()
    assert [len(own) for own in flow.by_size()] == np.bincount(flow.rung).tolist()
