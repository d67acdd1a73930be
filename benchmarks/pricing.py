"""`Policy` in process, against one call of SciPy's interpolator on the same table."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import lastlook.policy
from benchmarks.measure import best_of_rounds, heading, row
from tests.models import base_table


def main():
    table = base_table()
    policy = lastlook.Policy(table)
    ladders = np.stack([table.offset_bp, table.tolerance_bp]).reshape(20, table.inventory.size, -1)
    scipy = RegularGridInterpolator(
        (table.inventory, table.score), ladders.transpose(1, 2, 0).copy()
    )
    baseline, *seconds = best_of_rounds(
        lambda: scipy((3.4, 0.07)),
        lambda: policy.quote(mid=1.08345, inventory=3.4, score=0.07),
        lambda: policy.validate("bid", 1.0, price=1.08341, mid=1.08342, inventory=3.4, score=0.07),
    )
    built = "interpreted" if lastlook.policy.__file__.endswith(".py") else "compiled"
    heading(f"Pricing in process ({built})")
    for work, taken in zip(
        ("Policy.quote, the whole ladder", "Policy.validate"), seconds, strict=True
    ):
        beside = f"RegularGridInterpolator {baseline * 1e6:.0f} µs"
        row(work, f"{taken * 1e6:.2f} µs", beside, f"{baseline / taken:.0f}×", "goal 100× faster")


if __name__ == "__main__":
    main()
