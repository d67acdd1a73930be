"""The most profitable policy whose long-run reject rate is within `max_reject_rate`.

The constraint is rejections − cap·requests ≤ 0. With multiplier c, the shadow price, each rejection
costs c and each request earns c·cap. Charging for rejections alone would meet the cap too, but
earn a little less.
"""

from dataclasses import replace

from scipy.optimize import brentq

from lastlook.errors import SolveError
from lastlook_precompute.solver.exact import ExactSolution, solve_exact
from lastlook_precompute.solver.long_run import long_run

_MAX_DOUBLINGS = 30


def meet_cap(free: ExactSolution, cap: float) -> ExactSolution:
    """The solution at the least shadow price that brings the reject rate down to `cap`."""
    if free.reject_rate <= cap:
        return free
    tried = {0.0: free}

    def excess(price: float) -> float:
        if price not in tried:
            near = tried[min(tried, key=lambda other: abs(other - price))]
            tried[price] = solve_exact(replace(free.desk, shadow_price=price), near)
        return tried[price].reject_rate - cap

    clients = free.desk.clients
    low, high = 0.0, float((clients.size * clients.mark_sd_bp).min())
    for _ in range(_MAX_DOUBLINGS):
        if excess(high) <= 0:
            brentq(excess, low, high, xtol=1e-12, rtol=1e-5)
            return tried[min(price for price in tried if excess(price) <= 0)]
        low, high = high, 2 * high
    raise SolveError(
        f"{free.desk.config.name} cannot meet max_reject_rate = {cap:g}. "
        'Raise it, or use protocol = "firm".'
    )


def earned_value(solution: ExactSolution) -> float:
    """The objective without the shadow price, which nobody pays."""
    desk = solution.desk
    if not desk.shadow_price:
        return solution.value
    if solution.gain is not None:
        return long_run(solution.hjb, solution.trading.controls).gain
    # Over a horizon, the envelope theorem gives what was charged as −c·∂V/∂c.
    below, above = (
        solve_exact(replace(desk, shadow_price=factor * desk.shadow_price), solution).value_at(
            solution.stationary_score
        )
        for factor in (0.99, 1.01)
    )
    return solution.value - (above - below) / 0.02
