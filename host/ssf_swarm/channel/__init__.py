"""Calibration, and the channel as trials measure it."""
