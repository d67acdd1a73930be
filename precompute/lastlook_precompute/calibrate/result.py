"""What a calibration answers."""

from dataclasses import dataclass
from typing import Any

from lastlook.config import Config


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A fitted model. docs/calibration.md defines the keys of `estimates`."""

    config: Config  # for `solve`
    toml: str  # the same as a file, with intervals and doubts in its comments
    estimates: dict[str, Any]  # what the command prints with --json
    cautions: tuple[str, ...]  # what to read before trusting it; they are logged too
    _overview: tuple[str | list[list[str]], ...]  # paragraphs and tables

    def __repr__(self) -> str:
        return self.toml

    def _repr_html_(self) -> str:
        from lastlook_precompute.figures.page import render_article  # matplotlib loads slowly

        return render_article(f"{self.config.name}: calibration", self._overview)
