"""Runs trials on boards: lays them out as timetables, sends those, and records the boards' logs."""
