"""When the exact method may stop adding score nodes."""

import math
from typing import NamedTuple

from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.desk import DeskModel

# Bounds on the error in the offsets and tolerances that comes from solving at few scores.
_FINE_GOAL_BP = 3e-5
ROUGH_GOAL_BP = 2e-4  # where V has kinks, or the inventory grid is no more accurate than this
AXIS_GOAL_BP = _WORST_BP = 4e-4
_WORST_WITH_JUMPS_BP = 1e-3
_HOPELESS_WITH_JUMPS_BP = 0.02
# A sketch is a quick, rough solve. Its goal is this share of the usual offset 1/κ, in any state.
_SKETCH_GOAL = 0.02
# A stray size moves the score as much as any other, so errors in V weigh on it many times over.
_WORST_WITH_A_STRAY_SIZE = 0.1  # of 1/κ too
_ENOUGH_NODES_WITH_A_STRAY_SIZE = 60

# A jump in the controls leaves a kink in V, and further nodes then gain very little.
_ENOUGH_NODES_WITH_JUMPS = 27
_NODES_TO_JUDGE_HOPELESS = 18
_LEAST_PROGRESS = 2.5  # a step to more nodes divides the error by more than this if V is smooth


class StoppingRule(NamedTuple):
    goal_bp: float  # stop at this error
    worst_bp: float  # the error to accept when more nodes do not fit, or would not help
    enough_nodes: float = math.inf  # from this many nodes on, accept the worst error
    hopeless_bp: float = math.inf  # give up at this error, unless it is falling fast
    allows_kink: bool = False  # whether to fall back on straight lines if no polynomial fits
    # A solution that rejects more than this will be solved again under the cap, so it may be rough.
    discarded_reject_rate: float = math.inf
    least_nodes: int = 8

    @staticmethod
    def of(desk: DeskModel, grid: InventoryGrid) -> "StoppingRule":
        rule = StoppingRule(_FINE_GOAL_BP if grid.is_exact else ROUGH_GOAL_BP, _WORST_BP)
        if desk.search.controls_jump:
            rule = StoppingRule(
                ROUGH_GOAL_BP,
                _WORST_WITH_JUMPS_BP,
                _ENOUGH_NODES_WITH_JUMPS,
                _HOPELESS_WITH_JUMPS_BP,
                desk.score_matters,
                2 * (desk.config.max_reject_rate or math.inf),
            )
        if desk.has_axis:
            rule = rule._replace(goal_bp=AXIS_GOAL_BP, least_nodes=6)
        if grid.lot > 1:
            worst_bp = _WORST_WITH_A_STRAY_SIZE / desk.config.ladder.price_sensitivity[0]
            enough = _ENOUGH_NODES_WITH_A_STRAY_SIZE
            rule = rule._replace(worst_bp=worst_bp, enough_nodes=enough, hopeless_bp=math.inf)
        if desk.is_sketch:
            goal_bp = _SKETCH_GOAL / desk.config.ladder.price_sensitivity[0]
            hopeless_bp = rule.hopeless_bp * goal_bp / rule.worst_bp
            return rule._replace(goal_bp=goal_bp, worst_bp=goal_bp, hopeless_bp=hopeless_bp)
        return rule

    def is_met(self, solution: ExactSolution) -> bool:
        has_enough = solution.hjb.nodes.count >= self.enough_nodes
        goal_bp = self.worst_bp if has_enough else self.goal_bp
        return solution.score_error_bp < goal_bp or self._is_discarded(solution)

    def is_hopeless(self, solution: ExactSolution, previous: ExactSolution | None) -> bool:
        can_judge = solution.hjb.nodes.count >= _NODES_TO_JUDGE_HOPELESS
        error_bp = solution.score_error_bp
        has_stalled = previous is not None and _LEAST_PROGRESS * error_bp > previous.score_error_bp
        return can_judge and has_stalled and error_bp > self.hopeless_bp

    def is_acceptable(self, solution: ExactSolution) -> bool:
        return solution.score_error_bp < self.worst_bp or self._is_discarded(solution)

    def _is_discarded(self, solution: ExactSolution) -> bool:
        # The reject rate takes a linear solve, so ask for it only where it can matter.
        return self.discarded_reject_rate < 1 and solution.reject_rate > self.discarded_reject_rate
