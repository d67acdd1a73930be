# %% [markdown]
# # From a desk's logs to a served policy
#
# Open this file as a notebook in VS Code or Jupytext, or run it with `python`.
# It writes only to a temporary folder, and serves only on this machine.

# %%
import http.client
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import lastlook

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

# %% [markdown]
# ## Logs
#
# Three frames, of polars or pandas. These come from a simulated desk, so the truth is known.
# Put your own in their place.

# %%
desk = {
    "name": "EURUSD",
    "tick": 0.00001,
    "protocol": "symmetric",
    "volatility_bp": 100,
    "risk_aversion": 0.005,
    "inventory_limit": 20,
    "ladder": {
        "sizes": [1, 5],
        "requests_per_day": [2000, 800],
        "price_sensitivity": [3.0, 2.0],
        "latency_ms": 500,
        "toxicity_bp": 0.1,
    },
}
lastlook.simulate(lastlook.solve(desk), paths=1, hours=72, logs=folder / "logs")
quotes, requests, ticks = (
    pl.read_csv(folder / "logs" / f"{name}.csv", try_parse_dates=True)
    for name in ("quotes", "requests", "ticks")
)
print(requests.head(3))

# %% [markdown]
# ## Calibrate
#
# `like` supplies what logs cannot tell, such as the risk aversion and the limit. Each estimate has
# its interval beside it. Read the cautions before you trust them.

# %%
fit = lastlook.calibrate(quotes, requests, ticks, like=desk)
print(fit)

# %% [markdown]
# ## Solve
#
# A fitted config can be changed first. Here the desk promises to reject at most 3% of requests.

# %%
table = lastlook.solve(fit.config.as_keys() | {"max_reject_rate": 0.03})
policy = lastlook.Policy(table)
score = table.summary.stationary_score
print(f"spread {table.summary.spread_bp:.2f} bp, reject rate {table.summary.reject_rate:.1%}")

# %% [markdown]
# ## Price many states at once
#
# A long desk moves both its prices down, so as to sell. A side with no room under the limit is NaN.

# %%
inventory = np.linspace(-20, 20, 161)
ladders = policy.quote_many(mid=1.08345, inventory=inventory, score=score)

figure, (skew, spread) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for rung, size in enumerate(ladders.size):
    style = {"color": f"C{rung}", "label": f"{size:g} M"}
    skew.plot(inventory, ladders.ask_offset_bp[:, rung], **style)
    skew.plot(inventory, -ladders.bid_offset_bp[:, rung], color=style["color"])
    spread.plot(inventory, (ladders.bid_offset_bp + ladders.ask_offset_bp)[:, rung], **style)
skew.set(title="Ask and bid", xlabel="inventory, M", ylabel="bp from the mid")
spread.set(title="Spread", xlabel="inventory, M", ylabel="bp")
skew.legend()
plt.show()

# %% [markdown]
# ## Backtest
#
# The prices are the frame's, and the clients are simulated. Here the prices are six hours of a
# random walk, as the model assumes. Real ones jump, so replay real ticks before going live.

# %%
time_ms = np.arange(0, 6 * 3_600_000, 100)
moves_bp = np.random.default_rng(0).normal(0, 100 * np.sqrt(100 / 86_400_000), len(time_ms))
market = pl.DataFrame({"time": time_ms, "mid": 1.08345 * np.exp(moves_bp.cumsum() / 1e4)})
replay = lastlook.backtest(table, market, runs=4, time_unit="ms")
print(replay)

figure, (price, wildness) = plt.subplots(2, sharex=True, figsize=(10, 4), layout="constrained")
price.plot(replay.times_hours, replay.mids)
wildness.plot(replay.times_hours, replay.trailing_volatilities_bp)
price.set(ylabel="mid")
wildness.set(xlabel="hours", ylabel="volatility, bp a day")
plt.show()

# %% [markdown]
# ## Serve
#
# `lastlook serve` answers for every table in a folder. Its log gives its address.

# %%
table.save(folder / "tables" / "EURUSD.npz")
command = [sys.executable, "-m", "lastlook", "serve", folder / "tables", "--port", "0"]
state = {"mid": 1.08345, "inventory": 3.4, "score": score}
with subprocess.Popen(
    command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
) as server:
    try:
        events = (json.loads(line) for line in server.stderr)
        address = next(event["address"] for event in events if event["event"] == "started")
        connection = http.client.HTTPConnection(address.removeprefix("http://"))
        body = json.dumps({"model": "EURUSD", **state})
        connection.request("POST", "/v1/quote", body, {"content-type": "application/json"})
        served = json.load(connection.getresponse())
        connection.close()
    finally:
        server.terminate()

print("over HTTP: ", served["levels"][0]["bid"])
print("in process:", policy.quote(**state).levels[0].bid)
scratch.cleanup()
