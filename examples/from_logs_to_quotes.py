# %% [markdown]
# # From a desk's logs to a served policy, and back
#
# Open this file as a notebook in VS Code or Jupytext, or run it with `python`.
# It writes only to a temporary folder, and serves only on this machine.

# %%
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
here = Path(globals().get("__file__", "notebook")).parent  # a notebook runs in its own folder

# %% [markdown]
# ## Logs
#
# Three frames, of polars or pandas. These come from a simulated desk, so the truth is known: after
# some clients' requests, the price goes on moving their way. Put your own logs in their place.

# %%
desk = {
    "name": "EURUSD",
    "tick": 0.00001,
    "protocol": "symmetric",
    "volatility_bp": 50,
    "risk_aversion": 0.01,
    "inventory_limit": 20,
    "ladder": {
        "sizes": [1, 5],
        "requests_per_day": [2000, 800],
        "price_sensitivity": [3.0, 2.0],
        "latency_ms": 500,
    },
}
truth = desk | {"tiers": {"harmless": {}, "sharp": {"ladder": {"markout_bp": 0.4}}}}
lastlook.simulate(lastlook.solve(truth), paths=1, hours=48, logs=folder / "logs")
quotes, requests, ticks = (
    pl.read_csv(folder / "logs" / f"{name}.csv", try_parse_dates=True)
    for name in ("quotes", "requests", "ticks")
)
print(requests.head(3))

# %% [markdown]
# ## Find the tiers
#
# Clients are grouped by how the price moves just before their requests, and just after.

# %%
report = lastlook.clients(requests, ticks, out=folder / "clients.csv")
print(report)

# %% [markdown]
# ## Calibrate
#
# `like` supplies what logs cannot tell, such as the risk aversion and the limit. `fit.toml` has
# each estimate's interval. Read the cautions before you trust them.

# %%
fit = lastlook.calibrate(quotes, requests, ticks, like=desk, clients=report)
print(fit)

# %% [markdown]
# ## Solve
#
# A fitted config can be changed first. Here the desk promises to reject at most 3% of requests.
# The informed tier gets a wider price, and a long desk lowers both its prices so as to sell.

# %%
table = lastlook.solve(fit.config.replace(max_reject_rate=0.03))
policy = lastlook.Policy(table)
inventory = np.linspace(-20, 20, 161)

figure, axes = plt.subplots(layout="constrained")
for number, tier in enumerate(table.by_tier):
    ladders = policy.quote_many(mid=1.08345, inventory=inventory, score=0, tier=tier)
    axes.plot(inventory, ladders.ask_offset_bp[:, 0], color=f"C{number}", label=tier)
    axes.plot(inventory, -ladders.bid_offset_bp[:, 0], color=f"C{number}")
axes.set(title="Ask and bid for 1 million", xlabel="inventory, M", ylabel="bp from the mid")
axes.legend()
plt.show()

# %% [markdown]
# ## Serve
#
# With a store, the server keeps the inventory, the scores and a journal. `mock_gateway.py` then
# plays a day of new prices, and of clients whose price sensitivity has fallen to 1.5.

# %%
table.save(folder / "tables" / "EURUSD.npz")
store, command = folder / "books.db", [sys.executable, "-m", "lastlook"]
gateway, new_ticks = [sys.executable, here / "mock_gateway.py"], folder / "new-ticks.csv"
with subprocess.Popen(
    [*command, "serve", folder / "tables", "--store", store, "--port", "0"],
    stdout=subprocess.DEVNULL,
    stderr=subprocess.PIPE,
    text=True,
) as server:
    try:
        events = (json.loads(line) for line in server.stderr)
        address = next(event["address"] for event in events if event["event"] == "started")
        subprocess.check_call([*gateway, address, "EURUSD", folder / "clients.csv", new_ticks])
    finally:
        server.terminate()

# %% [markdown]
# ## Export, and calibrate again
#
# The journal becomes logs again, and the new fit finds the change.

# %%
subprocess.check_call([*command, "export", store, "--logs", folder / "live"])
live = folder / "live" / "quotes.csv", folder / "live" / "requests.csv"
refit = lastlook.calibrate(*live, new_ticks, like=fit.config, clients=report)
for name, before in fit.config.by_tier.items():
    after = refit.config.by_tier[name]
    for key in ("price_sensitivity", "markout_bp"):
        print(name, key, getattr(before.ladder, key), "→", getattr(after.ladder, key))
scratch.cleanup()
