"""A sweep's sketches, against full solves of the same variants."""

import numpy as np
import pytest

from lastlook import SolveError
from lastlook_precompute.figures import sweeps
from lastlook_precompute.figures.study import Study
from tests.figures.desks import MARKS, small

FEEDBACK = {"reputation": {"flow_decay": 0.3}}
ROWS = MARKS | {"weight": [[0.9, 0.09, 0.01], [0.5, 0.3, 0.2]], "volatility_bp": [30, 200]}


def scaled(factor):
    return {"marks": MARKS | {key: factor * np.array(MARKS[key]) for key in ("mean_bp", "sd_bp")}}


@pytest.mark.parametrize(
    ("sweep", "keys", "change"),
    [
        (sweeps.against_latency, {"inventory_limit": 150}, lambda ms: {"latency_ms": ms}),
        (sweeps.against_latency, {"max_reject_rate": 0.02}, lambda ms: {"latency_ms": ms}),
        (sweeps.against_flow_decay, {"horizon_days": 0.02}, lambda x: {"flow_decay": x}),
        (sweeps.against_moves, {"marks": MARKS}, scaled),
        (sweeps.against_moves, {"marks": ROWS}, lambda bp: {"volatility_bp": bp}),
    ],
)
def test_a_sketch_is_as_good_as_a_solve_to_the_eye(sweep, keys, change):
    study = Study.of(small(**FEEDBACK, **keys))
    found = sweep([study])
    for place in (2, -1):
        truth = study.vary(**change(found.x[place])).summary
        expected = truth.spread_bp, truth.reject_probability
        assert found.curves[0, :, place] == pytest.approx(expected, abs=5e-4)


def test_a_variant_that_does_not_solve_ends_its_line(monkeypatch):
    study, solve = Study.of(small({"toxicity_bp": 0.1})), sweeps.solve_exact

    def up_to(longest_ms):
        def failing(desk, guess):
            if desk.config.ladder.latency_ms[0] > longest_ms:
                raise SolveError("no")
            return solve(desk, guess)

        monkeypatch.setattr(sweeps, "solve_exact", failing)
        return sweeps.against_latency([study]).block()

    assert "A line stops where no solution was found" in up_to(900).caption
    assert "did not solve" in up_to(0)
