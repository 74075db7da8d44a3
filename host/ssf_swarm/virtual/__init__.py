"""Simulated boards: one model of the air, under CPython nodes or real MicroPython processes."""
