"""What a calibration answers."""

from dataclasses import dataclass
from html import escape
from typing import Any

from lastlook.config import Config


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A fitted model. docs/calibration.md defines the keys of `estimates`."""

    config: Config  # for `solve`
    toml: str  # the same as a file, with intervals and doubts in its comments
    estimates: dict[str, Any]  # what the command prints with --json
    cautions: tuple[str, ...]  # what to read before trusting it; they are logged too

    def __repr__(self) -> str:
        return self.toml

    def _repr_html_(self) -> str:
        cautions = "".join(f"<li>{escape(caution)}</li>" for caution in self.cautions)
        return (
            f"<p><b>Calibration of {escape(self.config.name)}</b></p><ul>{cautions}</ul>"
            f'<pre style="overflow-x: auto">{escape(self.toml)}</pre>'
        )
