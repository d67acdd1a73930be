"""How long answers take, as a histogram for each route and status."""

from lastlook_service.counters import Counters

_BUCKETS_US = (5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 100_000, 1_000_000)
BUCKETS_S = (*(bound / 1e6 for bound in _BUCKETS_US), float("inf"))


class Timings:
    """One route's row for one status: a count for each bucket, then the sum of seconds."""

    def __init__(self, counters: Counters, route: str, status: int) -> None:
        self._row = counters.row(("request", route, str(status)), len(BUCKETS_S) + 1)

    def observe(self, seconds: float) -> None:
        bucket = 0
        while seconds > BUCKETS_S[bucket]:
            bucket += 1
        self._row[bucket] += 1.0
        self._row[-1] += seconds
