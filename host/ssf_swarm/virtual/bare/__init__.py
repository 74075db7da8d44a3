"""Simulated boards that have no MicroPython yet, for rehearsing `ssf install`."""
