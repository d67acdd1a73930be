"""The best single policy for all of a desk's tiers, against which tiers are valued.

Two searches take turns. Policy iteration finds the offset in each state among all offsets, since
unlike demand curves give the value several peaks. SLSQP then moves each size's offset and
tolerance, allowing for what policy iteration cannot: the caps, and what rejections do to the flow.
"""

import warnings

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.figures.one_policy import OnePolicy, OnePolicyModel
from lastlook_precompute.figures.study import Study

_TURNS = 2  # of each of the two searches
_MAX_IMPROVEMENTS = 40
_OFFSETS = 800  # tried in each state


def single_policies(study: Study) -> list[OnePolicy]:
    """The best in the long run under firm quotes, and under each protocol that a tier uses."""
    protocols = dict.fromkeys(["firm", *(tier.config.protocol for tier in study.tiers)])
    with warnings.catch_warnings(action="ignore"):  # one tier's skew can overflow another's demand
        return [found for protocol in protocols if (found := _PolicySearch(study, protocol).best())]


class _PolicySearch(OnePolicyModel):
    def __init__(self, study: Study, protocol: str) -> None:
        super().__init__(study.model, protocol, study.coarse_grid)
        self.study = study

    def best(self) -> OnePolicy | None:
        """None if no policy was found that meets the caps."""
        policy, sound = self._start(), []
        for _ in range(_TURNS):
            policy = self._polished(self._improved(policy))
            if self.is_sound(policy):
                sound.append(policy)
        return max(sound, key=lambda each: each.value, default=None)

    def _start(self) -> OnePolicy:
        """Whichever tier's own quotes earn most when every client gets them."""
        own, steps = self.study.exact, self.grid.steps
        hedges = self._hedges(own.grid.at(steps).read(own.by_inventory(own.stationary_score)))
        starts = (
            self.outcome(tier.controls_at_rest(steps).offset_bp, 2 * self.usual_mark_bp, hedges)
            for tier in self.study.tiers
        )
        return max(starts, key=lambda policy: np.nan_to_num(policy.value, nan=-np.inf))

    def _hedges(self, value_function: Floats) -> Floats:
        return self.hedger.millions_per_day(value_function) if self.hedger else 0 * value_function

    def _improved(self, policy: OnePolicy) -> OnePolicy:
        kappas = np.array([each.sensitivity for each in self.clients])
        most, least = kappas.max(axis=0), kappas.min(axis=0)
        ends = np.arcsinh(-30), np.arcsinh(30 * most / least)
        offsets_bp = np.sinh(ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _OFFSETS)) / most
        _, fills, profits = self.trade(offsets_bp, policy.tolerance_bp)
        for _ in range(_MAX_IMPROVEMENTS):
            filled, earned = (np.tensordot(policy.flow, each, 1) for each in (fills, profits))
            hamiltonian = earned + filled * (self.jumps @ policy.value_function)
            best = np.take_along_axis(offsets_bp, hamiltonian.argmax(axis=3, keepdims=True), 3)
            better = self.outcome(best, policy.tolerance_bp, self._hedges(policy.value_function))
            if not better.value > policy.value:
                break
            policy = better
        return policy

    def _polished(self, start: OnePolicy) -> OnePolicy:
        # Scale the variables so that the gain has about the same curvature in each.
        income = self.income
        kappa = np.mean([each.sensitivity for each in self.clients], axis=0)
        step_bp = 0.1 / kappa / np.sqrt(np.maximum(income / np.sum(income), 1e-3))
        scale = 0.01 * abs(self.study.net_value) + 1e-4 * float(np.sum(income))

        def tried(steps: Floats) -> OnePolicy:
            wider_bp, *looser_bp = steps.reshape(-1, *step_bp.shape) * step_bp
            tolerance_bp = np.abs(start.tolerance_bp + 3 * sum(looser_bp))
            return self.outcome(start.offset_bp + wider_bp, tolerance_bp, start.hedge_per_day)

        reach = np.full(self.size.size * (1 + self.desks[0].rejects), 30.0)
        return tried(self.maximise(tried, 0 * reach, reach, scale, precision=1e-4))
