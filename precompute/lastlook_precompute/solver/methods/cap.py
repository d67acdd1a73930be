"""The most profitable policy whose long-run reject rate is within `max_reject_rate`.

The constraint is rejections − cap·requests ≤ 0. With multiplier c, the shadow price, each rejection
costs c and each request earns c·cap. Charging for rejections alone would meet the cap too, but
earn a little less.
"""

from dataclasses import replace

import scipy

from lastlook.errors import SolveError
from lastlook_precompute.solver.methods.exact import Guess, solve_exact
from lastlook_precompute.solver.methods.solution import ExactSolution

AXIS_MARGIN = 0.01  # a volatility axis aims this share below a cap, so that it holds between nodes
# With tiers, a rate this far under the cap will do: each tier's price moves the others' rates.
_TIER_WINDOW = (0.0005, 0.0025)
_MAX_WIDENINGS = 30


def meet_cap(start: ExactSolution) -> ExactSolution:
    """The solution at the least shadow price that meets the cap, searching from that of `start`."""
    desk = start.desk
    if (cap := desk.config.max_reject_rate) is None:
        return start
    cap *= 1 - AXIS_MARGIN if desk.config.volatility_range_bp else 1
    window = _TIER_WINDOW if desk.others or desk.is_sketch else (0, 0)
    most, least = (cap * (1 - share) for share in window)
    tried = {desk.shadow_price: start}

    def excess(price: float) -> float:
        if price not in tried:
            near = tried[min(tried, key=lambda other: abs(other - price))]
            tried[price] = solve_exact(replace(desk, shadow_price=price), Guess.of(near))
        rate = tried[price].reject_rate
        return 0.0 if least <= rate <= most else rate - (least + most) / 2

    scale = max(float((desk.clients.size * desk.clients.mark_sd_bp).min()), 1e-9)
    price = desk.shadow_price
    step = price / 50 or scale
    for _ in range(_MAX_WIDENINGS):
        if (gap := excess(price)) == 0 or (gap < 0 and price == 0):
            return tried[price]
        beyond = price + step if gap > 0 else max(price - step, 0.0)
        if excess(beyond) * gap < 0:
            scipy.optimize.brentq(excess, price, beyond, xtol=1e-12, rtol=1e-5)
            return tried[min(price for price in tried if excess(price) <= 0)]
        price, step = beyond, min(4 * step, beyond)
    raise SolveError(
        f"{desk.config.name} cannot meet max_reject_rate = {desk.config.max_reject_rate:g}. "
        'Raise it, or use protocol = "firm".'
    )


def charged(solution: ExactSolution) -> float:
    """What the shadow price took from the objective. It is added back, since nobody pays it."""
    desk = solution.desk
    if not desk.shadow_price:
        return 0.0
    if solution.gain is not None:
        run = solution.optimal_long_run
        return desk.shadow_price * run.rejections - desk.request_credit * run.requests
    # Over a horizon, the envelope theorem gives it as −c·∂V/∂c.
    below, above = (
        solve_exact(
            replace(desk, shadow_price=factor * desk.shadow_price), Guess.of(solution)
        ).value_at(solution.stationary_score)
        for factor in (0.99, 1.01)
    )
    return (below - above) / 0.02
