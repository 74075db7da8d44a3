"""Measuring the channel between boards, by calibration and from the counts of each trial."""
