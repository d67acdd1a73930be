"""What a server needs for 50 models, and for a volatility axis, beside one plain model."""

import tempfile
import time
from dataclasses import replace

from benchmarks.load import QUOTE, resident_mb
from benchmarks.measure import Median, heading, row
from tests.models import base_table
from tests.servers import serving, write_tables


def main():
    base = base_table()
    fleet = [replace(base, config=base.config.replace(name=f"PAIR{n}")) for n in range(50)]
    axis = base_table(volatility_range_bp=(10, 150), latency_ms=100, inventory_limit=60)
    (one_s, one_mb), (fleet_s, fleet_mb), (_, axis_mb) = map(measure, ([base], fleet, [axis]))

    heading("A server's start and memory")
    for work, measured, baseline, unit, goal in (
        ("50 models: from launch to ready", fleet_s, one_s, "s", "≤ 3 s"),
        ("50 models: resident memory", fleet_mb, one_mb, "MB", "< 500 MB"),
        ("volatility from 10 to 150: resident memory", axis_mb, one_mb, "MB", "< 150 MB"),
    ):
        beside = f"one model: {baseline:.3g} {unit}"
        row(work, f"{measured:.3g} {unit}", beside, f"{measured / baseline:.2f}×", goal)


def measure(tables, launches=3):
    """The median time to ready, and the most memory after every model has quoted."""
    seconds, megabytes = [], []
    with tempfile.TemporaryDirectory() as folder:
        write_tables(folder, *tables)
        for _ in range(launches):
            launched = time.perf_counter()
            with serving(folder) as server:
                server.client.get("/readyz").raise_for_status()
                seconds.append(time.perf_counter() - launched)
                configs = (table.config for table in tables)
                batch = [{**QUOTE, "model": each.name, **each.usual_market} for each in configs]
                server.client.post("/v1/quote/batch", json=batch).raise_for_status()
                megabytes.append(resident_mb(server.process.pid))
    return Median(seconds), max(megabytes)


if __name__ == "__main__":
    main()
