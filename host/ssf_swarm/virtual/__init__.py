"""Simulated boards, in CPython or in MicroPython processes, that share one radio model."""
