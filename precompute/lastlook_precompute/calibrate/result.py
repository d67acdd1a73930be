"""What `lastlook.calibrate` answers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from lastlook.config.model import Config
from lastlook_precompute.calibrate.config import as_config
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.output import wording
from lastlook_precompute.calibrate.output.as_json import as_json
from lastlook_precompute.calibrate.output.as_toml import as_toml
from lastlook_precompute.calibrate.output.verdict import verdict
from lastlook_precompute.calibrate.steps import PriceStep
from lastlook_precompute.pages.page import Block, Heading, amount
from lastlook_precompute.pages.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A fitted model, from `calibrate`. docs/calibration.md defines the keys of `estimates`."""

    config: Config  # for `solve`
    toml: str  # the same as a file, with intervals and doubts in its comments
    estimates: dict[str, Any]  # what the command prints with --json
    cautions: tuple[str, ...]  # what to read before trusting it; they are logged too
    _desk: DeskFit
    _steps: dict[str | None, PriceStep]

    @classmethod
    def of(cls, desk: DeskFit, steps: dict[str | None, PriceStep]) -> Self:
        cautions = tuple(wording.cautions(desk))
        return cls(as_config(desk), as_toml(desk), as_json(desk, steps), cautions, desk, steps)

    @property
    def title(self) -> str:
        return f"{self.config.name}: calibration"

    def as_dict(self) -> dict[str, Any]:
        return self.estimates

    def blocks(self, is_page: bool) -> Iterator[Block]:
        yield wording.origin(self._desk)
        yield from verdict(self._desk, self._steps, self.config)
        if is_page:
            yield from (f"Caution: {caution}" for caution in self.cautions)
            yield from self._details()

    def _details(self) -> Iterator[Block]:
        from lastlook_precompute.calibrate.output import plates  # matplotlib loads slowly

        desk = self._desk
        yield (
            f"Volatility is {_cell(desk.market.volatility_bp)} bp a day. Below, brackets hold 95% "
            "intervals, and a ? marks a value that is not identified."
        )
        for name, tier in desk.tiers.items():
            if name:
                yield Heading(f"Tier {name}")
            ladder, step = tier.written_ladder, self._steps[name]
            rows = [
                [f"{size:g}M", amount(2 * step.today_bp[n]), amount(2 * step.proposed_bp[n])]
                + [_cell(estimates[n]) for estimates in ladder.values()]
                for n, size in enumerate(desk.sizes)
            ]
            yield [["size", "spread today (bp)", "proposed", *ladder], *rows]
            flow_decay = _cell(tier.demand.feedback.flow_decay)
            yield f"{wording.feedback_verdict(tier)} flow_decay = {flow_decay}"
            yield from wording.tier_notes(tier, desk.sizes)
            yield from plates.of_tier(tier, desk.sizes)


def _cell(estimate: Estimate) -> str:
    if not estimate.doubt and estimate.interval and estimate.interval.stderr:
        return f"{estimate.written:g} ({wording.describe(estimate)})"
    return f"{estimate.written:g}" + "?" * bool(estimate.doubt)
