"""Plays half a day of a market and its clients, so that a new server has a journal to learn from.

    python examples/mock_gateway.py ADDRESS MODEL CLIENTS_CSV TICKS_CSV

A client in CLIENTS_CSV takes the server's price only if it beats its other dealers', which follow
the market's spread. Those whose tier is "informed" or "shopping" ask five dealers, and the others
one. The market's bids and asks are written to TICKS_CSV.
"""

import http.client
import json
import sys

import numpy as np
import polars as pl

SPREAD_BP = 1.0  # the market's usual one
VOLATILITY_BP = 50
MARKOUT_BP = 0.08  # after an informed client's request, the mid moves this far its way
STEP_MS = 500  # between ticks, and from a quote to its request
STEPS_A_DAY = 86_400_000 // STEP_MS
STEPS = STEPS_A_DAY // 2
LOOKS = 5000


def main(address, model, clients_file, ticks_file):
    clients = pl.read_csv(clients_file, infer_schema=False).filter(pl.col("client") != "*")
    random = np.random.default_rng(0)
    time = np.datetime64("2024-01-08", "ms") + STEP_MS * np.arange(STEPS)
    mid = 1.1 * np.exp(random.normal(0, VOLATILITY_BP / STEPS_A_DAY**0.5, STEPS).cumsum() / 1e4)
    spread_bp = SPREAD_BP * random.lognormal(0, 0.2, STEPS // 600).round(2).repeat(600)
    server = http.client.HTTPConnection(address.removeprefix("http://"))

    def call(method, path, **body):
        text = json.dumps(body) if body else None
        server.request(method, f"/v1/{path}", text, {"content-type": "application/json"})
        if (response := server.getresponse()).status != 200:
            sys.exit(response.read().decode())
        return json.load(response)

    served = next(each for each in call("GET", "models")["models"] if each["name"] == model)
    for step in np.sort(random.choice(STEPS - 2, LOOKS, replace=False)):
        client, tier = clients.row(random.integers(len(clients)))[:2]
        is_keen = "informed" in tier or "shopping" in tier
        keys = {"client": client}  # the table knows each client's tier
        if served["market"]:
            keys["market_spread_bp"] = spread_bp[step]
        if served["volatility_range_bp"]:
            keys["volatility_bp"] = VOLATILITY_BP
        levels = call("POST", f"books/{model}/quote", **keys, mid=mid[step])["levels"]
        level = levels[0 if random.random() < 0.7 else random.integers(len(levels))]
        side, sign = ("bid", 1) if random.random() < 0.5 else ("ask", -1)
        rivals = random.lognormal(0, 0.35, 5 if is_keen else 1) * (0.45 if is_keen else 0.7)
        best_rival_bp = rivals.min() * spread_bp[step] * level["size"] ** 0.25
        if level[side] is None or level[side]["offset_bp"] > best_rival_bp:
            continue
        call(
            "POST",
            f"books/{model}/trades",
            **keys,
            request_id=str(step),
            side=side,
            size=level["size"],
            price=level[side]["price"],
            mid=mid[step + 1],
            # These three tell `lastlook export --logs` about the request and its quote.
            request_time=f"{time[step + 1]}Z",
            quote_age_ms=STEP_MS,
            quote_mid=mid[step],
        )
        if "informed" in tier:
            mid[step + 2 :] *= 1 - sign * MARKOUT_BP / 1e4
    server.close()
    half = mid * spread_bp / 2e4
    ticks = pl.DataFrame({"time": time, "bid": (mid - half).round(8), "ask": (mid + half).round(8)})
    ticks.write_csv(ticks_file)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
