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
# Three frames, of polars or pandas. These come from a simulated desk that is widest when its rivals
# are, so that wide quotes seem to cost no flow. Put your own logs in their place.

# %%
lastlook.simulate(lastlook.solve(here / "USDCHF.toml"), paths=1, hours=48, logs=folder / "logs")
quotes, requests, ticks = (
    pl.read_csv(folder / "logs" / f"{name}.csv", try_parse_dates=True)
    for name in ("quotes", "requests", "ticks")
)
print(requests.head(3))

# %% [markdown]
# ## Find the tiers
#
# Clients are grouped by how the price moves just before and after their requests, and by how soon
# they go elsewhere as the desk's price widens.

# %%
report = lastlook.clients(requests, ticks, quotes=quotes, out=folder / "clients.csv")
print(report)

# %% [markdown]
# ## Calibrate
#
# The verdict has each tier's spread today and proposed, and what limits the step. `like` gives the
# keys that you choose yourself. `fit.toml` has each estimate's interval.

# %%
like = {"name": "USDCHF", "risk_aversion": 0.002, "inventory_limit": 50}
fit = lastlook.calibrate(quotes, requests, ticks, like, clients=report)
print(fit)

# %% [markdown]
# ## Solve
#
# A fitted config can be changed first. Here the desk promises to reject at most 3% of requests.
# Loyal clients get a wider price, and a long desk lowers both its prices so as to sell.

# %%
table = lastlook.solve(fit.config.replace(max_reject_rate=0.03))
policy = lastlook.Policy(table)
inventory = np.linspace(-40, 40, 161)

figure, axes = plt.subplots(layout="constrained")
for number, tier in enumerate(table.by_tier):
    ladders = policy.quote_many(
        mid=1.1, inventory=inventory, score=0, market_spread_bp=1, tier=tier
    )
    axes.plot(inventory, ladders.ask_offset_bp[:, 0], color=f"C{number}", label=tier)
    axes.plot(inventory, -ladders.bid_offset_bp[:, 0], color=f"C{number}")
axes.set(title="Ask and bid for 1 million", xlabel="inventory, M", ylabel="bp from the mid")
axes.legend()
plt.show()

# %% [markdown]
# ## Serve
#
# With a store, the server keeps the inventory, the scores and a journal. On a real desk, start
# with a trial against your own pricer. Here `mock_gateway.py` plays clients who take the best of
# several dealers.

# %%
table.save(folder / "tables" / "USDCHF.npz")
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
        subprocess.check_call([*gateway, address, "USDCHF", folder / "clients.csv", new_ticks])
    finally:
        server.terminate()

# %% [markdown]
# ## Refit each week
#
# The journal becomes logs again. Give all the weeks so far, and start from the tiers so far.

# %%
subprocess.check_call([*command, "export", store, "--logs", folder / "live"])
quotes, requests = (
    [folder / week / f"{name}.csv" for week in ("logs", "live")] for name in ("quotes", "requests")
)
ticks = [folder / "logs" / "ticks.csv", new_ticks]
report = lastlook.clients(requests, ticks, quotes=quotes, previous=report)
print(report.moved)
refit = lastlook.calibrate(quotes, requests, ticks, like, clients=report)
print(refit)
scratch.cleanup()
