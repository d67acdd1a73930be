"""The simulated clients, as one set of random numbers that every policy meets.

Requests are drawn by thinning. A candidate is a possible request, with a time, a column (tier, side
and size) and a random height in requests a day. It becomes a request if the demand at the dealer's
quote is above its height, so two policies get the same request wherever their quotes allow.

Heights are drawn in layers, each twice as high as the last. A layer is drawn only when some
dealer's skew raises demand that far.
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Table
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.backtest.tilt import AverageMarks, DemandTilt, LatencyMoves
from lastlook_precompute.simulate.clients import Requesters

# Layer n reaches 2ⁿ times the demand at no inventory. The first one starts from a height of 0.
FIRST_LAYER, MAX_LAYER = 2, 10
MAX_TICKS_TIMES_KINDS = 20_000_000
_PERIOD_REQUESTS = 1000

# In order of time. Each is a client who sees the market of `quote_ns`, and whose request would meet
# that of `time_ns`. It carries the spread that priced its quote.
Candidates = NDArray[np.void]
_FIELDS = np.dtype(
    [(name, np.int64) for name in ("time_ns", "quote_ns", "column", "move_bin")]
    + [(name, float) for name in ("height", "width", "mid", "volatility_bp")]
    + [(name, float) for name in ("quote_mid", "quote_volatility_bp", "market_spread_bp")]
)


class Crowd:
    """The clients of a table's model, on one tape."""

    def __init__(self, table: Table, tape: Tape) -> None:
        config, self.tape = table.config, tape
        self.clients = clients = Requesters(config)
        self.rounding_bp = 0.5e4 * config.tick / tape.mid.min()
        self.latency_ns = np.rint(clients.latency_ms * 1e6).astype(np.int64)
        columns, tiers = np.arange(clients.size.size), table.by_tier.values()
        flat = np.searchsorted(table.inventory, 0)
        widths = [config.width_at(each) for each in table.volatility_bp]
        flat_bp = np.ravel(
            [(tier.offset_bp[:, :, flat, 0] / widths).min(axis=-1).T for tier in tiers]
        )
        self.flat_demand = np.maximum(
            clients.intensity(columns, flat_bp - self.rounding_bp, 0.0), 1e-9
        )
        in_a_run = clients.events_per_day(self.flat_demand * tape.days)
        self.expected_requests, self.expected_hedges = in_a_run

        # Toxicity that depends on the offset is highest at the table's tightest offset.
        tightest_bp = np.minimum([tier.offset_bp.min() for tier in tiers], 0)[clients.tier]
        self._most_bp = clients.toxicity(columns, tightest_bp - self.rounding_bp)
        self._moves = cache(partial(LatencyMoves, tape))
        # Toxic clients trade more when volatility is high, so a second pass weights those hours
        # more when it averages the law of marks.
        self.activity = [np.ones(tape.steps_ns.size) for _ in tiers]  # by tier and step
        for _ in range(2 if any(tier.marks for tier in clients.tiers) else 1):
            self._fit_tilts()

        # A calibrated mark-out includes any drift that the tape already has after such requests.
        # The ledger takes that drift out of the revaluation, so that it is not counted twice.
        usual_bp = self.toxicity_bp - clients.toxicity_bp + clients.toxicity(columns, flat_bp)
        self.tape_markout_bp: list[float] = [
            tilt.markout_bp(bp) if stated_bp else 0.0
            for tilt, bp, stated_bp in zip(self.tilts, usual_bp, clients.markout_bp, strict=True)
        ]

    def _fit_tilts(self) -> None:
        clients, tape = self.clients, self.tape
        by_tier = [
            tier.marks and AverageMarks.over(tier.marks, tape.trailing_bp, activity)
            for tier, activity in zip(clients.tiers, self.activity, strict=True)
        ]
        laws = [by_tier[tier] for tier in clients.tier]
        marks_bp = np.array([law.toxicity_bp if law else 0.0 for law in laws])
        self.toxicity_bp, most_bp = clients.toxicity_bp + marks_bp, self._most_bp + marks_bp
        least_bp = np.where(clients.toxicity_decay > 0, 0.0, most_bp)
        terms = self.latency_ns, clients.sign, laws, self.toxicity_bp, least_bp, most_bp
        kinds = list(zip(*terms, strict=True))
        if tape.mid.size > (limit := MAX_TICKS_TIMES_KINDS // (len(set(kinds)) // 2)):
            raise LastlookError(
                f"the mid changes {tape.mid.size:,} times, and the limit for this ladder is "
                f"{limit:,}. Split the file by date."
            )

        @cache
        def tilt(
            latency_ns: int,
            sign: float,
            law: AverageMarks | None,
            toxicity_bp: float,
            *span_bp: float,
        ) -> DemandTilt:
            return DemandTilt(self._moves(latency_ns), sign, toxicity_bp, np.array(span_bp), law)

        self.tilts: list[DemandTilt] = []  # frees the first pass's memory before the second
        self.tilts += (tilt(*kind) for kind in kinds)
        edges_ns = np.append(tape.steps_ns, tape.end_ns)
        for tier in np.flatnonzero([bool(law) for law in by_tier]):
            own = np.flatnonzero(clients.tier == tier)
            exposures = [self.tilts[column].exposure_until(edges_ns) for column in own]
            self.activity[tier] = np.diff(self.flat_demand[own] @ exposures)

    def periods(self, seed: int, run: int) -> Iterator["Period"]:
        count = math.ceil(self.expected_requests / _PERIOD_REQUESTS)
        edges_ns = (self.tape.end_ns * index // count for index in range(count + 1))
        for index, span_ns in enumerate(pairwise(edges_ns)):
            yield Period(self, span_ns, seed, (run, index))


class Period:
    """The candidates of one period of one run. Drawing by period bounds the memory used."""

    def __init__(
        self, crowd: Crowd, span_ns: tuple[int, int], seed: int, key: tuple[int, int]
    ) -> None:
        self._crowd, self.span_ns, self._seed, self._key = crowd, span_ns, seed, key
        self._layers: list[Candidates] = []

    def candidates(self, layer: int) -> Candidates:
        """The candidates of `layer` and the layers below it, in order of time."""
        while (next_layer := FIRST_LAYER + len(self._layers)) <= layer:
            drawn = self._draw(next_layer)
            if self._layers:
                drawn = np.concatenate([self._layers[-1], drawn])
                drawn = drawn.take(np.argsort(drawn["time_ns"], kind="stable"))
            self._layers.append(drawn)
        return self._layers[layer - FIRST_LAYER]

    def _draw(self, layer: int) -> Candidates:
        crowd, tape = self._crowd, self._crowd.tape
        entropy = np.random.SeedSequence(self._seed, spawn_key=(*self._key, layer))
        random = np.random.default_rng(entropy)
        top = crowd.flat_demand * 2**layer
        rise = top if layer == FIRST_LAYER else top / 2
        rates = zip(crowd.tilts, rise, strict=True)
        by_column = [tilt.draw(per_day, self.span_ns, random) for tilt, per_day in rates]
        time_ns, move_bin = map(np.concatenate, zip(*by_column, strict=True))
        order = np.argsort(time_ns)
        column = np.arange(top.size).repeat([own.size for own, _ in by_column])[order]

        drawn = np.empty(order.size, _FIELDS)
        drawn["time_ns"] = time_ns = time_ns[order]
        drawn["quote_ns"] = quote_ns = time_ns - crowd.latency_ns[column]
        drawn["column"], drawn["move_bin"] = column, move_bin[order]
        drawn["height"] = top[column] - rise[column] * random.random(order.size)
        drawn["mid"], drawn["volatility_bp"], _ = tape.market_at(time_ns)
        seen = tape.market_at(quote_ns)
        drawn["quote_mid"], drawn["quote_volatility_bp"], drawn["market_spread_bp"] = seen
        drawn["width"] = tape.width(seen)
        return drawn
