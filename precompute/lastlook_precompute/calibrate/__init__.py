"""From a desk's logs to a config. docs/calibration.md gives the method."""

from lastlook_precompute.calibrate.calibration import Calibration, calibrate
from lastlook_precompute.calibrate.render import as_json, as_toml, cautions

__all__ = ["Calibration", "as_json", "as_toml", "calibrate", "cautions"]
