"""The simulated clients, as one set of random numbers that every policy meets.

Requests are drawn by thinning. A candidate is a possible request, with a time, a column (tier, side
and size) and a random height in requests a day. It becomes a request if the demand at the dealer's
quote is above its height, so two policies get the same request wherever their quotes allow.

Heights are drawn in layers, each twice as high as the last. A layer is drawn only when some
dealer's skew raises demand that far.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Table
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.backtest.tilt import AverageMarks, DemandTilt
from lastlook_precompute.simulate.clients import Requesters
from lastlook_precompute.simulate.hedges import HedgeTerms

MAX_LAYER = 10  # so demand is capped at 1,024 times that at no inventory
MAX_TICKS_TIMES_KINDS = 20_000_000
_PERIOD_CANDIDATES = 500  # in the lowest layer

# In order of time. Each is a client who sees the market `then` at `quote_ns`, and whose request
# would meet the market `now` at `time_ns`. `Crowd.fields` lists the rest.
Candidates = NDArray[np.void]


class Crowd:
    """The clients of a table's model, on one tape."""

    def __init__(self, table: Table, tape: Tape) -> None:
        config, self.tape = table.config, tape
        market = [(key, float) for key in tape.market_keys]
        whole = [(name, int) for name in ("time_ns", "quote_ns", "column", "move_bin")]
        self.fields = np.dtype(
            [*whole, ("height", float), ("width", float), ("now", market), ("then", market)]
        )
        self.clients = clients = Requesters(config)
        self.rounding_bp = 0.5e4 * config.tick / tape.mid.min()
        self.latency_ns = np.rint(clients.latency_ms * 1e6).astype(np.int64)
        columns, tiers = np.arange(clients.size.size), table.by_tier.values()
        flat = np.searchsorted(table.inventory, 0)
        widths = [config.width_at(each) for each in table.volatility_bp]
        flat_bp = np.ravel(
            [(tier.offset_bp[:, :, flat, 0] / widths).min(axis=-1).T for tier in tiers]
        )
        self.lowest_layer = np.maximum(
            clients.intensity(columns, flat_bp - self.rounding_bp, 0.0), 1e-9
        )
        # Rough counts for one run, to check its size.
        self.expected_requests = float(self.lowest_layer.sum()) * tape.days
        volume, hedging = float(self.lowest_layer @ clients.size) * tape.days, HedgeTerms.of(config)
        self.expected_hedges = hedging.usual_lots(volume) if hedging else 0.0

        # Toxicity that depends on the offset is highest at the table's tightest offset.
        tightest_bp = np.minimum([tier.offset_bp.min() for tier in tiers], 0)[clients.tier]
        self._most_bp = clients.toxicity(columns, tightest_bp - self.rounding_bp)
        # Toxic clients trade more when volatility is high, so a second pass weights those hours
        # more when it averages the law of marks.
        self.activity = [np.ones(tape.steps_ns.size) for _ in tiers]  # by tier and step
        for _ in range(2 if any(tier.marks for tier in clients.tiers) else 1):
            self._fit_tilts()

        # A calibrated mark-out includes any drift that the tape already has after such requests.
        # The ledger takes that drift out of the revaluation, so that it is not counted twice.
        usual_bp = self.toxicity_bp - clients.toxicity_bp + clients.toxicity(columns, flat_bp)
        measure = cache(lambda column_tilt, bp: column_tilt.markout_bp(tape, bp))
        self.tape_markout_bp: list[float] = [
            measure(tilt, bp) if stated_bp else 0.0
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
            return DemandTilt(tape, latency_ns, sign, toxicity_bp, np.array(span_bp), law)

        self.tilts: list[DemandTilt] = []  # frees the first pass's memory before the second
        self.tilts += (tilt(*kind) for kind in kinds)
        edges_ns = np.append(tape.steps_ns, tape.end_ns)
        for tier in np.flatnonzero([bool(law) for law in by_tier]):
            own = np.flatnonzero(clients.tier == tier)
            exposures = [self.tilts[column].exposure_until(edges_ns) for column in own]
            self.activity[tier] = np.diff(self.lowest_layer[own] @ exposures)

    def demand(
        self, column: int, move_bin: int, offset_bp: float, width: float, score: float
    ) -> float:
        """The height below which a candidate asks, in requests a day."""
        demand, tilt = (
            float(self.clients.intensity(column, offset_bp / width, score)),
            self.tilts[column],
        )
        if tilt.varies:
            demand *= tilt.share(move_bin, self.clients.toxicity(column, offset_bp))
        return demand

    def periods(self, seed: int, run: int) -> Iterator["Period"]:
        count = math.ceil(self.expected_requests / _PERIOD_CANDIDATES)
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
        while len(self._layers) <= layer:
            merged = np.concatenate([*self._layers[-1:], *self._draw(len(self._layers))])
            self._layers.append(merged.take(np.argsort(merged["time_ns"], kind="stable")))
        return self._layers[layer]

    def _draw(self, layer: int) -> Iterator[Candidates]:
        crowd = self._crowd
        entropy = np.random.SeedSequence(self._seed, spawn_key=(*self._key, layer))
        random = np.random.default_rng(entropy)
        for column, tilt in enumerate(crowd.tilts):
            top = crowd.lowest_layer[column] * 2**layer
            bottom = top / 2 if layer else 0.0
            time_ns, move_bin = tilt.draw(top - bottom, self.span_ns, random)
            times_ns = np.array([time_ns, time_ns - crowd.latency_ns[column]])
            drawn = np.zeros(time_ns.size, crowd.fields)
            drawn["time_ns"], drawn["quote_ns"] = times_ns
            drawn["column"], drawn["move_bin"] = column, move_bin
            drawn["height"] = random.uniform(bottom, top, time_ns.size)
            markets = crowd.tape.market_at(times_ns)
            drawn["width"] = crowd.tape.width(markets)[1]
            for key in crowd.tape.market_keys:
                drawn["now"][key], drawn["then"][key] = getattr(markets, key)
            yield drawn
