"""Calibrate, plan, upload, run, record, compare: one pipeline for every kind of board."""
