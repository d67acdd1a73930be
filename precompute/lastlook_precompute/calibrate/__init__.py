"""From a desk's logs to a config. docs/calibration.md gives the method."""

from precompute.calibrate.calibration import Calibration, calibrate
from precompute.calibrate.render import as_json, as_toml, cautions

__all__ = ["Calibration", "as_json", "as_toml", "calibrate", "cautions"]
