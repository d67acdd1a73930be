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
from lastlook_precompute.pages.page import Block, Heading
from lastlook_precompute.pages.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A fitted model, from `calibrate`. docs/calibration.md defines the keys of `estimates`."""

    config: Config  # for `solve`
    toml: str  # the same as a file, with intervals and doubts in its comments
    estimates: dict[str, Any]  # what the command prints with --json
    cautions: tuple[str, ...]  # what to read before trusting it; they are logged too
    _desk: DeskFit

    @classmethod
    def of(cls, desk: DeskFit) -> Self:
        return cls(as_config(desk), as_toml(desk), as_json(desk), (*wording.cautions(desk),), desk)

    @property
    def title(self) -> str:
        return f"{self.config.name}: calibration"

    def as_dict(self) -> dict[str, Any]:
        return self.estimates

    def blocks(self, is_page: bool) -> Iterator[Block]:
        desk = self._desk
        yield (
            f"{wording.origin(desk)} Volatility is {_cell(desk.market.volatility_bp, True)} bp a "
            "day. A ? marks a value that is not identified, and the config's comments give each "
            "value's 95% interval."
        )
        for name, tier in desk.tiers.items():
            if name:
                yield Heading(f"Tier {name}")
            ladder = tier.written_ladder
            by_size = zip(desk.sizes, *ladder.values(), strict=True)
            rows = [[f"{z:g}M", *(_cell(each, is_page) for each in row)] for z, *row in by_size]
            yield [["size", *ladder], *rows]
            flow_decay = _cell(tier.demand.feedback.flow_decay, True)
            yield f"{wording.feedback_verdict(tier)} flow_decay = {flow_decay}"
            if is_page:
                from lastlook_precompute.calibrate.output import plates  # matplotlib loads slowly

                yield from plates.of_tier(tier, desk.sizes)
            else:
                yield wording.marks_verdict(tier.law)
        if is_page:
            yield from (f"Caution: {caution}" for caution in self.cautions)


def _cell(estimate: Estimate, with_interval: bool) -> str:
    if with_interval and not estimate.doubt and estimate.interval and estimate.interval.stderr:
        return f"{estimate.written:g} ({wording.describe(estimate)})"
    return f"{estimate.written:g}" + "?" * bool(estimate.doubt)
