"""The most profitable policy whose long-run reject rate is within `max_reject_rate`.

The constraint is rejections − cap·requests ≤ 0. With multiplier c, the shadow price, each rejection
costs c and each request earns c·cap. Charging for rejections alone would meet the cap too, but
earn a little less.
"""

import scipy

from lastlook.errors import SolveError
from lastlook_precompute.solver.methods.exact import Guess, solve_exact
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.desk import DeskModel

AXIS_MARGIN = 0.01  # a volatility axis aims this share below a cap, so that it holds between nodes
# These shares of a cap will do on an axis, and with tiers, whose prices move each other's rates.
_WINDOW = (0.9975, 0.9995)
_MAX_WIDENINGS = 30


def is_within_cap(solution: ExactSolution) -> bool:
    rates = _aimed_rates(solution.desk)
    return rates is None or solution.reject_rate <= rates[1]


def _aimed_rates(desk: DeskModel) -> tuple[float, float] | None:
    """The least and the most reject rate that will do where a cap binds."""
    if (cap := desk.config.max_reject_rate) is None:
        return None
    cap *= 1 - AXIS_MARGIN * desk.has_axis
    least, most = _WINDOW if desk.others or desk.is_sketch or desk.has_axis else (1, 1)
    return cap * least, cap * most


def meet_cap(start: ExactSolution) -> ExactSolution:
    """The solution at the least shadow price that meets the cap, searching from that of `start`."""
    desk = start.desk
    if not (rates := _aimed_rates(desk)):
        return start
    least, most = rates
    tried = {desk.shadow_price: start}

    def excess(price: float) -> float:
        if price not in tried:
            near = tried[min(tried, key=lambda other: abs(other - price))]
            tried[price] = solve_exact(desk.at_shadow_price(price), Guess.of(near))
        rate = tried[price].reject_rate
        return 0.0 if least <= rate <= most else rate - (least + most) / 2

    scale = max(float((desk.clients.size * desk.clients.mark_sd_bp).min()), 1e-9)
    price = desk.shadow_price
    step = price * min(abs(excess(price)) / most, 1) or scale  # as if the rate went as 1/price
    for _ in range(_MAX_WIDENINGS):
        if (gap := excess(price)) == 0 or (gap < 0 and price == 0):
            return tried[price]
        beyond = price + step if gap > 0 else max(price - step, 0.0)
        if excess(beyond) * gap < 0:
            scipy.optimize.brentq(excess, price, beyond, xtol=1e-12, rtol=1e-5)
            return tried[min(price for price in tried if excess(price) <= 0)]
        # The secant says how much further it is. Where the rate is flat, the steps grow instead.
        left = excess(beyond) / (gap - excess(beyond) or gap)
        price, step = beyond, min(step * (min(1.1 * left, 4) if left > 0 else 4), beyond)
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
    nudged = (desk.at_shadow_price(factor * desk.shadow_price) for factor in (0.99, 1.01))
    below, above = (
        solve_exact(each, Guess.of(solution)).value_at(solution.stationary_score) for each in nudged
    )
    return (below - above) / 0.02
