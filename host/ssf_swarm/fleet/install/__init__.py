"""Putting MicroPython on boards that have none."""
