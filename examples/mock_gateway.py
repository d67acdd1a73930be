"""Plays a day of a desk's market and clients, so that a new server has a journal to learn from.

    python examples/mock_gateway.py ADDRESS MODEL CLIENTS_CSV TICKS_CSV

The clients in CLIENTS_CSV look at the server's quotes, and trade with a price sensitivity of 1.5
per bp. After a request from a tier with "informed" in its name, the mid moves 0.3 bp that client's
way. The day's mids are written to TICKS_CSV.
"""

import http.client
import json
import sys

import numpy as np
import polars as pl

PRICE_SENSITIVITY = 1.5
MARKOUT_BP = 0.3
VOLATILITY_BP = 50
STEP_MS = 500  # between ticks, and from a quote to its request
STEPS = 86_400_000 // STEP_MS
LOOKS = 6000


def main(address, model, clients_file, ticks_file):
    clients = pl.read_csv(clients_file, infer_schema=False).select("client", "tier")
    has_tiers = clients["tier"].n_unique() > 1
    random = np.random.default_rng(0)
    time = np.datetime64("2024-02-01", "ms") + STEP_MS * np.arange(STEPS)
    mid = 1.1 * np.exp(random.normal(0, VOLATILITY_BP / STEPS**0.5, STEPS).cumsum() / 1e4)
    server = http.client.HTTPConnection(address.removeprefix("http://"))

    def post(route, **body):
        headers = {"content-type": "application/json"}
        server.request("POST", f"/v1/books/{model}/{route}", json.dumps(body), headers)
        if (response := server.getresponse()).status != 200:
            sys.exit(response.read().decode())
        return json.load(response)

    for step in np.sort(random.choice(STEPS - 2, LOOKS, replace=False)):
        client, tier = clients.row(random.integers(len(clients)))
        who = {"client": client, "tier": tier if has_tiers else None}
        levels = post("quote", **who, mid=mid[step])["levels"]
        level = levels[0 if random.random() < 0.7 else random.integers(len(levels))]
        side, sign = ("bid", 1) if random.random() < 0.5 else ("ask", -1)
        widest_bp = random.exponential(1 / PRICE_SENSITIVITY) - 0.2
        if level[side] is None or level[side]["offset_bp"] > widest_bp:
            continue
        post(
            "trades",
            **who,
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
    pl.DataFrame({"time": time, "mid": mid.round(8)}).write_csv(ticks_file)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
