"""Offline work: solving, simulation, calibration and reports. Not public."""
