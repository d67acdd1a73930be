"""From a desk's logs to a config. docs/calibration.md gives the method."""

from lastlook_precompute.calibrate.result import Calibration
from lastlook_precompute.calibrate.run import calibrate

__all__ = ["Calibration", "calibrate"]
